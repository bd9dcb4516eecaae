"""`Table`, which every reader returns, and `CellBuffer`, which fills one from cells of text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from discretizations.core.arrays import Array, Indices, Mask
from discretizations.core.errors import InputError, unknown
from nsa_ode.io.tabular.cells import (
    NUMBER_PATTERNS,
    OTHER_MARK,
    Column,
    Words,
    censored_as_missing,
    first_word,
    normalized,
    to_numbers,
    to_words,
)
from nsa_ode.io.tabular.messages import numbered, quoted, shorten

Matrix: TypeAlias = "Array | csr_array[np.float64, tuple[int, int]]"

_ROW_NAME_HEADINGS = frozenset({"", "#", "rownames", "row.names", "row_names", "unnamed: 0"})  # from R and pandas
_POSITION = re.compile(r"\s*-?\d{1,18}\s*")

_BLOCK_CELLS = 4000  # as separate strings they take a quarter of a megabyte
_SEPARATOR = "\x00"  # which no cell holds


@dataclass(frozen=True)
class Dialect:
    """What the user has said about how a file is written. None means that it is detected."""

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
    """What every format is read into, before a target and features are chosen."""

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
        normalizations: tuple[Callable[[str], str], ...] = (
            str,
            lambda name: normalized(" ".join(name.split())).casefold(),
        )
        for normalize in normalizations:  # the name as it is, and else in any case and spacing
            matches = [j for j, name in enumerate(self.names) if normalize(name) == normalize(key)]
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
        if (incomplete := np.flatnonzero(rows_with_missing(matrix))).size:
            raise InputError(f"{self.source}, {self.places(incomplete)}: a value is missing or infinite.")
        return matrix


def to_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def rows_with_missing(matrix: Matrix) -> Mask:
    """The rows that hold a NaN or an infinity."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(~np.isfinite(matrix).all(axis=tuple(range(1, matrix.ndim))))
    rows = np.searchsorted(matrix.indptr, np.flatnonzero(~np.isfinite(matrix.data)), side="right") - 1
    return np.bincount(rows, minlength=matrix.shape[0]) > 0


def columns_with_missing(matrix: Matrix) -> Mask:
    return rows_with_missing(matrix.T if isinstance(matrix, np.ndarray) else csr_array(matrix.T))


class _Block(NamedTuple):
    rows: slice
    cells: list[str]  # row by row


class _CellInRow(NamedTuple):
    row: int
    cell: str


class CellBuffer:
    """Holds rows of cells until the whole table shows its decimal mark, and which of its columns are text.

    A Python string takes some 50 bytes beside its characters, so each block of rows is joined into one string.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.height = 0
        self._joined: list[str] = []
        self._latest: list[str] = []

    def append(self, cells: Sequence[str]) -> None:
        """Add a row of exactly `width` stripped cells."""
        self._latest += cells
        self.height += 1
        if len(self._latest) >= _BLOCK_CELLS:
            self._close_block()

    def fill(self, table: Table, columns: Sequence[int], places: Sequence[int], decimal: str | None) -> None:
        """Write each of the buffer's `columns` into the table's values or its text, at the matching one of `places`."""
        assert isinstance(table.values, np.ndarray)
        destination = dict(zip(columns, places, strict=True))
        if decimal is None:
            decimal = self._decimal_mark(table, [j for j in columns if destination[j] or not table.has_row_names])
        text: set[int] = set()
        for rows, cells in self._blocks():
            if not text and (numbers := to_numbers(cells, decimal)) is not None:  # a block at once, for speed
                table.values[rows, places] = numbers.reshape(-1, self.width)[:, columns]
                continue
            for j in destination.keys() - text:
                numbers = to_numbers(cells[j :: self.width], decimal)
                if numbers is None:
                    text.add(j)
                else:
                    table.values[rows, destination[j]] = numbers
        if text:
            self._fill_text(table, {j: destination[j] for j in sorted(text)}, decimal)

    def _fill_text(self, table: Table, destination: dict[int, int], decimal: str) -> None:
        """A column whose only text is censored values keeps its numbers too, since it may be read either way."""
        assert isinstance(table.values, np.ndarray)
        censored = set(destination.values())
        for place in destination.values():
            table.text[place] = np.empty(self.height, np.dtypes.StringDType())
        for rows, cells in self._blocks():
            for j, place in destination.items():
                table.text[place][rows] = to_words(cells[j :: self.width])
                numbers = censored_as_missing(cells[j :: self.width], decimal) if place in censored else None
                if numbers is None:
                    censored.discard(place)
                else:
                    table.values[rows, place] = numbers
        table.values[:, [place for place in destination.values() if place not in censored]] = np.nan
        table.censored = {place for place in censored if np.isfinite(table.values[:, place]).any()}

    def _close_block(self) -> None:
        if self._latest:
            self._joined.append(_SEPARATOR.join(self._latest))
            self._latest = []

    def _blocks(self) -> Iterator[_Block]:
        self._close_block()
        start = 0
        for joined in self._joined:
            cells = joined.split(_SEPARATOR)
            stop = start + len(cells) // self.width
            yield _Block(slice(start, stop), cells)
            start = stop

    def _cells_with_marks(self, columns: Sequence[int]) -> Iterator[_CellInRow]:
        wanted = set(columns)
        for rows, cells in self._blocks():
            for place, cell in enumerate(cells):
                if ("." in cell or "," in cell) and place % self.width in wanted:
                    yield _CellInRow(rows.start + place // self.width, cell)

    def _decimal_mark(self, table: Table, columns: Sequence[int]) -> str:
        """One decimal mark for the whole table, by a majority vote of the cells that can be read in only one way."""
        self._close_block()
        if not any("," in joined for joined in self._joined):
            return "."
        has_points = any("." in joined for joined in self._joined)
        votes = dict.fromkeys(NUMBER_PATTERNS, 0)
        ambiguous: dict[str, _CellInRow] = {}  # the first such cell with each mark, as 1,234 is for the comma
        for example in self._cells_with_marks(columns):
            valid_marks = [mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(example.cell)]
            if len(valid_marks) == 1:
                votes[valid_marks[0]] += 1
            elif valid_marks:
                ambiguous.setdefault("," if "," in example.cell else ".", example)
            if votes[","] and not has_points:  # no later cell can say otherwise
                break
        decimal = "," if votes[","] > votes["."] else "."
        if (thousands := OTHER_MARK[decimal]) in ambiguous:
            row, cell = ambiguous[thousands]
            if not votes[decimal] or votes[thousands]:
                raise InputError(
                    f"{table.source}, {table.places([row])}: in {cell!r} the {thousands!r} may mark decimals or "
                    "thousands. Give the decimal mark with decimal=',' or decimal='.' (--decimal)."
                )
            table.notes.append(f"In {cell!r} and its like, {thousands!r} was taken to mark thousands.")
        if decimal == ",":
            table.notes.append("Commas in numbers were read as decimal marks.")
        return decimal
