"""LIBSVM and SVMlight text: a label, then index:value pairs.

scikit-learn's reader takes longer to import than most files take to read, and its errors name no line.
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from scipy.sparse import csr_array

from discretizations.core.parameters import MAX_VARIABLES, require_at_most
from nsa_ode.io.tabular.cells import to_column, to_number
from nsa_ode.io.tabular.messages import line_error, quoted
from nsa_ode.io.tabular.source import Text
from nsa_ode.io.tabular.table import Table

_PAIR = re.compile(r"(?:qid|-?\d+):(?:[-+−]?[\d.][-+\d.eE]*|nan|inf)", re.IGNORECASE)
_PLAIN_PAIRS = re.compile(r"(?:\d++:[-+\d.eE]++(?:\s++|$))*+")
_DATE_AND_TIME = re.compile(r"\d[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:\d\d")  # its 12:30 looks like a pair
_QUERY = re.compile(r"qid:\S+\s*")

# The format is detected from the first fields of the first rows, which are enough to outvote a few faulty fields.
_SAMPLE_ROWS = 50
_SAMPLE_FIELDS = 20
_LINES_SEARCHED = 1000  # for those rows, among comments and rows that hold only a label


def is_libsvm(text: Text) -> bool:
    """Whether most of what follows the labels on the first lines is index:value pairs."""
    lines = (_DATE_AND_TIME.sub(" date", line.partition("#")[0]) for line in islice(text.lines(), _LINES_SEARCHED))
    rows = (line.split(maxsplit=_SAMPLE_FIELDS)[1:_SAMPLE_FIELDS] for line in lines)
    fields = [field for row in islice(filter(None, rows), _SAMPLE_ROWS) for field in row]
    return 2 * sum(_PAIR.fullmatch(field) is not None for field in fields) > len(fields)


def read_libsvm(text: Text) -> Table:
    labels, lines, ends, pairs = [], array("I"), array("i", [0]), array("d")
    has_queries = False
    for line, content in enumerate(text.lines(), 1):
        if not (fields := content.partition("#")[0].split(None, 1)):
            continue
        label, rest = fields[0], "".join(fields[1:])
        if "," in label or ":" in label:
            found = f"several labels, {quoted(label)}" if "," in label else "no label"
            cause = f"this row has {found}, as in a multilabel file. Each row needs exactly one."
            raise line_error(text.source, line, cause)
        if query := _QUERY.match(rest):
            rest, has_queries = rest[query.end() :], True
        pairs.extend(_numbers(rest, text.source, line))
        labels.append(label)
        lines.append(line)
        ends.append(len(pairs) // 2)
    table = _sparse_table(pairs, ends, lines, text.source)
    table.labels = to_column(labels)
    if has_queries:
        table.notes.append("The qid fields were left out.")
    return table


def _sparse_table(pairs: Sequence[float], ends: Sequence[int], lines: Sequence[int], source: str) -> Table:
    """The matrix of all the pairs, of which row i has those from ends[i] up to ends[i + 1]."""
    indices, values = np.asarray(pairs).reshape(-1, 2).T
    if not indices.size:
        raise line_error(source, lines[0], "no row has an index:value pair.")
    line = lines[int(np.searchsorted(ends, indices.argmax(), side="right")) - 1]
    require_at_most(f"{source}, line {line}: the index", indices.max(), MAX_VARIABLES, "Renumber the features.")
    first = min(int(indices.min()), 1)
    shape = (len(lines), int(indices.max()) + 1 - first)
    matrix = csr_array((values.copy(), indices.astype(np.int32) - first, np.array(ends)), shape)
    matrix.sum_duplicates()
    if matrix.nnz < indices.size:
        row = int(np.flatnonzero(matrix.indptr != ends)[0]) - 1
        raise line_error(source, lines[row], "an index occurs twice in this row.")
    table = Table(source, matrix, lines=lines)
    if first == 0:
        table.notes.append("The file has an index 0, so its indices were counted from 0.")
    return table


def _numbers(pairs: str, source: str, line: int) -> list[float]:
    """Index, value, index, value, ..."""
    if _PLAIN_PAIRS.fullmatch(pairs):
        with suppress(ValueError):  # the slow way below names the faulty pair
            return list(map(float, pairs.replace(":", " ").split()))
    numbers = []
    for pair in pairs.split():
        index, _, written = pair.partition(":")
        value = to_number(written) if written and "," not in written else None
        if not index.isdecimal() or value is None:
            raise line_error(source, line, f"{quoted(pair)} is not an index:value pair such as 3:0.5.")
        numbers += [float(index), value]
    return numbers
