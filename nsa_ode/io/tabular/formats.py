"""Recognising a format by its content, whatever the file is called."""

from __future__ import annotations

import os
import re

from discretizations.core.errors import InputError
from nsa_ode.io.files import as_path
from nsa_ode.io.tabular.arrays import NPY_MAGIC, is_matlab, read_matlab, read_npy, read_npz
from nsa_ode.io.tabular.delimited import read_delimited, read_nist
from nsa_ode.io.tabular.excel import OLD_OFFICE_MAGIC, other_office_document, read_excel
from nsa_ode.io.tabular.frames import PARQUET_MAGIC, is_frame, read_frame, read_parquet
from nsa_ode.io.tabular.libsvm import is_libsvm, read_libsvm
from nsa_ode.io.tabular.market import read_matrix_market
from nsa_ode.io.tabular.source import ZIP_MAGIC, is_office_document, printable, read_bytes
from nsa_ode.io.tabular.table import Dialect, Table
from nsa_ode.io.tabular.text import Text, decode

_ADDRESS = re.compile(r"\w\w+://")  # one letter would be a drive of Windows


def read_table(source: object, dialect: Dialect | None = None) -> Table:
    """The table in a file or a pandas DataFrame."""
    dialect = dialect or Dialect()
    if is_frame(source):
        _require_no_sheet(dialect, "The DataFrame")
        return read_frame(source, dialect.decimal)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    name = printable(source)
    if _ADDRESS.match(name):
        raise InputError(f"{name} is an address. Download the file and give its path.")
    data = read_bytes(as_path(source), name)
    if (table := _read_binary(data, name, dialect)) is not None:
        return table
    text = decode(data, name, dialect.encoding)
    del data  # the text may be a copy, and one is enough
    table = _read_text(text, dialect)
    table.notes[:0] = text.notes
    return table


def _read_binary(data: bytes, name: str, dialect: Dialect) -> Table | None:
    if is_office_document(data):
        return read_excel(data, name, dialect)
    if data.startswith(OLD_OFFICE_MAGIC):
        raise other_office_document(name)
    _require_no_sheet(dialect, name)
    if data.startswith(NPY_MAGIC):
        return read_npy(data, name)
    if data.startswith(ZIP_MAGIC):
        return read_npz(data, name)
    if is_matlab(data):
        return read_matlab(data, name)
    if data.startswith(PARQUET_MAGIC) and b"\x00" in data:  # a CSV file may begin with a column called PAR1
        return read_parquet(data, name, dialect.decimal)
    return None


def _read_text(text: Text, dialect: Dialect) -> Table:
    if text.starts_with(b"%%?MatrixMarket"):
        return read_matrix_market(text)
    if text.starts_with(b"NIST/ITL StRD"):
        return read_nist(text, dialect)
    return read_libsvm(text) if is_libsvm(text) else read_delimited(text, dialect)


def _require_no_sheet(dialect: Dialect, name: str) -> None:
    if dialect.sheet is not None:
        raise InputError(f"{name} is no Excel workbook, so it has no sheets. Leave out sheet= (--sheet).")
