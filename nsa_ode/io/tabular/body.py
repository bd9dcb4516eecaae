"""The rows under the header as a table, without footers and the empty margins that spreadsheets leave."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from discretizations.core.parameters import MAX_ARRAY_ENTRIES, require_at_most
from nsa_ode.io.tabular.cells import as_written, is_word
from nsa_ode.io.tabular.grid import Grid
from nsa_ode.io.tabular.heading import Top
from nsa_ode.io.tabular.rows import Row
from nsa_ode.io.tabular.table import Dialect, Table
from nsa_ode.io.tabular.wording import counted, line_error, numbered, quoted


class _Extent(NamedTuple):
    """How many cells a row has, and the range of those that are not blank."""

    length: int
    start: int
    stop: int


def read_body(top: Top, stream: Iterable[Row], dialect: Dialect) -> Table:
    """The table of the rows at the `top` and those that are left in the `stream`."""
    skipped = rows_skipped_above(top)
    grid = Grid(max(top.width, len(top.heading.cells) if top.heading else 0))
    lines, first_with = array("I"), dict[_Extent, int]()
    for row in _data_rows(top, stream, skipped):
        cells = row.cells
        first_with.setdefault(_extent(cells), row.line)
        lines.append(row.line)
        grid.append(cells if len(cells) == grid.width else (cells + [""] * grid.width)[: grid.width])
    if not lines:
        raise line_error(top.source, top.rows[-1].line, "there are no rows of data under the header.")

    names, width = _names_and_width(top, first_with)
    margin = min(min(extent.start for extent in first_with), width - 1)
    for position, name in enumerate(names[:margin]):
        if name:  # a named column stays, even if it is empty
            margin = min(margin, position)
    columns = range(margin, width)
    require_room(len(lines), len(columns), top.source)
    table = Table(top.source, np.empty((len(lines), len(columns))), names[margin:], lines=lines)
    table.notes += layout_notes(top, skipped, dialect)
    grid.fill(table, columns, range(len(columns)), dialect.decimal)
    return table


def require_room(height: int, width: int, source: str) -> None:
    require_at_most(f"{source}: the number of cells", height * width, MAX_ARRAY_ENTRIES, "Use a subset.")


def rows_skipped_above(top: Top) -> list[Row]:
    return [row for row in top.rows[: top.start] if top.heading is None or row.line != top.heading.line]


def layout_notes(top: Top, skipped: list[Row], dialect: Dialect) -> list[str]:
    notes = []
    if skipped:
        skipped = sorted(skipped)
        lines, first = numbered("line", [row.line for row in skipped]), " ".join(filter(None, skipped[0].cells))
        notes.append(f"Skipped {lines} as titles, units or comments, from {quoted(first)}.")
    if top.heading is None and dialect.header is None:
        notes.append(f"No header was found, so line {top.rows[top.start].line} is data; see header=True (--header).")
    return notes


def _data_rows(top: Top, stream: Iterable[Row], skipped: list[Row]) -> Iterator[Row]:
    """Comments, and remarks that no data follow, go to `skipped`."""
    remarks: list[Row] = []
    for row in chain(top.rows[top.start :], stream):
        if top.is_comment(row):
            skipped.append(row)
        elif top.is_remark(row):
            remarks.append(row)
        else:
            yield from remarks
            remarks.clear()
            yield row
    skipped += remarks


def _extent(cells: list[str]) -> _Extent:
    start, stop = 0, len(cells)
    while not cells[start]:
        start += 1
    while not cells[stop - 1]:
        stop -= 1
    return _Extent(len(cells), start, stop)


def _names_and_width(top: Top, first_with: dict[_Extent, int]) -> tuple[list[str], int]:
    """The names, if any, and the number of columns, which the header and every row must then have.

    `first_with` holds each extent that occurs among the rows, with the first line that has it.
    """
    heading = [as_written(cell) for cell in top.heading.cells] if top.heading else []
    names = list(heading)
    while names and not names[-1]:
        names.pop()
    used = max(extent.stop for extent in first_with)
    width = min(top.width, max(used, len(names)))
    if heading and len(names) == len(heading) == width - 1 and _begin_with_row_names(top):
        names.insert(0, "")  # R's write.table gives the row names no heading
    elif len(heading) >= width > len(names):
        names = heading[:width]
    if any(extent.length == len(names) for extent in first_with):
        width = len(names)
    if top.heading and len(names) != width:
        cause = f"the header has {counted(len(names), 'name')}, but the rows have {counted(width, 'cell')}."
        raise line_error(top.source, top.heading.line, f"{cause} If it is a title, use header=False (--no-header).")
    for extent, line in first_with.items():
        if extent.length < width or extent.stop > width:
            cause = f"this row has {counted(extent.length, 'cell')}, but the table has {width}."
            raise line_error(top.source, line, cause)
    return names, width


def _begin_with_row_names(top: Top) -> bool:
    """Whether the first cells of the first rows are rising whole numbers, or distinct words."""
    cells = [row.cells[0] for row in top.rows[top.start :] if not top.is_comment(row) and not top.is_remark(row)]
    if all(map(str.isdecimal, cells)):
        return bool(np.all(np.diff([float(cell) for cell in cells]) > 0))
    return len(set(cells)) == len(cells) and all(map(is_word, cells))
