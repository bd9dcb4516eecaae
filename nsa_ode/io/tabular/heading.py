"""The top of a table: telling titles, comments, the header, a row of units and the first row of data apart."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.cells import is_number, is_word
from nsa_ode.io.tabular.rows import Row, usual_width
from nsa_ode.io.tabular.wording import line_error

# The layout is judged on the first rows that hold numbers: enough to outvote stray cells, and fewer if they are wide.
_ROWS_SEARCHED = 1000
_MOST_EXAMPLES = 200
_FEWEST_EXAMPLES = 5
_CELLS_IN_EXAMPLES = 2000

_UNLIKELY_COUNT = 4  # data may well begin 0, 1, 2, but a longer count is far more often a header

_NO_UNIT = {"-", "–", "—"}  # a whole row of these under the names says that no column has one
_UNIT = re.compile(
    r"[-–—%‰$€£]|[(\[].*[)\]]|.*[/°²³·^].*"
    r"|[kMGcdmµμun]?(?:m|g|s|l|L|A|V|W|J|N|K|Pa|Hz|mol|M|bar|Wh|eV|cal|B|Ω)[23]?"
    r"|(?i:h|hrs?|hours?|min|sec|seconds?|days?|yrs?|years?|deg[CF]?|rad|pp[mb]|ft|in|lbs?|mph|rpm|mmHg|percent|usd|eur)"
)


class AmbiguousHeader(InputError):
    """The first row may be names or data, and only the user can say which."""

    def __init__(self, source: str, line: int, cause: str) -> None:
        remedy = "Say which with header=True (--header) or header=False (--no-header)."
        super().__init__(f"{source}, line {line}: {cause}. {remedy}")

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)


class Top:
    """The first `rows` of a table, taken from the stream of all its rows, and what they show of its layout.

    `heading` is the row of names if there is one, and the data begin at `rows[start]`. `from_sheet` says that the
    cells come from a workbook, which does not tell 2.0 from 2.
    """

    def __init__(self, stream: Iterator[Row], header: bool | None, source: str, *, from_sheet: bool = False) -> None:
        self.source, self._from_sheet = source, from_sheet
        self.rows, examples = _first_rows(stream)
        if not examples:
            cause = "there are no rows of numbers. If there should be, give delimiter= (--delimiter)."
            raise line_error(source, self.rows[0].line if self.rows else 1, cause)
        self.width = usual_width(examples)
        examples = [row for row in examples if len(row.cells) == self.width]
        self._examples = examples[1:] or examples  # the first may be a header with numbers in it
        self._numeric = [j for j in range(self.width) if self._is_numeric(j)]
        self.start = self._first_data_row()
        self.heading = self._find_heading(header)

    def is_comment(self, row: Row) -> bool:
        """A row of data may begin with "#1", but "# 1" and marked lines of another width are comments."""
        if not row.is_marked:
            return False
        return not (len(row.cells) == self.width and row.has_number and re.match(r"[#%]\w", row.cells[0]))

    def is_remark(self, row: Row) -> bool:
        """A phrase alone on its line, unless it may be the name of a row whose values are missing."""
        if row.filled != 1 or self.width == 1 or not is_word(row.cells[0]):
            return False
        return len(row.cells) != self.width or 0 in self._numeric or row.line < self._examples[0].line

    def _is_numeric(self, column: int) -> bool:
        cells = [row.cells[column] for row in self._examples]
        return any(map(is_number, cells)) and 2 * sum(map(is_word, cells)) <= len(cells)

    def _has_word_for_number(self, row: Row) -> bool:
        return any(is_word(row.cells[j]) for j in self._numeric if j < len(row.cells))

    def _first_data_row(self) -> int:
        start = self._first_unmarked_data_row()
        while start > 0:  # rows that begin with "#1" may come before it
            above = self.rows[start - 1]
            if not above.is_marked or self.is_comment(above) or self._has_word_for_number(above):
                break
            start -= 1
        return start

    def _first_unmarked_data_row(self) -> int:
        under_names = False
        for position, row in enumerate(self.rows):
            if row.is_marked:
                continue
            if not self._has_word_for_number(row):
                if under_names and set(row.cells) <= _NO_UNIT:
                    continue
                if under_names or row.has_number or not any(map(is_word, row.cells)):
                    return position
            elif under_names and row.has_number:  # faulty data, and no second header
                return position
            elif len(row.cells) == self.width and row.filled > 1 and not row.has_number:
                under_names = True
        return self.rows.index(self._examples[0])

    def _find_heading(self, header: bool | None) -> Row | None:
        """The row of names. If that is the row that seemed to be data, or the reverse, `start` moves."""
        above = [row for row in self.rows[: self.start] if not row.is_marked and not self.is_remark(row)]
        if header is False:
            if above and len(above[-1].cells) == self.width:
                self.start = self.rows.index(above[-1])
            return None
        if above:
            heading = above[-2] if len(above) > 1 and _gives_units(above[-1], above[-2]) else above[-1]
            if header is None and heading.has_number and not has_default_names(heading):
                cause = "this line mixes words and numbers, so it may be a header or faulty data"
                raise AmbiguousHeader(self.source, heading.line, cause)
            return heading
        if self.start > 0 and self.rows[self.start - 1].is_marked:  # as numpy.savetxt writes a header
            heading = _unmarked(self.rows[self.start - 1], self.width)
            if len(heading.cells) == self.width and not heading.has_number:
                return heading
        if header or self._begins_with_default_names():
            self.start += 1
            return self.rows[self.start - 1]
        return None

    def _begins_with_default_names(self) -> bool:
        first, *rest = (row for row in self.rows[self.start :] if not self.is_comment(row))
        if not rest or not has_default_names(first) or not all(map(str.isdigit, first.cells[1:])):
            return False
        if not first.cells[0]:  # the corner above pandas' index
            return True
        # A program that writes 2.0 in every later row would not write 2 in the first.
        fractional = [not cell.lstrip("-").isdigit() for row in rest for cell in row.cells if is_number(cell)]
        one_is_enough = self._from_sheet or self.width >= _UNLIKELY_COUNT
        if first.cells[0] == "0" and (all(fractional) or (one_is_enough and any(fractional))):
            cause = "0, 1, ... may be the column names that pandas writes, or data"
            raise AmbiguousHeader(self.source, first.line, cause)
        return False


def has_default_names(row: Row) -> bool:
    """pandas calls unnamed columns 0, 1, 2, ..."""
    numbers = [cell for cell in row.cells if is_number(cell)]
    if len(numbers) == 1 and len(row.cells) > 1 and row.cells[0]:  # one zero among words is no sign of it
        return False
    return bool(numbers) and numbers == [str(j) for j in range(len(numbers))]


def _first_rows(stream: Iterator[Row]) -> tuple[list[Row], list[Row]]:
    """The first rows, and those of them that look like data."""
    rows, examples, cells = [], [], 0
    for row in islice(stream, _ROWS_SEARCHED):
        rows.append(row)
        if row.looks_like_data:
            examples.append(row)
            cells += len(row.cells)
        if len(examples) >= _MOST_EXAMPLES or (len(examples) >= _FEWEST_EXAMPLES and cells > _CELLS_IN_EXAMPLES):
            break
    return rows, examples


def _gives_units(lower: Row, upper: Row) -> bool:
    """Whether, of two rows above the data, the upper has the names. Otherwise it is a title, or groups the columns."""
    if len(upper.cells) != len(lower.cells) or upper.has_number or not _names_every_column(upper):
        return False
    units = sum(_UNIT.fullmatch(cell) is not None for cell in lower.cells)
    return not _names_every_column(lower) or 2 * units >= lower.filled


def _names_every_column(row: Row) -> bool:
    """Each with a name of its own. That of the row names may be blank, and so may a margin on the right."""
    names = list(row.cells)
    while not names[-1]:
        names.pop()
    return all(names[1:]) and len(set(names)) == len(names)


def _unmarked(row: Row, width: int) -> Row:
    """A header without its comment mark. A percent sign before a name, as in "% fat", belongs to it."""
    first = re.sub(r"^[# ]+|^%+$", "", row.cells[0]).strip('"')
    if not first and len(row.cells) > width:  # the mark stood alone
        return Row(row.line, row.cells[1:])
    return Row(row.line, [first, *row.cells[1:]])
