"""From a table to a matrix of features and a target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, Indices, Mask
from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_VARIABLES, require_at_most
from nsa_ode.io.tabular import features
from nsa_ode.io.tabular.cells import are_dates, are_names, are_spoilt_numbers, as_words, holds_words, is_missing
from nsa_ode.io.tabular.features import Features
from nsa_ode.io.tabular.formats import read_table
from nsa_ode.io.tabular.labels import Label, binary_labels
from nsa_ode.io.tabular.table import Dialect, Matrix, Table, columns_with_gaps, rows_with_gaps
from nsa_ode.io.tabular.target import Target, aligned, choose_target, copies_of_target
from nsa_ode.io.tabular.wording import counted, shorten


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
    target = choose_target(table, aligned(selection.target, source))
    columns = _feature_columns(table, target, selection)
    censored = _censored_columns(table, target, columns, selection, binary)
    remarks = [_censoring_note(table, censored)] if censored else []
    for j in censored:
        del table.text[j]
    if target.position in censored:
        target = Target(table.column(target.position), target.position)
    if holds_words(target.values) and not binary:
        where = table.describe_text(_name(table, target), target.values)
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
        numeric, categories, rows = _usable(table, target, columns, selection)
    except InputError as error:
        raise InputError(" ".join([str(error), *remarks])) from None
    table.notes += remarks
    y = target.values[rows]
    if binary:
        try:
            y, kept, said = binary_labels(y, selection.classes)
        except InputError as error:
            raise InputError(f"{_about(table, target)}: {error}") from None
        rows, table.notes = rows[kept], [*table.notes, *said]

    notes, is_named = table.notes, bool(table.names) or isinstance(table.values, np.ndarray)
    found = Features(_part(table.values, rows, numeric), [table.name(j) for j in numeric] if is_named else None)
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


def _name(table: Table, target: Target) -> str:
    return "the target" if target.position is None else table.name(target.position)


def _about(table: Table, target: Target) -> str:
    return table.source if target.position is None else f"{table.source}, target {_name(table, target)!r}"


def _feature_columns(table: Table, target: Target, selection: Selection) -> Indices:
    if selection.columns is not None:
        keys = [selection.columns] if np.isscalar(selection.columns) else np.array(selection.columns, dtype=object)
        positions = [table.find(key) for key in keys]
        if target.position in positions:
            raise InputError(f"{_about(table, target)}: the target cannot be in columns (--columns) too.")
        if len(set(positions)) < len(positions):
            raise InputError("columns (--columns) names a column twice.")
        return np.array(positions, dtype=np.intp)
    if table.has_row_names and target.position != 0:
        table.notes.append("The first column holds row names and was left out.")
    left_out = [] if target.position is None else [target.position]
    if target.position is None and selection.target is not None:
        left_out = copies_of_target(table, target.values, getattr(selection.target, "name", None))
    return np.setdiff1d(table.data_columns(), np.array(left_out, dtype=np.intp))


def _censored_columns(table: Table, target: Target, columns: Indices, selection: Selection, binary: bool) -> list[int]:
    """The columns in use whose censored values count as missing. Among a few labels, as in 0, 1, >1, they do not."""
    chosen = [j for j in columns.tolist() if j in table.censored]
    if selection.one_hot:
        chosen = [j for j in chosen if j not in table.categorical and are_spoilt_numbers(table.text[j])]
    if target.position is not None and target.position in table.censored and not binary:
        chosen.append(target.position)
    return chosen


def _censoring_note(table: Table, columns: list[int]) -> str:
    return (
        f"The censored values in {_described(table, columns)} count as missing. "
        "Leaving their rows out may bias the fit: to keep them, put numbers in their place."
    )


def _described(table: Table, columns: list[int]) -> str:
    return shorten([table.describe_text(table.name(j), table.text[j]) for j in columns])


def _usable(table: Table, target: Target, columns: Indices, selection: Selection) -> tuple[Indices, list[int], Indices]:
    """The columns of numbers, those of categories, and the rows with no gap; or one error with all that is amiss."""
    if selection.one_hot:
        for j in table.categorical.intersection(columns.tolist()) - table.text.keys():
            table.text[j] = as_words(table.column(j))
    is_text = np.isin(columns, list(table.text))
    text, numeric = columns[is_text].tolist(), columns[~is_text]
    categories = text if selection.one_hot else []
    faults = _text_faults(table, text, selection)
    missing, lacking = _gaps(table, target, numeric, categories)
    if missing.any():
        rows = f"{counted(int(missing.sum()), 'row')} ({table.places(np.flatnonzero(missing))})"
        if missing.all():
            option = "target= (--target)" if is_missing(target.values).all() else "columns= (--columns)"
            faults.append(f"Every row lacks a value in {shorten(lacking)}: choose otherwise with {option}.")
        elif not selection.drop_missing:
            faults.append(
                f"Values of {shorten(lacking)} are missing or infinite in {rows}: "
                "leave out such rows with drop_missing=True (--drop-missing)."
            )
        table.notes.append(f"Left out {rows} with missing or infinite values.")
    if faults:
        raise InputError(f"{table.source}: {' '.join(faults)}")
    if not numeric.size and not categories:
        raise InputError(
            f"{table.source} has no column of numbers beside the target. "
            "If its columns were not told apart, give delimiter= (--delimiter)."
        )
    return numeric, categories, np.flatnonzero(~missing)


def _text_faults(table: Table, text: list[int], selection: Selection) -> list[str]:
    """What stands in the way of using the columns of `text` as the selection has it. Each remedy is one that works."""
    spoilt = [j for j in text if j not in table.categorical and are_spoilt_numbers(table.text[j])]
    if selection.drop_text:
        if text:
            listed = shorten([repr(table.name(j)) for j in text])
            table.notes.append(f"Left out {counted(len(text), 'text column')}: {listed}.")
        if spoilt:
            where = _described(table, spoilt)
            table.notes.append(f"A stray word made text of the numbers in {where}. Mend it to keep them.")
        return []

    # A few dates that recur, such as the days of three visits, serve as categories if that is asked for.
    unusable = [j for j in text if j not in spoilt and (not selection.one_hot or are_names(table.text[j]))]
    dates = [j for j in unusable if are_dates(table.text[j])]
    names = [j for j in unusable if j not in dates and are_names(table.text[j])]
    categories = [j for j in unusable if j not in dates and j not in names]
    drop = "columns= (--columns)" if selection.one_hot else "drop_text=True (--drop-text) or columns= (--columns)"
    faults = []
    if spoilt:
        faults.append(
            f"There is text among the numbers in {_described(table, spoilt)}: mend or empty such cells, "
            f"or leave the column out with {drop}."
        )
    if dates:
        faults.append(
            f"There are dates or times in {_described(table, dates)}: turn them into numbers, such as days since "
            f"the first, or leave them out with {drop}."
        )
    if names:
        faults.append(
            f"Every row has its own text in {_described(table, names)}, so it is a name and no category: "
            f"leave it out with {drop}."
        )
    if categories:
        proviso = " once columns= leaves out those named above" if faults else ""
        faults.append(
            f"There is text in {_described(table, categories)}: code such columns as categories with one_hot=True "
            f"(--one-hot){proviso}, or leave them out with {drop}."
        )
    return faults


def _gaps(table: Table, target: Target, numeric: Indices, categories: list[int]) -> tuple[Mask, list[str]]:
    """The rows that lack a value, and the names of the columns in which they do."""
    incomplete = numeric[columns_with_gaps(table.values)[numeric]]
    missing = rows_with_gaps(table.values[:, incomplete])
    lacking = [repr(table.name(j)) for j in incomplete]
    others = [(repr(table.name(j)), table.text[j]) for j in categories]
    others.append(("the target" if target.position is None else repr(_name(table, target)), target.values))
    for name, values in others:
        if (absent := is_missing(values)).any():
            missing |= absent
            lacking.append(name)
    return missing, lacking


def _part(values: Matrix, rows: Indices, columns: Indices) -> Matrix:
    """A copy, made in one step if it is dense."""
    return values[np.ix_(rows, columns)] if isinstance(values, np.ndarray) else values[:, columns][rows]
