"""Data matrices as operators, dense or sparse, and the spectra of constant Hessians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, column
from discretizations.core.errors import InputError
from discretizations.core.layout import finite_array
from discretizations.core.limits import MAX_VARIABLES, require_at_most
from discretizations.core.tracing import is_sparse

DENSE_HESSIAN = 300  # up to this many variables, a formed Hessian is cheaper than iterating
MAX_SPECTRUM = 3000


def checked_matrix(A: Any, name: str) -> Any:
    """A float64 copy. A sparse matrix stays sparse, unless it is so small or full that dense is no larger."""
    if is_sparse(A):
        from scipy.sparse import csr_array

        finite_array(A.tocsr().data, name)
        A = csr_array(A, dtype=float, copy=True)
        if np.prod(A.shape, dtype=float) <= max(2**16, 2 * A.nnz):
            A = A.toarray()
    else:
        A = finite_array(A, name).copy()
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"{name} must be a matrix with rows and columns, but its shape is {A.shape}.")
    require_at_most(f"The width of {name}", A.shape[1], MAX_VARIABLES, "Use fewer features.")
    return A


def checked_vector(b: Any, name: str, rows: int) -> np.ndarray:
    b = finite_array(b, name)
    if b.size != rows or b.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {b.shape}, but needs one entry for each of the {rows} rows.")
    return b.flatten()


def dense(A: Any) -> np.ndarray:
    return A.toarray() if is_sparse(A) else A


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix, stored as its transpose, with which both products are fastest for tall data."""

    transpose: Array
    rows: Array | None  # a sparse matrix is kept both ways

    @classmethod
    def of(cls, A: Any) -> "Operator":
        return cls(A.T.tocsr(), A.tocsr()) if is_sparse(A) else cls(np.ascontiguousarray(A.T), None)

    @property
    def matrix(self) -> Array:
        return self.transpose.T if self.rows is None else self.rows

    @property
    def width(self) -> int:
        return max(self.transpose.shape)

    @property
    def cost(self) -> int:
        return int(self.transpose.size * (1 if self.rows is None else 5))

    def times(self, x: Array) -> Array:
        if self.rows is not None:
            return self.rows @ x
        return x.dot(self.transpose) if x.ndim == 1 else self.transpose.T @ x  # on small data dot beats @ twofold

    def back(self, r: Array) -> Array:
        """Aᵀr."""
        return self.transpose.dot(r) if self.rows is None else self.transpose @ r

    def scaled_rows(self, factors: Array) -> "Operator":
        return Operator.of(self.matrix * factors[:, None])

    def squared_norm(self) -> float:
        n, m = self.transpose.shape
        if min(m, n) <= DENSE_HESSIAN:
            gram = self.transpose @ self.matrix if n <= m else self.matrix @ self.transpose
            return float(np.linalg.eigvalsh(dense(gram))[-1])
        return extreme_eigenvalue(lambda v: self.back(self.times(v)), n)


def extreme_eigenvalue(apply: Callable[[Array], Array], n: int, tolerance: float = 1e-12) -> float:
    """The eigenvalue of largest size of a symmetric operator."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal(n)
    if not np.any(apply(start)):
        return 0.0
    operator = LinearOperator((n, n), matvec=lambda v: apply(v.ravel()), dtype=float)
    return float(eigsh(operator, k=1, v0=start, tol=tolerance, return_eigenvectors=False)[0])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A constant Hessian by its eigenvectors. Directions that they do not span have the eigenvalue `rest`."""

    values: Array
    vectors: Array
    rest: float = 0.0

    @property
    def is_thin(self) -> bool:
        return bool(self.vectors.shape[1] < self.vectors.shape[0])

    def apply(self, function: Callable[[Array], Array], v: Array) -> Array:
        """function(Hessian) times v."""
        parts = self.vectors.T @ v
        spanned = self.vectors @ (function(column(self.values, parts)) * parts)
        return spanned + function(self.rest) * (v - self.vectors @ parts) if self.is_thin else spanned

    def prox(self, v: Array, step: Scalar) -> Array:
        return self.apply(lambda value: 1 / (1 + step * value), v)

    def solve(self, v: Array) -> Array:
        """The pseudo-inverse times v."""
        return self.apply(lambda value: (value > 0) / np.where(value > 0, value, 1.0), v)

    @property
    def smallest(self) -> float:
        return float(self.rest if self.is_thin else self.values.min())


def without_rounding(values: Array, n: int) -> Array:
    """Eigenvalues or singular values, with those that rounding alone could explain set to zero."""
    return np.where(abs(values) <= 4 * np.sqrt(n) * EPS * abs(values).max(), 0.0, values)
