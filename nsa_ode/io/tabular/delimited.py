"""Delimited text, such as CSV, in three stages.

`choose_delimiter` and `split_rows` make rows of cells. `HeaderDetector` tells titles, comments, the header and a row of
units from the data. `read_body` makes a `Table` of the data, without footers and empty margins. A sheet of Excel passes
through the last two stages too.
"""

from __future__ import annotations

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, require_at_most
from nsa_ode.io.tabular.cells import SPREADSHEET_ERROR, as_written, is_number, is_word
from nsa_ode.io.tabular.messages import counted, line_error, numbered, quoted
from nsa_ode.io.tabular.source import Text
from nsa_ode.io.tabular.table import CellBuffer, Dialect, Table

SPACES = " "  # as a delimiter, it stands for any run of spaces and tabs

_DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": SPACES}
_DELIMITER_ALIASES = {"\\t": "\t", "whitespace": SPACES}
_QUOTED = re.compile(r'"([^"]*)"|"')
_END_SENTINEL = "\x01"  # appended as a last line; an unclosed quote swallows it

# The delimiter is detected from the first lines: enough to get past a long title, and fewer if they are wide.
_MAX_SAMPLE_LINES = 300
_MIN_SAMPLE_LINES = 5
_SAMPLE_CHARACTERS = 50_000

# The header is detected from the first rows that hold numbers: enough to outvote stray cells, and fewer if wide.
_ROWS_SEARCHED = 1000
_MAX_EXAMPLES = 200
_MIN_EXAMPLES = 5
_CELLS_IN_EXAMPLES = 2000

_MIN_COUNTING_HEADER = 4  # data may well begin 0, 1, 2, but a longer count is far more often a header

_NO_UNIT = {"-", "–", "—"}  # a whole row of these under the names says that no column has one
_UNIT = re.compile(
    r"[-–—%‰$€£]|[(\[].*[)\]]|.*[/°²³·^].*"
    r"|[kMGcdmµμun]?(?:m|g|s|l|L|A|V|W|J|N|K|Pa|Hz|mol|M|bar|Wh|eV|cal|B|Ω)[23]?"
    r"|(?i:h|hrs?|hours?|min|sec|seconds?|days?|yrs?|years?|deg[CF]?|rad|pp[mb]|ft|in|lbs?|mph|rpm|mmHg|percent|usd|eur)"
)

_NIST_NAMES = "Data:"  # the last line that begins so names the columns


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
    def has_comment_mark(self) -> bool:
        """Whether the line begins as a comment does."""
        return self.cells[0].startswith(("#", "%")) and not SPREADSHEET_ERROR.fullmatch(self.cells[0])

    @property
    def looks_like_data(self) -> bool:
        return self.has_number and not self.has_comment_mark


def split_rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(
        chain((line + "\n" for line in lines), [_END_SENTINEL]), delimiter=delimiter, skipinitialspace=True
    )
    line = 1
    with suppress(csv.Error):
        for cells in reader:
            if cells == [_END_SENTINEL]:
                return
            if cells and cells[-1].endswith(_END_SENTINEL):
                break
            if any(cells := list(map(str.strip, cells))):
                yield Row(line, cells)
            line = reader.line_num + 1
    raise line_error(source, line, "a quote is never closed, or a cell is too long to be data.")


def usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def choose_delimiter(lines: Iterable[str], given: str | None) -> str:
    if given is not None:
        delimiter = (_DELIMITERS | _DELIMITER_ALIASES).get(given, given)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            names = ", ".join(_DELIMITERS)
            raise InputError(f"delimiter (--delimiter) must be one character or one of {names}, not {given!r}.")
        return delimiter
    head: list[str] = []
    characters = 0
    for line in islice(filter(str.strip, lines), _MAX_SAMPLE_LINES):
        head.append(_QUOTED.sub(_placeholder, line))
        characters += len(line)
        if len(head) >= _MIN_SAMPLE_LINES and characters > _SAMPLE_CHARACTERS:
            break
    return max(_DELIMITERS.values(), key=lambda delimiter: _delimiter_score(head, delimiter))


def _placeholder(quoted: re.Match[str]) -> str:
    """Quoted text is one cell whatever the delimiter, so for scoring it is replaced by a number or a word."""
    return "0" if is_number((quoted[1] or "").strip()) else "word"


def _delimiter_score(lines: Sequence[str], delimiter: str) -> float:
    """How many characters become numbers, in the rows of the usual width. For 1,5;2,5 the semicolon beats the comma."""
    separator = None if delimiter == SPACES else delimiter
    rows = [Row(0, [cell.strip() for cell in line.split(separator)]) for line in lines]
    rows = [row for row in rows if row.looks_like_data]
    if not rows or (width := usual_width(rows)) == 1:
        return 0
    cells = [cell for row in rows if len(row.cells) == width for cell in row.cells]
    if delimiter == SPACES and any(set(cell) & set(",;|") and not is_number(cell) for cell in cells):
        return 0.5  # spaces occur inside the cells of every other format, so they win only if nothing else fits
    return sum(len(cell) for cell in cells if is_number(cell))


class AmbiguousHeader(InputError):
    """The first row may be names or data, and only the user can say which."""

    def __init__(self, source: str, line: int, cause: str) -> None:
        remedy = "Say which with header=True (--header) or header=False (--no-header)."
        super().__init__(f"{source}, line {line}: {cause}. {remedy}")

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)


class HeaderDetector:
    """Takes the first `rows` from the stream of a table's rows, and finds the header and the start of the data.

    A column is numeric if it holds a number and at most half of its cells are words. The data begin at `rows[start]`,
    the first row with no word in a numeric column, and `header_row` is the row of names above it, if any.
    `from_sheet` says that the cells come from a workbook, which does not tell 2.0 from 2.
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
        self.header_row = self._find_header_row(header)

    def is_comment(self, row: Row) -> bool:
        """A row of data may begin with "#1", but "# 1" is a comment, and so is such a line of another width."""
        if not row.has_comment_mark:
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
        start = self._first_data_row_without_mark()
        while start > 0:  # rows that begin with "#1" may come before it
            above = self.rows[start - 1]
            if not above.has_comment_mark or self.is_comment(above) or self._has_word_for_number(above):
                break
            start -= 1
        return start

    def _first_data_row_without_mark(self) -> int:
        under_names = False
        for position, row in enumerate(self.rows):
            if row.has_comment_mark:
                continue
            if not self._has_word_for_number(row):
                if under_names and set(row.cells) <= _NO_UNIT:
                    continue
                if under_names or row.has_number or not any(map(is_word, row.cells)):
                    return position
            elif under_names and row.has_number:  # faulty data, and not a second header
                return position
            elif len(row.cells) == self.width and row.filled > 1 and not row.has_number:
                under_names = True
        return self.rows.index(self._examples[0])

    def _find_header_row(self, header: bool | None) -> Row | None:
        """The row of names. If that is the row that seemed to be data, or the reverse, `start` moves."""
        above = [row for row in self.rows[: self.start] if not row.has_comment_mark and not self.is_remark(row)]
        if header is False:
            if above and len(above[-1].cells) == self.width:
                self.start = self.rows.index(above[-1])
            return None
        if above:
            header_row = above[-2] if len(above) > 1 and _is_row_of_units(above[-1], above[-2]) else above[-1]
            if header is None and header_row.has_number and not has_default_names(header_row):
                cause = "this line mixes words and numbers, so it may be a header or faulty data"
                raise AmbiguousHeader(self.source, header_row.line, cause)
            return header_row
        if self.start > 0 and self.rows[self.start - 1].has_comment_mark:  # as numpy.savetxt writes a header
            header_row = _without_comment_mark(self.rows[self.start - 1], self.width)
            if len(header_row.cells) == self.width and not header_row.has_number:
                return header_row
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
        one_is_enough = self._from_sheet or self.width >= _MIN_COUNTING_HEADER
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
        if len(examples) >= _MAX_EXAMPLES or (len(examples) >= _MIN_EXAMPLES and cells > _CELLS_IN_EXAMPLES):
            break
    return rows, examples


def _is_row_of_units(lower: Row, upper: Row) -> bool:
    """Whether, of two rows above the data, the upper has the names. Otherwise it is a title, or groups the columns."""
    if len(upper.cells) != len(lower.cells) or upper.has_number or not _names_every_column(upper):
        return False
    units = sum(_UNIT.fullmatch(cell) is not None for cell in lower.cells)
    return not _names_every_column(lower) or 2 * units >= lower.filled


def _names_every_column(row: Row) -> bool:
    """Whether the cells are distinct names. The first may be blank, above row names, and so may a right margin."""
    names = list(row.cells)
    while not names[-1]:
        names.pop()
    return all(names[1:]) and len(set(names)) == len(names)


def _without_comment_mark(row: Row, width: int) -> Row:
    """A header without its comment mark. A percent sign before a name, as in "% fat", belongs to it."""
    first = re.sub(r"^[# ]+|^%+$", "", row.cells[0]).strip('"')
    if not first and len(row.cells) > width:  # the mark stood alone
        return Row(row.line, row.cells[1:])
    return Row(row.line, [first, *row.cells[1:]])


class _Extent(NamedTuple):
    """How many cells a row has, and the range of those that are not blank."""

    length: int
    start: int
    stop: int


def read_body(detector: HeaderDetector, stream: Iterable[Row], dialect: Dialect) -> Table:
    """The table of the rows that the `detector` has taken, and of those that are left in the `stream`."""
    skipped = rows_skipped_above(detector)
    buffer = CellBuffer(max(detector.width, len(detector.header_row.cells) if detector.header_row else 0))
    lines, first_line_of = array("I"), dict[_Extent, int]()
    for row in _data_rows(detector, stream, skipped):
        cells = row.cells
        first_line_of.setdefault(_extent(cells), row.line)
        lines.append(row.line)
        buffer.append(cells if len(cells) == buffer.width else (cells + [""] * buffer.width)[: buffer.width])
    if not lines:
        raise line_error(detector.source, detector.rows[-1].line, "there are no rows of data under the header.")

    names, width = _names_and_width(detector, first_line_of)
    margin = min(min(extent.start for extent in first_line_of), width - 1)
    for position, name in enumerate(names[:margin]):
        if name:  # a named column stays, even if it is empty
            margin = min(margin, position)
    columns = range(margin, width)
    require_cell_count(len(lines), len(columns), detector.source)
    table = Table(detector.source, np.empty((len(lines), len(columns))), names[margin:], lines=lines)
    table.notes += layout_notes(detector, skipped, dialect)
    buffer.fill(table, columns, range(len(columns)), dialect.decimal)
    return table


def require_cell_count(height: int, width: int, source: str) -> None:
    require_at_most(f"{source}: the number of cells", height * width, MAX_ARRAY_ENTRIES, "Use a subset.")


def rows_skipped_above(detector: HeaderDetector) -> list[Row]:
    return [
        row
        for row in detector.rows[: detector.start]
        if detector.header_row is None or row.line != detector.header_row.line
    ]


def layout_notes(detector: HeaderDetector, skipped: list[Row], dialect: Dialect) -> list[str]:
    notes = []
    if skipped:
        skipped = sorted(skipped)
        lines, first = numbered("line", [row.line for row in skipped]), " ".join(filter(None, skipped[0].cells))
        notes.append(f"Skipped {lines} as titles, units or comments, from {quoted(first)}.")
    if detector.header_row is None and dialect.header is None:
        notes.append(
            f"No header was found, so line {detector.rows[detector.start].line} is data; see header=True (--header)."
        )
    return notes


def _data_rows(detector: HeaderDetector, stream: Iterable[Row], skipped: list[Row]) -> Iterator[Row]:
    """The rows of data. Comments, and remarks after the last such row, are appended to `skipped`."""
    remarks: list[Row] = []
    for row in chain(detector.rows[detector.start :], stream):
        if detector.is_comment(row):
            skipped.append(row)
        elif detector.is_remark(row):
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


def _names_and_width(detector: HeaderDetector, first_line_of: dict[_Extent, int]) -> tuple[list[str], int]:
    """The names, if any, and the number of columns, which the header and every row must then have.

    `first_line_of` holds each extent that occurs among the rows, with the first line that has it.
    """
    header_cells = [as_written(cell) for cell in detector.header_row.cells] if detector.header_row else []
    names = list(header_cells)
    while names and not names[-1]:
        names.pop()
    used = max(extent.stop for extent in first_line_of)
    width = min(detector.width, max(used, len(names)))
    if header_cells and len(names) == len(header_cells) == width - 1 and _begin_with_row_names(detector):
        names.insert(0, "")  # R's write.table gives the row names no heading
    elif len(header_cells) >= width > len(names):
        names = header_cells[:width]
    if any(extent.length == len(names) for extent in first_line_of):
        width = len(names)
    if detector.header_row and len(names) != width:
        cause = f"the header has {counted(len(names), 'name')}, but the rows have {counted(width, 'cell')}."
        raise line_error(
            detector.source, detector.header_row.line, f"{cause} If it is a title, use header=False (--no-header)."
        )
    for extent, line in first_line_of.items():
        if extent.length < width or extent.stop > width:
            cause = f"this row has {counted(extent.length, 'cell')}, but the table has {width}."
            raise line_error(detector.source, line, cause)
    return names, width


def _begin_with_row_names(detector: HeaderDetector) -> bool:
    """Whether the first cells of the first rows are rising whole numbers, or distinct words."""
    cells = [
        row.cells[0]
        for row in detector.rows[detector.start :]
        if not detector.is_comment(row) and not detector.is_remark(row)
    ]
    if all(map(str.isdecimal, cells)):
        return bool(np.all(np.diff([float(cell) for cell in cells]) > 0))
    return len(set(cells)) == len(cells) and all(map(is_word, cells))


def read_delimited(text: Text, dialect: Dialect) -> Table:
    delimiter = choose_delimiter(text.lines(), dialect.delimiter)
    stream = split_rows(text.lines(), delimiter, text.source)
    detector = HeaderDetector(stream, dialect.header, text.source)
    return _read_with_numpy(text, detector, delimiter, dialect) or read_body(detector, stream, dialect)


def read_nist(text: Text, dialect: Dialect) -> Table:
    """A file of NIST's Statistical Reference Datasets: prose, and then a table with the target first."""
    lines = list(text.lines())
    starts = [position for position, line in enumerate(lines) if line.lstrip().startswith(_NIST_NAMES)]
    if not starts:
        raise line_error(text.source, 1, f"this NIST StRD file has no line that begins with {_NIST_NAMES!r}.")
    start = starts[-1]
    blanked = "\n" * start + "\n".join(lines[start:]).replace(_NIST_NAMES, "", 1)  # which keeps the line numbers
    table = read_delimited(Text(text.source, blanked.encode(), ()), dialect)
    table.target = 0
    table.notes.insert(0, f"Skipped the NIST StRD description on lines 1 to {start}.")
    return table


def _read_with_numpy(text: Text, detector: HeaderDetector, delimiter: str, dialect: Dialect) -> Table | None:
    """The table by NumPy's much faster reader, if every line under the header is a full row of plain numbers."""
    names = detector.header_row.cells if detector.header_row else []
    if dialect.decimal == "," or detector.start == len(detector.rows) or len(names) not in (0, detector.width):
        return None
    first = detector.rows[detector.start].line
    last = text.content.count(b"\n") + (0 if text.content.endswith(b"\n") else 1)
    lines = range(first, last + 1)
    require_cell_count(len(lines), detector.width, text.source)
    body: Iterator[str] = islice(text.lines(), first - 1, None)
    try:
        values = np.loadtxt(body, delimiter=None if delimiter == SPACES else delimiter, comments=None, ndmin=2)
    except (TypeError, ValueError):
        return None
    if values.shape != (len(lines), detector.width):  # it skipped blank lines, so the line numbers would be wrong
        return None
    return Table(
        text.source, values, names, lines=lines, notes=layout_notes(detector, rows_skipped_above(detector), dialect)
    )
