"""What every format is read into, before a target and features are chosen."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from discretizations.core.arrays import Array, Indices, Mask
from discretizations.core.errors import InputError, unknown
from nsa_ode.io.tabular.cells import Column, Words, composed, first_word
from nsa_ode.io.tabular.wording import numbered, quoted, shorten

Matrix: TypeAlias = "Array | csr_array[np.float64, tuple[int, int]]"

_ROW_NAME_HEADINGS = frozenset({"", "#", "rownames", "row.names", "row_names", "unnamed: 0"})  # from R and pandas
_POSITION = re.compile(r"\s*-?\d{1,18}\s*")


@dataclass(frozen=True)
class Dialect:
    """What the user has said about how a file is written. None leaves it to be found out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal (--decimal) must be '.' or ',', not {self.decimal!r}.")


@dataclass
class Table:
    source: str  # how messages name the file
    values: Matrix  # NaN where a cell is missing or is text
    names: Sequence[str] = ()
    text: dict[int, Words] = field(default_factory=dict)  # the cells of each column that holds a word
    categorical: set[int] = field(default_factory=set)  # the columns whose type says so, even if they hold numbers
    censored: set[int] = field(default_factory=set)  # those of `text` with numbers and only such text as "<0.1"
    lines: Sequence[int] | None = None  # of each row, in a text file
    labels: Column | None = None  # a target that the format keeps apart from the columns
    target: int | None = None  # the column that the format says is the target
    notes: list[str] = field(default_factory=list)

    @property
    def height(self) -> int:
        return int(self.values.shape[0])

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def has_row_names(self) -> bool:
        """Whether column 0 names the rows, and so holds no data."""
        return len(self.names) > 1 and self.names[0].casefold() in _ROW_NAME_HEADINGS

    def data_columns(self) -> Indices:
        return np.arange(1 if self.has_row_names else 0, self.width)

    def name(self, column: int) -> str:
        return self.names[column] if self.names and self.names[column] else f"column {column}"

    def places(self, rows: Sequence[int] | Indices) -> str:
        """Rows as the user finds them: by line in a text file, otherwise by position."""
        if self.lines is None:
            return numbered("row", rows)
        return numbered("line", np.asarray(self.lines)[rows])

    def describe_text(self, name: str, words: Words) -> str:
        """A column of text by its name and its first word."""
        row = first_word(words)
        return f"{name!r} ({quoted(words[row])} in {self.places([row])})"

    def column(self, column: int) -> Column:
        if column in self.text:
            return self.text[column]
        return to_dense(self.values[:, [column]]).ravel()

    def find(self, key: object) -> int:
        """The position of a column that is given by name or by position."""
        if isinstance(key, str):
            if (position := self._named(key)) is not None:
                return position
            if _POSITION.fullmatch(key):
                return self._at(int(key))
            if self.names:
                raise InputError(f"{self.source}: {unknown('column', key, filter(None, self.names))}")
            raise InputError(f"{self.source} has no column names. Give a position in place of {key!r}.")
        if isinstance(key, bool) or not isinstance(key, int | np.integer):
            raise InputError(f"A column is given by its name or its position, not by {key!r}.")
        position = self._at(int(key))
        if str(key) in self.names and self.names[position] != str(key):
            self.notes.append(f"{key} was taken as a position. For the column that is called so, give '{key}'.")
        return position

    def _named(self, key: str) -> int | None:
        spellings: tuple[Callable[[str], str], ...] = (str, lambda name: composed(" ".join(name.split())).casefold())
        for spelled in spellings:  # the name as it is, and else in any case and spacing
            matches = [j for j, name in enumerate(self.names) if spelled(name) == spelled(key)]
            if len(matches) > 1:
                raise InputError(f"{self.source}: {key!r} fits the columns at positions {matches}. Give the position.")
            if matches:
                return matches[0]
        return None

    def _at(self, position: int) -> int:
        if not -self.width <= position < self.width:
            raise InputError(f"{self.source} has no column {position}: positions run from 0 to {self.width - 1}.")
        if self.has_row_names and position % self.width == 0:
            raise InputError(f"{self.source}: position {position} holds the row names. The data start at 1.")
        return position % self.width

    def matrix(self, columns: Sequence[int] | None = None) -> Matrix:
        """The `columns`, or all but the row names, which must be finite numbers.

        The result is sparse if the file is. An array from NumPy or MATLAB keeps its number of dimensions.
        """
        if columns is None and self.has_row_names:
            columns = range(1, self.width)
        if text := [j for j in self.text if columns is None or j in columns]:
            found = shorten([self.describe_text(self.name(j), self.text[j]) for j in text])
            raise InputError(f"{self.source}: a matrix holds only numbers, but there is text in {found}.")
        matrix = self.values if columns is None else self.values[:, list(columns)]
        if 0 in matrix.shape or not matrix.shape:
            raise InputError(f"{self.source} holds no matrix: its shape is {matrix.shape}.")
        if (gaps := np.flatnonzero(rows_with_gaps(matrix))).size:
            raise InputError(f"{self.source}, {self.places(gaps)}: a value is missing or infinite.")
        return matrix


def to_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def rows_with_gaps(matrix: Matrix) -> Mask:
    """The rows that hold a NaN or an infinity."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(~np.isfinite(matrix).all(axis=tuple(range(1, matrix.ndim))))
    rows = np.searchsorted(matrix.indptr, np.flatnonzero(~np.isfinite(matrix.data)), side="right") - 1
    return np.bincount(rows, minlength=matrix.shape[0]) > 0


def columns_with_gaps(matrix: Matrix) -> Mask:
    return rows_with_gaps(matrix.T if isinstance(matrix, np.ndarray) else csr_array(matrix.T))
