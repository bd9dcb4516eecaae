"""Rows of cells, held compactly until the whole table shows its decimal mark and which of its columns are text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.cells import OTHER_MARK, SPELLINGS, censored_as_missing, to_numbers, to_words
from nsa_ode.io.tabular.table import Table

_CELLS_IN_A_BLOCK = 4000  # as separate strings they take a quarter of a megabyte
_SEPARATOR = "\x00"  # which no cell holds


class _Block(NamedTuple):
    rows: slice
    cells: list[str]  # row by row


class _Example(NamedTuple):
    row: int
    cell: str


class Grid:
    """A string takes some 50 bytes beside its characters, so the cells of many rows are kept joined in one."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.height = 0
        self._joined: list[str] = []
        self._latest: list[str] = []

    def append(self, cells: Sequence[str]) -> None:
        """Add a row of exactly `width` stripped cells."""
        self._latest += cells
        self.height += 1
        if len(self._latest) >= _CELLS_IN_A_BLOCK:
            self._close_block()

    def fill(self, table: Table, columns: Sequence[int], places: Sequence[int], decimal: str | None) -> None:
        """Write each of the grid's `columns` into the table's values or its text, at the matching one of `places`."""
        assert isinstance(table.values, np.ndarray)
        place_of = dict(zip(columns, places, strict=True))
        if decimal is None:
            decimal = self._decimal_mark(table, [j for j in columns if place_of[j] or not table.has_row_names])
        text: set[int] = set()
        for rows, cells in self._blocks():
            if not text and (numbers := to_numbers(cells, decimal)) is not None:  # at once, for a wide table's sake
                table.values[rows, places] = numbers.reshape(-1, self.width)[:, columns]
                continue
            for j in place_of.keys() - text:
                numbers = to_numbers(cells[j :: self.width], decimal)
                if numbers is None:
                    text.add(j)
                else:
                    table.values[rows, place_of[j]] = numbers
        if text:
            self._fill_text(table, {j: place_of[j] for j in sorted(text)}, decimal)

    def _fill_text(self, table: Table, place_of: dict[int, int], decimal: str) -> None:
        """A column whose only text is censored values keeps its numbers too, since it may be read either way."""
        assert isinstance(table.values, np.ndarray)
        censored = set(place_of.values())
        for place in place_of.values():
            table.text[place] = np.empty(self.height, np.dtypes.StringDType())
        for rows, cells in self._blocks():
            for j, place in place_of.items():
                table.text[place][rows] = to_words(cells[j :: self.width])
                numbers = censored_as_missing(cells[j :: self.width], decimal) if place in censored else None
                if numbers is None:
                    censored.discard(place)
                else:
                    table.values[rows, place] = numbers
        table.values[:, [place for place in place_of.values() if place not in censored]] = np.nan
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

    def _cells_with_marks(self, columns: Sequence[int]) -> Iterator[_Example]:
        wanted = set(columns)
        for rows, cells in self._blocks():
            for place, cell in enumerate(cells):
                if ("." in cell or "," in cell) and place % self.width in wanted:
                    yield _Example(rows.start + place // self.width, cell)

    def _decimal_mark(self, table: Table, columns: Sequence[int]) -> str:
        """One mark for the whole table, from the cells that can be read in only one way."""
        self._close_block()
        if not any("," in joined for joined in self._joined):
            return "."
        has_points = any("." in joined for joined in self._joined)
        votes = dict.fromkeys(SPELLINGS, 0)
        unclear: dict[str, _Example] = {}  # the first such cell with each mark, as 1,234 is for the comma
        for example in self._cells_with_marks(columns):
            readings = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(example.cell)]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings:
                unclear.setdefault("," if "," in example.cell else ".", example)
            if votes[","] and not has_points:  # no later cell can say otherwise
                break
        decimal = "," if votes[","] > votes["."] else "."
        if (thousands := OTHER_MARK[decimal]) in unclear:
            row, cell = unclear[thousands]
            if not votes[decimal] or votes[thousands]:
                raise InputError(
                    f"{table.source}, {table.places([row])}: in {cell!r} the {thousands!r} may mark decimals or "
                    "thousands. Give the decimal mark with decimal=',' or decimal='.' (--decimal)."
                )
            table.notes.append(f"In {cell!r} and its like, {thousands!r} was taken to mark thousands.")
        if decimal == ",":
            table.notes.append("Commas in numbers were read as decimal marks.")
        return decimal
