"""From a file or a DataFrame to a `Table` (`read_table`), and on to features and a target (`read_dataset`).

The format is recognised by the content, whatever the file is called.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from discretizations.core.arrays import Array, Indices, Mask
from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_VARIABLES, require_at_most
from nsa_ode.io.files import as_path
from nsa_ode.io.tabular import features
from nsa_ode.io.tabular.arrays import NPY_MAGIC, is_matlab, read_matlab, read_npy, read_npz
from nsa_ode.io.tabular.cells import (
    Column,
    Label,
    are_dates,
    are_names,
    are_numbers_with_stray_text,
    as_words,
    binary_labels,
    holds_words,
    is_missing,
    to_vector,
)
from nsa_ode.io.tabular.delimited import read_delimited, read_nist
from nsa_ode.io.tabular.excel import OLD_OFFICE_MAGIC, other_office_document, read_excel
from nsa_ode.io.tabular.features import Features
from nsa_ode.io.tabular.frames import PARQUET_MAGIC, is_frame, is_series, read_frame, read_parquet
from nsa_ode.io.tabular.libsvm import is_libsvm, read_libsvm
from nsa_ode.io.tabular.matrix_market import read_matrix_market
from nsa_ode.io.tabular.messages import counted, shorten
from nsa_ode.io.tabular.source import ZIP_MAGIC, Text, decode, is_office_document, printable, read_bytes
from nsa_ode.io.tabular.table import Dialect, Matrix, Table, columns_with_missing, rows_with_missing, to_dense

_URL = re.compile(r"\w\w+://")  # one letter would be a Windows drive


def read_table(source: object, dialect: Dialect | None = None) -> Table:
    """The table in a file or a pandas DataFrame."""
    dialect = dialect or Dialect()
    if is_frame(source):
        _require_no_sheet(dialect, "The DataFrame")
        return read_frame(source, dialect.decimal)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    name = printable(source)
    if _URL.match(name):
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


class Target(NamedTuple):
    values: Column
    position: int | None  # among the table's columns, if it is one of them


def _choose_target(table: Table, target: Any) -> Target:
    """The column that is named, the values that are given, or else what the format takes for the target."""
    if target is not None and table.labels is not None:
        table.notes.append("The file's own labels were left out in favour of the target given.")
    if target is None and table.labels is not None:
        return Target(_one_for_each_row(table, table.labels), None)
    if target is None:
        position = table.width - 1 if table.target is None else table.target
        reason = "the last column" if table.target is None else "as the format has it"
        table.notes.append(f"The target is {table.name(position)!r}, {reason}; see target= (--target).")
    elif np.isscalar(target):
        position = table.find(target)
    else:
        return Target(_one_for_each_row(table, target), None)
    return Target(table.column(position), position)


def _aligned(target: Any, source: Any) -> Any:
    """A pandas target in the order of a frame's rows, by their index, as pandas itself would pair them."""
    if is_frame(target) and target.shape[1] == 1:
        target = target.iloc[:, 0]
    if not (is_frame(source) and is_series(target)) or target.index.equals(source.index):
        return target
    if not target.index.is_unique or not source.index.isin(target.index).all():
        raise InputError(
            "The target's index does not name each row of the DataFrame once. Give both the same index, "
            "or pass target.to_numpy() to pair them by position."
        )
    return target.reindex(source.index)


def _copies_of_target(table: Table, y: Column, name: object) -> list[int]:
    """The columns that hold exactly the values that were given as the target. As features they would leak it."""
    candidates = list(table.text)
    if not holds_words(y):
        row = int(np.argmin(is_missing(y)))  # one row rules out nearly every column
        candidates = np.flatnonzero(to_dense(table.values[[row]]) == y[row]).tolist()
    copies = [j for j in candidates if _are_equal(table.column(j), y)]
    if copies:
        listed = " and ".join(repr(table.name(j)) for j in copies)
        table.notes.append(f"The target equals the column {listed}, which is therefore no feature.")
    elif name is not None and str(name) in table.names:
        table.notes.append(
            f"The target is called {str(name)!r} but differs from the column of that name, which stays a feature. "
            "If the one was computed from the other, leave it out with columns=."
        )
    return copies


def _are_equal(column: Column, y: Column) -> bool:
    return holds_words(column) == holds_words(y) and np.array_equal(column, y, equal_nan=not holds_words(y))


def _one_for_each_row(table: Table, values: Any) -> Column:
    y = to_vector(values)
    if y.size != table.height:
        raise InputError(f"{table.source} has {counted(table.height, 'row')}, but the target has {y.size:,}.")
    return y


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """Which rows and columns of a table are used, and what is made of them. `problems.load` explains each field."""

    target: Any = None
    columns: Sequence[str | int] | str | int | None = None
    classes: Sequence[Label] | None = None
    drop_missing: bool = False
    drop_text: bool = False
    one_hot: bool = False
    degree: int = 1
    standardize: bool = False
    intercept: bool = False

    def __post_init__(self) -> None:
        features.require_degree(self.degree)
        if self.one_hot and self.drop_text:
            raise InputError(
                "one_hot (--one-hot) codes the columns of text, and drop_text (--drop-text) leaves them out. "
                "Give one of them, and pick the columns with columns= (--columns)."
            )

    @property
    def is_default(self) -> bool:
        chosen = (self.target, self.columns, self.classes)
        flags = (self.drop_missing, self.drop_text, self.one_hot, self.standardize, self.intercept)
        return all(value is None for value in chosen) and not any(flags) and self.degree == 1


@dataclass(frozen=True, eq=False)
class Dataset:
    """Features `A`, named by `columns`, and targets `y`. `notes` says what was decided for the user."""

    A: Matrix
    y: Array
    columns: tuple[str, ...]
    notes: tuple[str, ...]


def read_dataset(source: object, selection: Selection, dialect: Dialect, *, binary: bool) -> Dataset:
    """Read a file or a pandas DataFrame. With `binary`, the target is two classes and becomes ±1."""
    if selection.classes is not None and not binary:
        raise InputError("classes (--classes) is for a classification loss, such as logistic.")
    table = _two_dimensional(read_table(source, dialect))
    target = _choose_target(table, _aligned(selection.target, source))
    columns = _feature_columns(table, target, selection)
    censored = _censored_columns(table, target, columns, selection, binary)
    censoring_notes = [_censoring_note(table, censored)] if censored else []
    for j in censored:
        del table.text[j]
    if target.position in censored:
        target = Target(table.column(target.position), target.position)
    if holds_words(target.values) and not binary:
        where = table.describe_text(_target_name(table, target), target.values)
        if are_dates(target.values):
            raise InputError(
                f"{table.source}: the target must be numbers, but there are dates or times in {where}. "
                "Choose another with target= (--target)."
            )
        raise InputError(
            f"{table.source}: the target must be numbers, but there is text in {where}. "
            "Choose another with target= (--target), or use the logistic loss."
        )
    try:
        numeric, categories, rows = _usable_data(table, target, columns, selection)
    except InputError as error:
        raise InputError(" ".join([str(error), *censoring_notes])) from None
    table.notes += censoring_notes
    y = target.values[rows]
    if binary:
        try:
            y, kept, label_notes = binary_labels(y, selection.classes)
        except InputError as error:
            raise InputError(f"{_describe_target(table, target)}: {error}") from None
        rows, table.notes = rows[kept], [*table.notes, *label_notes]

    notes, is_named = table.notes, bool(table.names) or isinstance(table.values, np.ndarray)
    found = Features(_submatrix(table.values, rows, numeric), [table.name(j) for j in numeric] if is_named else None)
    words = {table.name(j): table.text[j][rows] for j in categories}
    del table  # its values are as large as the features, of which copies are about to be made
    notes += features.index_notes(found) + features.total_notes(found, y)
    found = features.with_powers(found, selection.degree)
    if selection.standardize:
        found = features.standardized(found, notes)
    found = features.with_indicators(found, words, selection.intercept, notes)
    if selection.intercept:
        found = features.with_intercept(found)
    if not selection.standardize:
        notes += features.scale_notes(found)
    return Dataset(found.A, y, tuple(found.names or ()), tuple(notes))


def _two_dimensional(table: Table) -> Table:
    if table.values.ndim == 1:
        table.values = table.values.reshape(-1, 1)
    if table.values.ndim != 2 or 0 in table.values.shape:
        raise InputError(f"{table.source} holds no table: its shape is {table.values.shape}.")
    require_at_most(f"{table.source}: the width", table.width, MAX_VARIABLES, "Use fewer features.")
    return table


def _target_name(table: Table, target: Target) -> str:
    return "the target" if target.position is None else table.name(target.position)


def _describe_target(table: Table, target: Target) -> str:
    return table.source if target.position is None else f"{table.source}, target {_target_name(table, target)!r}"


def _feature_columns(table: Table, target: Target, selection: Selection) -> Indices:
    if selection.columns is not None:
        keys = [selection.columns] if np.isscalar(selection.columns) else np.array(selection.columns, dtype=object)
        positions = [table.find(key) for key in keys]
        if target.position in positions:
            raise InputError(f"{_describe_target(table, target)}: the target cannot be in columns (--columns) too.")
        if len(set(positions)) < len(positions):
            raise InputError("columns (--columns) names a column twice.")
        return np.array(positions, dtype=np.intp)
    if table.has_row_names and target.position != 0:
        table.notes.append("The first column holds row names and was left out.")
    left_out = [] if target.position is None else [target.position]
    if target.position is None and selection.target is not None:
        left_out = _copies_of_target(table, target.values, getattr(selection.target, "name", None))
    return np.setdiff1d(table.data_columns(), np.array(left_out, dtype=np.intp))


def _censored_columns(table: Table, target: Target, columns: Indices, selection: Selection, binary: bool) -> list[int]:
    """The columns in use whose censored values count as missing. Among a few labels, as in 0, 1, >1, they do not."""
    chosen = [j for j in columns.tolist() if j in table.censored]
    if selection.one_hot:
        chosen = [j for j in chosen if j not in table.categorical and are_numbers_with_stray_text(table.text[j])]
    if target.position is not None and target.position in table.censored and not binary:
        chosen.append(target.position)
    return chosen


def _censoring_note(table: Table, columns: list[int]) -> str:
    return (
        f"The censored values in {_text_columns(table, columns)} count as missing. "
        "Leaving their rows out may bias the fit: to keep them, put numbers in their place."
    )


def _text_columns(table: Table, columns: list[int]) -> str:
    return shorten([table.describe_text(table.name(j), table.text[j]) for j in columns])


def _usable_data(
    table: Table, target: Target, columns: Indices, selection: Selection
) -> tuple[Indices, list[int], Indices]:
    """The numeric columns, the categorical ones, and the complete rows. One error reports all that is wrong."""
    if selection.one_hot:
        for j in table.categorical.intersection(columns.tolist()) - table.text.keys():
            table.text[j] = as_words(table.column(j))
    is_text = np.isin(columns, list(table.text))
    text, numeric = columns[is_text].tolist(), columns[~is_text]
    categories = text if selection.one_hot else []
    errors = _text_errors(table, text, selection)
    missing, incomplete_names = _incomplete_rows(table, target, numeric, categories)
    if missing.any():
        rows = f"{counted(int(missing.sum()), 'row')} ({table.places(np.flatnonzero(missing))})"
        if missing.all():
            option = "target= (--target)" if is_missing(target.values).all() else "columns= (--columns)"
            errors.append(f"Every row lacks a value in {shorten(incomplete_names)}: choose otherwise with {option}.")
        elif not selection.drop_missing:
            errors.append(
                f"Values of {shorten(incomplete_names)} are missing or infinite in {rows}: "
                "leave out such rows with drop_missing=True (--drop-missing)."
            )
        table.notes.append(f"Left out {rows} with missing or infinite values.")
    if errors:
        raise InputError(f"{table.source}: {' '.join(errors)}")
    if not numeric.size and not categories:
        raise InputError(
            f"{table.source} has no column of numbers beside the target. "
            "If its columns were not told apart, give delimiter= (--delimiter)."
        )
    return numeric, categories, np.flatnonzero(~missing)


def _text_errors(table: Table, text: list[int], selection: Selection) -> list[str]:
    """Messages for the columns of `text` that this selection cannot use, each with a remedy that works for them."""
    stray = [j for j in text if j not in table.categorical and are_numbers_with_stray_text(table.text[j])]
    if selection.drop_text:
        if text:
            listed = shorten([repr(table.name(j)) for j in text])
            table.notes.append(f"Left out {counted(len(text), 'text column')}: {listed}.")
        if stray:
            where = _text_columns(table, stray)
            table.notes.append(f"A stray word made text of the numbers in {where}. Correct it to keep them.")
        return []

    # A few dates that recur, such as the days of three visits, serve as categories if that is asked for.
    unusable = [j for j in text if j not in stray and (not selection.one_hot or are_names(table.text[j]))]
    dates = [j for j in unusable if are_dates(table.text[j])]
    names = [j for j in unusable if j not in dates and are_names(table.text[j])]
    categories = [j for j in unusable if j not in dates and j not in names]
    drop = "columns= (--columns)" if selection.one_hot else "drop_text=True (--drop-text) or columns= (--columns)"
    errors = []
    if stray:
        errors.append(
            f"There is text among the numbers in {_text_columns(table, stray)}: "
            f"correct or empty such cells, or leave the column out with {drop}."
        )
    if dates:
        errors.append(
            f"There are dates or times in {_text_columns(table, dates)}: turn them into numbers, such as "
            f"days since the first, or leave them out with {drop}."
        )
    if names:
        errors.append(
            f"Every row has its own text in {_text_columns(table, names)}, so it is a name and no category: "
            f"leave it out with {drop}."
        )
    if categories:
        proviso = " once columns= leaves out those named above" if errors else ""
        errors.append(
            f"There is text in {_text_columns(table, categories)}: code such columns as categories with "
            f"one_hot=True (--one-hot){proviso}, or leave them out with {drop}."
        )
    return errors


def _incomplete_rows(table: Table, target: Target, numeric: Indices, categories: list[int]) -> tuple[Mask, list[str]]:
    """The rows that lack a value, and the names of the columns in which they do."""
    incomplete = numeric[columns_with_missing(table.values)[numeric]]
    missing = rows_with_missing(table.values[:, incomplete])
    incomplete_names = [repr(table.name(j)) for j in incomplete]
    others = [(repr(table.name(j)), table.text[j]) for j in categories]
    others.append(("the target" if target.position is None else repr(_target_name(table, target)), target.values))
    for name, values in others:
        if (absent := is_missing(values)).any():
            missing |= absent
            incomplete_names.append(name)
    return missing, incomplete_names


def _submatrix(values: Matrix, rows: Indices, columns: Indices) -> Matrix:
    """A copy, made in one step if it is dense."""
    return values[np.ix_(rows, columns)] if isinstance(values, np.ndarray) else values[:, columns][rows]
