"""Delimited text as rows of cells: which delimiter, and which lines are comments."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.cells import SPREADSHEET_ERROR, is_number
from nsa_ode.io.tabular.wording import line_error

SPACES = " "  # as a delimiter, it stands for any run of spaces and tabs

_DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": SPACES}
_OTHER_NAMES = {"\\t": "\t", "whitespace": SPACES}
_QUOTED = re.compile(r'"([^"]*)"|"')
_END = "\x01"  # never in the text, and swallowed by a quote that is left open

# The delimiter is judged on the first lines: enough to get past a long title, and fewer if they are wide.
_MOST_LINES_JUDGED = 300
_FEWEST_LINES_JUDGED = 5
_CHARACTERS_JUDGED = 50_000


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def is_marked(self) -> bool:
        """Whether the line begins as a comment does."""
        return self.cells[0].startswith(("#", "%")) and not SPREADSHEET_ERROR.fullmatch(self.cells[0])

    @property
    def looks_like_data(self) -> bool:
        return self.has_number and not self.is_marked


def split(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(chain((line + "\n" for line in lines), [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    with suppress(csv.Error):
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            if any(cells := list(map(str.strip, cells))):
                yield Row(line, cells)
            line = reader.line_num + 1
    raise line_error(source, line, "a quote is never closed, or a cell is too long to be data.")


def usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def choose_delimiter(lines: Iterable[str], given: str | None) -> str:
    if given is not None:
        delimiter = (_DELIMITERS | _OTHER_NAMES).get(given, given)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            names = ", ".join(_DELIMITERS)
            raise InputError(f"delimiter (--delimiter) must be one character or one of {names}, not {given!r}.")
        return delimiter
    head: list[str] = []
    characters = 0
    for line in islice(filter(str.strip, lines), _MOST_LINES_JUDGED):
        head.append(_QUOTED.sub(_plain_cell, line))
        characters += len(line)
        if len(head) >= _FEWEST_LINES_JUDGED and characters > _CHARACTERS_JUDGED:
            break
    return max(_DELIMITERS.values(), key=lambda delimiter: _score(head, delimiter))


def _plain_cell(quoted: re.Match[str]) -> str:
    """What is in quotes is one cell under every delimiter, so a cell with no delimiter in it stands in."""
    return "0" if is_number((quoted[1] or "").strip()) else "word"


def _score(lines: Sequence[str], delimiter: str) -> float:
    """How many characters become numbers in rows of one width. Cutting 1,5;2,5 at its commas loses some."""
    separator = None if delimiter == SPACES else delimiter
    rows = [Row(0, [cell.strip() for cell in line.split(separator)]) for line in lines]
    rows = [row for row in rows if row.looks_like_data]
    if not rows or (width := usual_width(rows)) == 1:
        return 0
    cells = [cell for row in rows if len(row.cells) == width for cell in row.cells]
    if delimiter == SPACES and any(set(cell) & set(",;|") and not is_number(cell) for cell in cells):
        return 0.5  # spaces occur inside the cells of every other format, so they win only if nothing else fits
    return sum(len(cell) for cell in cells if is_number(cell))
