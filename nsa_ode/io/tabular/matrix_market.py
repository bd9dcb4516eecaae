"""Matrix Market files, through SciPy, with checks for errors that its reader would miss."""

from __future__ import annotations

import io
import re
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.arrays import reading, require_size, to_real
from nsa_ode.io.tabular.messages import counted, line_error, quoted
from nsa_ode.io.tabular.source import Text
from nsa_ode.io.tabular.table import Matrix, Table

_HEAD = re.compile(r"\s*(%.*)\n(?:\s*%.*\n)*\s*(\d{1,30}(?:[ \t]+\d{1,30}){1,2})[ \t]*\n")  # banner, comments, sizes
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
_POSITION = r"\d+[ \t]+\d+"


class _Header(NamedTuple):
    banner: list[str]  # such as matrix, coordinate, real, symmetric
    sizes: list[int]  # rows, columns and, in the coordinate format, entries
    line: int  # that of the sizes
    end: int  # where in the text the entries begin

    @property
    def is_coordinate(self) -> bool:
        return len(self.sizes) == 3

    @property
    def mirror_sign(self) -> int:
        """What an entry is multiplied by across the diagonal, or 0 if the matrix has no symmetry."""
        if "general" in self.banner:
            return 0
        return -1 if "skew-symmetric" in self.banner else 1

    @property
    def entries(self) -> int:
        if self.is_coordinate:
            return self.sizes[2]
        rows, columns = self.sizes
        return rows * (rows + self.mirror_sign) // 2 if self.mirror_sign else rows * columns


def read_matrix_market(text: Text) -> Table:
    from scipy.io import mmread

    source, content = text.source, text.content.decode() + "\n"
    header = _read_header(content, source)
    body = _checked_body(content, header, source)
    # Integers are read as reals, which cannot overflow. A list of entries is read as it stands, and mirrored here.
    banner = " ".join(header.banner).replace("integer", "real")
    if header.is_coordinate:
        banner = re.sub("(skew-)?symmetric|hermitian", "general", banner)
    comments = "%\n" * (header.line - 2)  # so that SciPy's errors name the right line
    clean = f"%%MatrixMarket {banner}\n{comments}{' '.join(map(str, header.sizes))}\n{body}"
    with reading(source, "Matrix Market"):
        matrix: Any = mmread(io.BytesIO(clean.encode()), spmatrix=False)
    table = Table(source, to_real(matrix, source))
    if header.is_coordinate:
        if repeated := matrix.nnz - csr_array(matrix).nnz:
            table.notes.append(f"The file repeats {counted(repeated, 'position')}, whose entries were added up.")
        if header.mirror_sign:
            table.values = _mirrored(table, header.mirror_sign)
    return table


def _read_header(content: str, source: str) -> _Header:
    head = _HEAD.match(content)
    if head is None:
        raise line_error(source, 1, "the Matrix Market banner is not followed by a line of sizes.")
    sizes = [int(size) for size in head[2].split()]
    header = _Header(head[1].lower().split()[1:], sizes, head[0].count("\n"), head.end())
    if "complex" in header.banner:
        raise line_error(source, 1, "the matrix is complex, and only real data can be used.")
    require_size(sizes[:2], sizes[2] if header.is_coordinate else sizes[0] * sizes[1], f"{source}, line {header.line}")
    if 0 in sizes[:2]:
        raise line_error(source, header.line, "the matrix is empty.")
    if header.mirror_sign and sizes[0] != sizes[1]:
        raise line_error(source, header.line, "the banner declares a symmetry, but the matrix is not square.")
    return header


def _checked_body(content: str, header: _Header, source: str) -> str:
    """The entries, validated and normalised for SciPy, which would silently read 1,5 or 1D3 as 1."""
    body = content[header.end :].lower().replace("d", "e")
    if "pattern" in header.banner:
        entry = _POSITION
    else:
        entry = rf"{_POSITION}[ \t]+{_NUMBER}" if header.is_coordinate else _NUMBER
    if fault := re.search(rf"^(?![ \t]*(?:{entry})?[ \t]*$).+", body, re.MULTILINE):
        line = header.line + body.count("\n", 0, fault.start()) + 1
        raise line_error(source, line, quoted(content.split("\n")[line - 1]) + " is not a Matrix Market entry.")
    found = body.count("\n") - len(re.findall(r"^[ \t]*\n", body, re.MULTILINE))
    if found != header.entries:
        cause = "is cut short" if found < header.entries else "has too many"
        raise line_error(
            source, header.line, f"{header.entries:,} entries are announced, but the file {cause}: {found:,}."
        )
    return body.replace("+", "")


def _mirrored(table: Table, sign: int) -> Matrix:
    """The whole matrix from one triangle. Some programs list both, and adding their mirror images would double them."""
    listed = coo_array(table.values)
    rows, columns = (indices.astype(np.int64) for indices in listed.coords)
    off_diagonal = rows != columns
    rows, columns = np.append(rows, columns[off_diagonal]), np.append(columns, rows[off_diagonal])
    values = np.append(listed.data, sign * listed.data[off_diagonal])
    _, first, inverse = np.unique(rows * table.width + columns, return_index=True, return_inverse=True)
    if (clashes := np.flatnonzero((values != values[first][inverse]) & ~np.isnan(values))).size:
        i, j = rows[clashes[0]] + 1, columns[clashes[0]] + 1
        raise InputError(
            f"{table.source} declares a symmetry, but its entries ({i}, {j}) and ({j}, {i}) do not agree. "
            "List one triangle, or change the banner to general."
        )
    if first.size < values.size:
        table.notes.append("The symmetric matrix lists entries in both triangles, and each was counted once.")
    return csr_array((values[first], (rows[first], columns[first])), shape=(table.height, table.width))
