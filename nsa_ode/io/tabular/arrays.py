"""Arrays from NumPy and MATLAB. The size that a header claims is checked before any memory is taken."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse, load_npz

from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, MAX_VARIABLES
from nsa_ode.io.tabular.messages import shorten
from nsa_ode.io.tabular.source import READ_ERRORS, members
from nsa_ode.io.tabular.table import Matrix, Table

NPY_MAGIC = b"\x93NUMPY"
MATLAB_MAGIC = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")

# A variable of MATLAB 4 begins with its type, rows, columns, whether it is complex, and the length of its name.
_MATLAB4_HEADER = "5i"
_MATLAB4_ITEM_BYTES = (8, 4, 4, 2, 2, 1)  # by the tens digit of the type

_MATRIX_NAMES = ("a", "x", "q", "data", "features", "arr_0")
_TARGET_NAMES = ("b", "y", "target", "labels", "arr_1")
_SPARSE_PARTS = {"format", "shape", "data"}  # which scipy.sparse.save_npz always writes


def read_npy(data: bytes, source: str) -> Table:
    with reading(source, "NumPy"):
        return Table(source, to_real(_array(data, source), source))


def read_npz(data: bytes, source: str) -> Table:
    with reading(source, "NumPy"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name.removesuffix(".npy") for name in members(data)]

        def load(name: str) -> NDArray[Any]:
            return _array(archive.read(f"{name}.npy"), source)

        if not _SPARSE_PARTS.issubset(names):
            return _matrix_and_target(names, load, source)
        parts = {name: load(name) for name in names}
        require_size(parts["shape"].tolist(), parts["data"].size, source)
        return Table(source, to_real(load_npz(io.BytesIO(data)), source))


def is_matlab(data: bytes) -> bool:
    """Version 4 has no signature, so it is known by the header of its first variable."""
    return data.startswith(MATLAB_MAGIC) or _matlab4_variable_end(data, 0) is not None


def _matlab4_variable_end(data: bytes, start: int) -> int | None:
    """Where the variable at `start` claims to end, or None if no header stands there."""
    name_start = start + struct.calcsize(_MATLAB4_HEADER)
    if name_start > len(data):
        return None
    for thousands, byte_order in enumerate("<>"):
        kind, rows, columns, is_complex, name_length = struct.unpack_from(byte_order + _MATLAB4_HEADER, data, start)
        precision, layout = divmod(kind - 1000 * thousands, 10)  # the layouts are dense, text and sparse
        if precision in range(len(_MATLAB4_ITEM_BYTES)) and layout <= 2 and is_complex in (0, 1):
            if min(rows, columns) < 0 or name_length < 2:
                return None
            return int(name_start + name_length + rows * columns * (1 + is_complex) * _MATLAB4_ITEM_BYTES[precision])
    return None


def _require_intact_matlab4(data: bytes, source: str) -> None:
    """SciPy follows the sizes in the headers without checking them, and a negative one would make it loop for ever."""
    position: int | None = 0
    while position is not None and position < len(data):
        position = _matlab4_variable_end(data, position)
    if position != len(data):
        raise InputError(f"{source} begins as a MATLAB 4 file, but is damaged or cut short.")


def read_matlab(data: bytes, source: str) -> Table:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    if data.startswith(MATLAB_MAGIC[1]):
        raise InputError(f"{source} is a MATLAB 7.3 file. Save it again with save(name, '-v7').")
    if not data.startswith(MATLAB_MAGIC):
        _require_intact_matlab4(data, source)
    with reading(source, "MATLAB", MatReadError, zlib.error, IndexError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that cannot be read, which are then not numbers either
        for _, shape, kind in whosmat(io.BytesIO(data)):
            require_size(shape, 0 if kind == "sparse" else math.prod(shape), source)
        content: dict[str, Any] = dict(loadmat(io.BytesIO(data), spmatrix=False))
        arrays = {name: value for name, value in content.items() if not name.startswith("__")}
        if len(arrays) == 1:
            (only,) = arrays.values()
            if only.dtype.names and only.size == 1:  # a struct, as the SuiteSparse collection has them
                arrays = {name: only[name].item() for name in only.dtype.names}
        return _matrix_and_target(list(arrays), lambda name: _from_cell_array(arrays[name]), source)


def _from_cell_array(value: Any) -> Any:
    """A MATLAB cell array of labels as a plain array. Any other value is returned as it is."""
    if issparse(value) or value.dtype != object:
        return value
    return np.array([cell.item() if np.size(cell) == 1 else None for cell in value.flat]).reshape(value.shape)


def _matrix_and_target(names: list[str], load: Callable[[str], Any], source: str) -> Table:
    """The only array of a file, or else those with the usual names, such as A and b."""
    if len(names) == 1:
        return Table(source, to_real(load(names[0]), source))
    matrices = [name for name in names if name.casefold() in _MATRIX_NAMES]
    targets = [name for name in names if name.casefold() in _TARGET_NAMES]
    if len(matrices) > 1 and "x" in matrices:
        matrices.remove("x")  # beside A, it is the solution
    if len(matrices) != 1 or len(targets) > 1:
        raise InputError(
            f"{source} holds the arrays {shorten(names) or 'of no name'}. "
            "Save one matrix, as A or X, and at most one target, as b or y."
        )
    table = Table(source, to_real(load(matrices[0]), source))
    if targets:
        labels = load(targets[0])
        table.labels = labels.toarray() if issparse(labels) else labels
    if len(chosen := matrices + targets) < len(names):
        table.notes.append(f"Of the arrays {shorten(names)}, only {' and '.join(chosen)} were read.")
    return table


@contextmanager
def reading(source: str, kind: str, *more: type[Exception]) -> Iterator[None]:
    """Turns what a library raises on a damaged file, and any `more` errors, into an InputError."""
    damaged: tuple[type[Exception], ...] = (
        *READ_ERRORS,
        *more,
        KeyError,
        TypeError,
        OverflowError,
        SyntaxError,
        TokenError,
    )
    try:
        yield
    except InputError:
        raise
    except damaged as error:
        raise InputError(f"{source} is not a valid {kind} file: {str(error).rstrip('.')}.") from None


def _array(data: bytes, source: str) -> NDArray[Any]:
    stream = io.BytesIO(data)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{source} holds pickled objects, which are never loaded. Save arrays of numbers.")
    require_size((), math.prod(shape), source)
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise InputError(f"{source} announces an array of shape {shape}, but the file is cut short.")
    array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
    return array


def require_size(shape: Sequence[int], entries: int, source: str) -> None:
    sizes = [("rows or columns", max(shape, default=0), MAX_VARIABLES), ("entries", entries, MAX_ARRAY_ENTRIES)]
    for what, size, limit in sizes:
        if size > limit:  # compared as integers: a claim may be too large for a float
            raise InputError(f"{source}: the header claims {size:,} {what}, above the limit of {limit:,}.")


def to_real(matrix: Any, source: str) -> Matrix:
    """An array or a sparse matrix from a library, in float64."""
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{source} holds values of type {matrix.dtype}, where real numbers are needed.")
    if not issparse(matrix):
        return np.asarray(matrix, dtype=np.float64)
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy's compiled code trusts the indices
    return csr_array(matrix, dtype=np.float64)
