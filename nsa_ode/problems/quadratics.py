"""Losses with a constant Hessian: closed forms for the proximal step and the minimiser."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, column, dot, norm, squared
from discretizations.core.errors import InputError
from discretizations.core.tracing import is_sparse
from nsa_ode.problems.linear import MAX_SPECTRUM, Operator, Spectrum, dense, extreme_eigenvalue, without_rounding
from nsa_ode.problems.loss import Loss, Minimum, no_minimiser, with_ridge


@dataclass(frozen=True, eq=False)
class _ConstantHessian(Loss):
    A: Operator
    b: Array
    spectrum: Spectrum | None  # None if the problem is too large for one

    quadratic = True

    def size(self, n: int) -> tuple[int, int]:
        return self.A.width, 2 * self.A.cost

    def pull(self) -> Array:
        """−∇f(0)."""
        raise NotImplementedError

    def prox(self, v: Array, step: Scalar, noise: Scalar) -> Array:
        if self.spectrum is None:
            return super().prox(v, step, noise)
        return self.spectrum.prox(v + step * self.pull(), step)

    def smoothness(self) -> float:
        if self.spectrum is None:
            return extreme_eigenvalue(lambda v: self.hvp(v, v), self.A.transpose.shape[0])
        return float(self.spectrum.values.max())

    def modulus(self) -> float | None:
        return None if self.spectrum is None else self.spectrum.smallest

    def minimum(self, x0: Array) -> Minimum | None:
        if self.spectrum is None:
            return None
        x = x0 if self.spectrum.smallest == 0 else 0 * x0
        for _ in range(3):  # the later rounds refine the first
            x = x - self.spectrum.solve(self.grad(x))
        if norm(self.grad(x)) > 1e4 * EPS * (self.smoothness() * (norm(x) + norm(x0)) + norm(self.pull())):
            return no_minimiser("f falls without bound along a direction in which the Hessian is zero")
        return Minimum(x, float(self.value(x)), "exact")


@dataclass(frozen=True, eq=False)
class Quadratic(_ConstantHessian):
    """½xᵀAx − bᵀx + c."""

    c: float = 0.0

    @classmethod
    def of(cls, Q: Any, b: Array, c: float = 0.0) -> "Quadratic":
        n = Q.shape[0]
        if Q.shape != (n, n):
            raise InputError(f"Q must be square, but its shape is {Q.shape}. For data, use least squares.")
        if (skew := abs(Q - Q.T).max()) > 1e-12 * abs(Q).max():
            raise InputError(f"Q is not symmetric: it differs from its transpose by {skew:.3g}. Use (Q + Qᵀ)/2.")
        Q, spectrum = (Q + Q.T) / 2, None
        if n <= (1000 if is_sparse(Q) else MAX_SPECTRUM):
            values, vectors = np.linalg.eigh(dense(Q))
            lowest, highest = values[0], values[-1]
            spectrum = Spectrum(np.maximum(without_rounding(values, n), 0), vectors)
        else:
            highest = abs(extreme_eigenvalue(lambda v: Q @ v, n, 1e-3))
            lowest = min(highest + extreme_eigenvalue(lambda v: Q @ v - highest * v, n, 1e-4), Q.diagonal().min())
        if lowest < -1e-13 * abs(highest):
            raise InputError(
                f"Q is not positive semidefinite: it has an eigenvalue of {lowest:.3g} or less. "
                "For a nonconvex f, use nsa_ode.Problem(f, x0)."
            )
        return cls(Operator.of(Q), b, spectrum, c)

    def value(self, x: Array) -> Scalar:
        return dot(x, self.A.back(x) / 2 - column(self.b, x)) + self.c

    def grad(self, x: Array) -> Array:
        return self.A.back(x) - column(self.b, x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.A.back(v)

    def pull(self) -> Array:
        return self.b

    def minimum(self, x0: Array) -> Minimum | None:
        found = super().minimum(x0)
        cancelled = found and found.value and abs(found.value) <= 4 * EPS * abs(self.c)  # as a sum of squares does
        return replace(found, value=0.0) if found and cancelled else found

    def excess(self, x_star: Array, x0: Array) -> "Quadratic":
        return replace(self, b=0 * self.b, c=0.0)


@dataclass(frozen=True, eq=False)
class LeastSquares(_ConstantHessian):
    """½|Ax − b|² + l2·|x|². `factor` is a matrix with A's Gram matrix and no more rows than columns."""

    l2: float
    factor: Operator

    @classmethod
    def of(cls, A: Any, b: Array, l2: float) -> "LeastSquares":
        (m, n), operator = A.shape, Operator.of(A)
        fits = m * n * min(m, n) <= 1e10 and (m >= n or m * n <= 4e6 or not is_sparse(A))
        if not fits:
            return cls(operator, b, None, l2, operator)
        factor = _triangular_factor(A) if m > n else dense(A)
        _, singular, rows = np.linalg.svd(factor, full_matrices=False)
        spectrum = Spectrum(without_rounding(singular, max(m, n)) ** 2 + 2 * l2, rows.T.copy(), 2 * l2)
        return cls(operator, b, spectrum, l2, Operator.of(factor) if m > n and n * n < A.size else operator)

    def value(self, x: Array) -> Scalar:
        return squared(self.A.times(x) - column(self.b, x)) / 2 + self.l2 * squared(x)

    def grad(self, x: Array) -> Array:
        return with_ridge(self.A.back(self.A.times(x) - column(self.b, x)), self.l2, x)

    def hvp(self, x: Array, v: Array) -> Array:
        return with_ridge(self.factor.back(self.factor.times(v)), self.l2, v)

    def pull(self) -> Array:
        return self.A.back(self.b)

    def modulus(self) -> float:
        return super().modulus() or 2 * self.l2

    def excess(self, x_star: Array, x0: Array) -> "LeastSquares":
        return replace(self, A=self.factor, b=np.zeros(self.factor.transpose.shape[1]))

    def minimum(self, x0: Array) -> Minimum | None:
        """If ill-conditioned, by an SVD with the columns scaled alike: a unit of measure is no loss of rank."""
        (m, n), A = self.A.matrix.shape, self.A.matrix
        if self.spectrum is None or (self.l2 and m < n) or self.smoothness() < 1e8 * self.spectrum.smallest:
            return super().minimum(x0)
        factor = dense(self.factor.matrix) if self.factor.matrix.shape[0] <= n else _triangular_factor(A)
        if self.l2:
            factor = np.vstack([factor, np.sqrt(2 * self.l2) * np.eye(n)])
        lengths = np.where(factor.any(axis=0), norm(factor), 1.0)
        _, singular, rows = np.linalg.svd(factor / lengths, full_matrices=False)
        rank = np.count_nonzero(without_rounding(singular, max(m, n)))
        singular, rows = singular[:rank], rows[:rank]
        wide = A.astype(np.longdouble) if A.size <= 1e6 else A  # refinement needs a finer residual
        x = np.zeros(n, dtype=wide.dtype)
        for _ in range(8):
            slope = wide.T @ (wide @ x - self.b) + 2 * self.l2 * x
            move = rows.T @ (rows @ (slope / lengths) / singular**2) / lengths
            x = x - move
        value = float(squared(wide @ x - self.b) / 2 + self.l2 * squared(x))
        x = x.astype(float)
        if rank < n:
            basis = np.linalg.qr((rows * lengths).T)[0]
            x = x0 + basis @ (basis.T @ (x - x0))
        condition = singular[0] / singular[-1] if rank else 1.0
        warning = (
            f"The data are ill-conditioned (condition number {condition:.0e} with scaled columns), so x⋆ and f⋆ "
            f"have about {max(-np.log10(condition * EPS), 0):.0f} correct digits. Centre the features or add l2."
        )
        return Minimum(x, value, "exact", warning if condition > 1e7 else None)


def _triangular_factor(A: Any) -> np.ndarray:
    """R of A = QR, by blocks of rows so that a sparse A is never dense as a whole."""
    R: Array = np.empty((0, A.shape[1]))
    block = max(4 * A.shape[1], 2**20 // A.shape[1])
    for start in range(0, A.shape[0], block):
        R = np.linalg.qr(np.vstack([R, dense(A[start : start + block])]), mode="r")
    return R


@dataclass(frozen=True, eq=False)
class ObservedSquares(Loss):
    """The squared distance to `target` over the entries where `mask` is 1."""

    mask: Array
    target: Array

    quadratic = True

    def value(self, x: Array) -> Scalar:
        return squared(self.grad(x)) / 4

    def grad(self, x: Array) -> Array:
        return self.hvp(x, x - column(self.target, x))

    def hvp(self, x: Array, v: Array) -> Array:
        return 2 * column(self.mask, v) * v

    def prox(self, v: Array, step: Scalar, noise: Scalar) -> Array:
        return v - step * self.grad(v) / (1 + 2 * step)

    def smoothness(self) -> float:
        return 2.0

    def modulus(self) -> float:
        return 2.0 * float(self.mask.min())

    def minimum(self, x0: Array) -> Minimum:
        return Minimum(np.where(self.mask, self.target, x0), 0.0, "exact")

    def excess(self, x_star: Array, x0: Array) -> "ObservedSquares":
        return replace(self, target=0 * self.target)
