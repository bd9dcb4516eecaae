"""Convert a user's arrays and frames to plain float64 data, honouring masks and aligning labels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.errors import InputError, warn
from discretizations.core.jax_setup import is_sparse
from discretizations.core.layout import finite_array
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, MAX_VARIABLES, require_at_most
from nsa_ode.problems.matrices import DENSE_HESSIAN, Matrix

_SMALL = 2**16  # up to this many entries, dense products are faster at any density
_FAIRLY_FULL = 1 / 8  # from this density on, dense products of a narrow matrix are faster
_MAX_FILLED = 2**23  # the most entries (64 MB) that are made dense for that reason


class _CheckedData(NamedTuple):
    A: Matrix
    target: Any  # one entry for each row, which may be a label of any type
    notes: tuple[str, ...]


def require_few_variables(x0: object) -> None:
    """Enforce the limit on the number of variables from the shape alone, before anything is copied."""
    require_at_most("The number of variables", math.prod(getattr(x0, "shape", ())), MAX_VARIABLES, "Use fewer.")


def _require_room(A: Any, name: str) -> None:
    shape: tuple[int, ...] = getattr(A, "shape", ())
    if len(shape) == 2:
        require_at_most(f"The width of {name}", shape[1], MAX_VARIABLES, "Use fewer features.")
        entries = max(A.nnz, shape[0]) if is_sparse(A) else math.prod(shape)
        require_at_most(f"The count of entries in {name}", entries, MAX_ARRAY_ENTRIES, "Use fewer rows.")


def checked_matrix(A: Any, name: str) -> Matrix:
    """A float64 copy. A sparse matrix stays sparse, unless dense storage is no larger or clearly faster."""
    _require_room(A, name)
    if is_sparse(A):
        from scipy.sparse import csr_array

        finite_array(A.tocsr().data, name)
        A = csr_array(A, dtype=float, copy=True)
        A.sum_duplicates()
        entries = math.prod(A.shape)
        is_faster = min(A.shape) <= DENSE_HESSIAN and entries <= min(A.nnz / _FAIRLY_FULL, _MAX_FILLED)
        if is_faster or entries <= max(_SMALL, 2 * A.nnz):
            A = A.toarray(order="F")
    else:
        A = finite_array(A, name).copy(order="F")  # `DataMatrix` stores the transpose without another copy
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"{name} must be a matrix with rows and columns, but its shape is {A.shape}.")
    _require_room(A, name)
    return A


def checked_vector(b: Any, name: str, rows: int) -> Array:
    vector = finite_array(b, name)
    if vector.size != rows or vector.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {vector.shape}, but needs one entry for each of the {rows} rows.")
    return vector.flatten()


def is_labelled(value: object) -> bool:
    """Whether it is a frame or a series of pandas, which is not imported to find out."""
    return hasattr(value, "reindex") and hasattr(value, "iloc")


def aligned(value: Any, labels: Any, name: str, axis: int = 0) -> tuple[Any, tuple[str, ...]]:
    """A frame or a series in the order of `labels` along one axis, and a note if that changed anything."""
    if not is_labelled(value) or value.axes[axis].equals(labels):
        return value, ()
    own = value.axes[axis]
    if own.is_unique and labels.isin(own).all():
        return value.reindex(labels, axis=axis), (f"The entries of {name} were matched by label, not by position.",)
    return value, (warn(f"The labels of {name} do not match those of the matrix, so it is taken by position."),)


def checked_data(A: Any, target: Any, name: str) -> _CheckedData:
    """The rows of A with their targets, less any row that has a masked entry."""
    _require_room(A, "A")
    target, notes = aligned(target, A.index, name) if is_labelled(A) else (target, ())
    is_masked = _masked_rows(A, target, name)
    if is_masked is not None:
        A = A.tocsr()[~is_masked] if is_sparse(A) else np.asarray(A)[~is_masked]
        target = np.asarray(target).ravel()[~is_masked]
        notes += (f"Left out the rows that have a masked entry: {is_masked.sum():,} of {is_masked.size:,}.",)
    return _CheckedData(checked_matrix(A, "A"), target, notes)


def _masked_rows(A: Any, target: Any, name: str) -> np.ndarray | None:
    if not (_has_mask(A) or _has_mask(target)) or len(np.shape(A)) != 2:
        return None
    rows = np.shape(A)[0]
    if np.size(target) != rows:
        raise InputError(f"{name} has shape {np.shape(target)}, but needs one entry for each of the {rows} rows.")
    is_masked = np.zeros(rows, dtype=bool)
    for masked in filter(_has_mask, (A, target)):
        is_masked |= masked.mask.reshape(rows, -1).any(axis=1)
    if is_masked.all():
        raise InputError("Every row has a masked entry. Fill them, or leave out the columns that have most.")
    return is_masked


def _has_mask(value: object) -> bool:
    return isinstance(value, np.ndarray) and bool(np.any(getattr(value, "mask", False)))


def checked_indices(free: Any) -> tuple[int, ...]:
    indices = np.ravel(free)
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"free must list the indices of variables, such as [-1] for the last, not {free!r}.")
    return tuple(map(int, indices))


def weights_without(weight: float, free: Sequence[int], n: int) -> Scalar:
    """One weight for all n variables, or a vector of them that is 0 at the indices in `free`."""
    indices = checked_indices(free)
    if outside := [index for index in indices if not -n <= index < n]:
        raise InputError(f"free lists the index {outside[0]}, but the problem has {n} variables.")
    if not indices:
        return weight
    is_penalised = np.ones(n)
    is_penalised[list(indices)] = 0.0
    return weight * is_penalised
