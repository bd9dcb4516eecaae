"""CSV and its kin, and NIST's reference files."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from nsa_ode.io.tabular.body import layout_notes, read_body, require_room, rows_skipped_above
from nsa_ode.io.tabular.heading import Top
from nsa_ode.io.tabular.rows import SPACES, choose_delimiter, split
from nsa_ode.io.tabular.table import Dialect, Table
from nsa_ode.io.tabular.text import Text
from nsa_ode.io.tabular.wording import line_error

_NIST_NAMES = "Data:"  # the last line that begins so names the columns


def read_delimited(text: Text, dialect: Dialect) -> Table:
    delimiter = choose_delimiter(text.lines(), dialect.delimiter)
    stream = split(text.lines(), delimiter, text.source)
    top = Top(stream, dialect.header, text.source)
    return _read_plain(text, top, delimiter, dialect) or read_body(top, stream, dialect)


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


def _read_plain(text: Text, top: Top, delimiter: str, dialect: Dialect) -> Table | None:
    """The table by NumPy's much faster reader, if every line under the header is a full row of plain numbers."""
    names = top.heading.cells if top.heading else []
    if dialect.decimal == "," or top.start == len(top.rows) or len(names) not in (0, top.width):
        return None
    first = top.rows[top.start].line
    last = text.content.count(b"\n") + (0 if text.content.endswith(b"\n") else 1)
    lines = range(first, last + 1)
    require_room(len(lines), top.width, text.source)
    body: Iterator[str] = islice(text.lines(), first - 1, None)
    try:
        values = np.loadtxt(body, delimiter=None if delimiter == SPACES else delimiter, comments=None, ndmin=2)
    except (TypeError, ValueError):
        return None
    if values.shape != (len(lines), top.width):  # it has passed over blank lines, whose numbers would be lost
        return None
    return Table(text.source, values, names, lines=lines, notes=layout_notes(top, rows_skipped_above(top), dialect))
