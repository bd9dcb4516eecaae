"""Excel workbooks, through openpyxl. A sheet is laid out as delimited text is, with titles and margins."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import Any

from discretizations.core.errors import InputError, unknown
from nsa_ode.io.tabular.cells import to_cell
from nsa_ode.io.tabular.delimited import HeaderDetector, Row, read_body, require_cell_count
from nsa_ode.io.tabular.messages import needs_library, shorten
from nsa_ode.io.tabular.source import READ_ERRORS, members
from nsa_ode.io.tabular.table import Dialect, Table

OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # .xls, and any workbook with a password
_STRICT_NAMESPACE = b"purl.oclc.org/ooxml/spreadsheetml"
_RECALCULATES_ON_LOAD = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)""")
_FORMULA = re.compile(rb"</(?:\w+:)?f>")
_FORMULA_WITHOUT_VALUE = re.compile(_FORMULA.pattern + rb"(?!\s*<(?:\w+:)?v>[^<])")
_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it, and save it again."


def other_office_document(source: str) -> InputError:
    return InputError(f"{source} is an office document, but no plain .xlsx workbook. Save the table as CSV or .xlsx.")


def read_excel(data: bytes, source: str, dialect: Dialect) -> Table:
    if "xl/workbook.xml" not in members(data):
        raise other_office_document(source)
    try:
        import openpyxl
    except ImportError:
        raise needs_library(source, "an Excel", "openpyxl") from None
    notes: list[str] = []
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            settings = archive.read("xl/workbook.xml")
        if _STRICT_NAMESPACE in settings:
            raise InputError(
                f"{source} is a Strict Open XML workbook, which openpyxl cannot read. "
                "Save it as a plain Excel Workbook (.xlsx), or as CSV."
            )
        is_stale = _RECALCULATES_ON_LOAD.search(settings) is not None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that it ignores
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                sheet = _choose_sheet(book.worksheets, dialect.sheet, source, notes)
                sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
                rows = list(_rows(sheet.iter_rows(values_only=True)))
                if _occurs_in_a_sheet(_FORMULA if is_stale else _FORMULA_WITHOUT_VALUE, data):
                    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as formulas:
                        notes += _check_formulas(sheet, formulas[sheet.title], is_stale, source)
    except InputError:
        raise
    except (*READ_ERRORS, LookupError, SyntaxError, TypeError) as error:
        raise InputError(f"{source} is not a valid Excel file: {error}. Save the table as CSV.") from None
    source = f"{source}, sheet {sheet.title!r}"
    width = max((len(row.cells) for row in rows), default=0)
    require_cell_count(len(rows), width, source)
    stream = (Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows)
    try:
        table = read_body(HeaderDetector(stream, dialect.header, source, from_sheet=True), stream, dialect)
    except InputError as error:
        if not notes:
            raise
        raise InputError(" ".join([str(error), *notes])) from None  # the table may be on another sheet
    table.notes[:0] = notes
    return table


def _choose_sheet(sheets: Sequence[Any], wanted: str | int | None, source: str, notes: list[str]) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        first = next((sheet for sheet in sheets if sheet.sheet_state == "visible"), sheets[0])
        if len(sheets) > 1:
            notes.append(f"Of the sheets {shorten(titles)}, {first.title!r} was read; see sheet= (--sheet).")
        return first
    if isinstance(wanted, str):
        for sheet in sheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
    if str(wanted).isdecimal() and int(wanted) < len(sheets):
        return sheets[int(wanted)]
    raise InputError(f"{source}: {unknown('sheet', wanted, titles)}")


def _occurs_in_a_sheet(pattern: re.Pattern[bytes], data: bytes) -> bool:
    """A quick search of the XML, so that most workbooks need not be loaded a second time for their formulas."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(pattern.search(archive.read(name)) for name in sheets)


def _check_formulas(values: Any, formulas: Any, is_stale: bool, source: str) -> list[str]:
    """Refuse formulas that were never computed, and return any note on the others.

    A library that writes a workbook saves a formula with no value, or else with 0 or a blank and the request to
    recalculate on loading (`is_stale`). In such a workbook, a column whose formulas hold nothing else is refused.
    """
    where = f"{source}, sheet {values.title!r}"
    first_formula: dict[int, str] = {}
    computed_columns = set()
    formulas.reset_dimensions()
    for saved, typed in zip(chain.from_iterable(values.rows), chain.from_iterable(formulas.rows), strict=True):
        if typed.data_type != "f":
            continue
        if saved.value is None and saved.data_type != "str":  # "str" is a blank text
            raise InputError(f"{where}: the formula in {typed.coordinate} has no saved value. {_RECALCULATE}")
        first_formula.setdefault(typed.column, typed.coordinate)
        if saved.value:
            computed_columns.add(typed.column)
    if not is_stale or not first_formula:
        return []
    for column, coordinate in first_formula.items():
        if column not in computed_columns:
            raise InputError(
                f"{where}: the formula in {coordinate} has no saved value but a placeholder, 0 or a blank, "
                f"since the workbook was never calculated. {_RECALCULATE}"
            )
    return ["The workbook asks to be recalculated, so the saved values of its formulas may be out of date."]


def _rows(values: Iterable[Sequence[object]]) -> Iterator[Row]:
    """The rows that are not blank, each up to its last value: a cell that is only formatted may lie far beyond."""
    for line, row in enumerate(values, 1):
        cells = [to_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)
