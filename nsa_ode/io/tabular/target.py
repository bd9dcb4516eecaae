"""Which values of a table are to be fitted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.cells import Column, holds_words, is_missing
from nsa_ode.io.tabular.frames import is_frame, is_series
from nsa_ode.io.tabular.labels import to_vector
from nsa_ode.io.tabular.table import Table, to_dense
from nsa_ode.io.tabular.wording import counted


class Target(NamedTuple):
    values: Column
    position: int | None  # among the table's columns, if it is one of them


def choose_target(table: Table, target: Any) -> Target:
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


def aligned(target: Any, source: Any) -> Any:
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


def copies_of_target(table: Table, y: Column, name: object) -> list[int]:
    """The columns that hold the very values that were given as the target. Kept as features, they would fit it."""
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
