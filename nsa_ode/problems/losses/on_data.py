"""What the losses on data share. Each is h(Ax − b) plus an l2 term, for a simple outer function h.

That is several times cheaper than the form in which nothing cancels, and in float32 NumPy's exp is vectorised too. Its
error does not shrink towards x⋆, so the caller must know that it can bear it. A batch has one point a row.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from discretizations.core.arrays import EPS, Array, Indices, Scalar, column, dot, norm
from discretizations.core.fingerprint import own_attributes
from discretizations.core.objective import Smooth
from nsa_ode.problems.losses import GradientCost, Loss, QuadraticModel, ridge_value, with_ridge, with_ridge_hessian
from nsa_ode.problems.matrices import PRECISE_ROUNDING, DataMatrix, absolute_product, blocks, dense, precise_product

_OUTER_COST = 30  # multiplications for each row, which is what an exponential takes
_CANCELLATION = 100  # residuals this much smaller than their terms have lost two digits, and are computed precisely

FloatArray: TypeAlias = NDArray[np.floating[Any]]

# Below this, a difference such as expm1(d) − d would lose more digits (ε/d) than four Taylor terms do (d⁴/360).
SERIES = 2e-3
SATURATED = 300.0  # exp of twice this is finite, and exp of its negative is nothing

# exp(d) − 1 takes a third of the time of expm1(d) on mixed arguments. Its rounding is ε and not ε|d|, which costs
# a sum three bits at most once the root mean square of d is above this.
_WIDE_SPREAD = 0.125
_SPREAD_ROWS = 32  # the rows on which the spread is judged
_BLOCK_NUMBERS = 2**17  # a megabyte, which the processor's cache holds
_LEAST_FILL, _MOST_DENSIFIED = 0.1, 2**23  # a sparse entry costs ten dense ones in a batch; the copy takes 64 MB


class OuterDerivatives(NamedTuple):
    """The derivatives of h at the residuals r = Ax − b, each with one entry for each row."""

    slopes: Array  # ∂h/∂rᵢ
    weights: Array  # ∂²h/∂rᵢ² if h is a sum over the rows. None may be negative
    coupling: Array | None = None  # if it is not: the Hessian of h is diag(weights) − coupling·couplingᵀ

    def times(self, changes: Array) -> Array:
        """The Hessian of h times a change of the residuals, or a batch of them."""
        weighted = column(self.weights, changes) * changes
        if self.coupling is None:
            return weighted
        coupling = column(self.coupling, changes)
        return weighted - coupling * dot(coupling, changes)


@dataclass(frozen=True, eq=False)
class OnData(Loss):
    """A subclass needs `outer_value` and `outer`, for a point or a batch, under NumPy and JAX."""

    A: DataMatrix
    l2: Scalar

    @property
    def offset(self) -> Array:
        """The vector b, which a subclass that has one keeps in a field of its own."""
        return np.zeros(self.A.shape[0])

    def outer_value(self, residuals: Array) -> Array:
        """h."""
        raise NotImplementedError

    def outer(self, residuals: Array) -> OuterDerivatives:
        """The first two derivatives of h."""
        raise NotImplementedError

    def _plain_residuals(self, x: Array) -> Array:
        return self.A.times(x) - column(self.offset, x)

    def value(self, x: Array) -> Array:
        return self.outer_value(self._plain_residuals(x)) + ridge_value(self.l2, x)

    def grad(self, x: Array) -> Array:
        return with_ridge(self.A.back(self.outer(self._plain_residuals(x)).slopes), self.l2, x)

    def hvp(self, x: Array, v: Array) -> Array:
        return with_ridge(self.A.back(self.outer(self._plain_residuals(x)).times(self.A.times(v))), self.l2, v)

    def size(self, n: int) -> GradientCost:
        return GradientCost(width=self.A.width, cost=2 * self.A.cost + _OUTER_COST * self.A.width)

    def modulus(self) -> float:
        return 2 * float(np.min(self.l2))

    def hessian(self, x: Array) -> Array:
        return with_ridge_hessian(_hessian_block(self.A, self.outer(self._plain_residuals(x)), None), self.l2)

    def residuals(self, x: Array) -> tuple[Array, bool]:
        """Ax − b at one point, and whether that took a precise product."""
        plain = self._plain_residuals(x)
        if norm(self.A.column_lengths * x) > _CANCELLATION * norm(plain):
            return precise_product(self.A.matrix, x, self.offset), True
        return plain, False

    def precise_value(self, x: Array) -> float:
        return float(self.outer_value(self.residuals(x)[0]) + ridge_value(self.l2, x))

    def quadratic_model(self, x: Array) -> QuadraticModel:
        residuals, is_precise = self.residuals(x)
        outer, rounding_factor = self.outer(residuals), PRECISE_ROUNDING if is_precise else 1.0
        value = float(self.outer_value(residuals) + ridge_value(self.l2, x))
        pull = 2 * self.l2 * x
        grad = (
            precise_product(self.A.transpose, outer.slopes, -pull) if is_precise else self.A.back(outer.slopes) + pull
        )
        term_sizes = absolute_product(self.A.transpose, outer.slopes) + abs(pull)
        return _DataModel(
            x=x,
            value=value,
            grad=grad,
            value_noise=EPS
            * float(abs(value) + abs(outer.slopes) @ abs(residuals) + rounding_factor * term_sizes @ abs(x)),
            grad_noise=EPS * term_sizes,
            rounding_factor=rounding_factor,
            A=self.A,
            l2=self.l2,
            outer=outer,
        )


def _hessian_block(A: DataMatrix, outer: OuterDerivatives, variables: Indices | None) -> Array:
    gram = A.gram(outer.weights, variables)
    if outer.coupling is not None:
        coupled = A.back(outer.coupling)[slice(None) if variables is None else variables]
        gram -= np.outer(coupled, coupled)
    return gram


@dataclass(frozen=True, eq=False, kw_only=True)
class _DataModel(QuadraticModel):
    A: DataMatrix
    l2: Scalar
    outer: OuterDerivatives

    def hvp(self, v: Array) -> Array:
        if v.ndim == 1:
            return self._times(v)
        return np.hstack([self._times(v[:, some]) for some in blocks(v.shape[1], self.A.width)])

    def _times(self, v: Array) -> Array:
        return with_ridge(self.A.back(self.outer.times(self.A.times(v))), self.l2, v)

    def block(self, variables: Indices) -> Array:
        l2 = np.broadcast_to(self.l2, self.x.shape)[variables]
        return with_ridge_hessian(_hessian_block(self.A, self.outer, variables), l2)

    def diagonal(self) -> Array:
        """Without the coupling, so that a curvature which is small by cancellation shows as small."""
        return self.A.gram_diagonal(self.outer.weights) + 2 * self.l2


class SaturatingLoss(OnData):
    def first_guess(self, x0: Array) -> Array:
        """The origin, if that is lower: on unscaled data any other start saturates every term."""
        return min(x0, np.zeros_like(x0), key=self.precise_value)


@dataclass(frozen=True, eq=False)
class DirectGradient:
    """The gradient is Aᵀ(weights − weights at x⋆) + 2·l2·e, where the weights are a function of the scores."""

    A: DataMatrix
    l2: Scalar
    at_minimum: FloatArray  # the weights at x⋆, in the precision of all the work
    rate: float  # the scores are this many times A·e

    def weights(self, points: Array) -> FloatArray:
        raise NotImplementedError

    def hessian(self, e: Array) -> Array:
        raise NotImplementedError

    def force(self, weights: FloatArray, points: Array, directions: Array | None) -> Array:
        """∇f + ∇²f·direction at points that have these `weights`, which it overwrites."""
        if directions is not None:
            weights += self._bent(weights, self._scores(directions))
            points = points + directions
        weights -= self.at_minimum
        return self._combined(weights, points)

    def tangent(self, weights: FloatArray, moves: Array, share: float) -> Array | None:
        """∇²f·move, if that is the change of the gradient to within this share of it."""
        changes = self._scores(moves)
        if not max(changes.max(), -changes.min()) <= share:  # no weight bends by more than its score moves
            return None
        return self._combined(self._bent(weights, changes), moves)

    def _bent(self, weights: FloatArray, changes: FloatArray) -> FloatArray:
        """How the weights change with the scores, to first order. It may overwrite the `changes`."""
        raise NotImplementedError

    def _scores(self, points: Array, sign: float = 1.0) -> FloatArray:
        scaled = np.multiply(points, sign * self.rate, dtype=self.at_minimum.dtype)
        found: FloatArray = scaled.dot(self.A.transpose) if self.A.rows is None else self.A.times(scaled.T).T
        return found

    def _combined(self, pulls: FloatArray, points: Array) -> Array:
        total: Array = pulls.dot(self.A.transpose.T) if self.A.rows is None else (self.A.transpose @ pulls.T).T
        if isinstance(self.l2, float) and not self.l2:
            return total
        return total + 2 * self.l2 * points


@dataclass(frozen=True, eq=False)
class CentredLoss(Smooth):
    """A centred loss of the rows of A, plus l2·|e|²."""

    A: DataMatrix
    l2: Scalar  # one weight, or one for each variable

    @cached_property
    def single(self) -> DirectGradient:
        """The plain gradient in float32, which has about six digits."""
        with np.errstate(over="ignore"):  # whoever uses it must be ready for a result that is not finite
            return self._plain(DataMatrix.of(self.A.matrix.astype(np.float32)), np.float32)

    @cached_property
    def double(self) -> DirectGradient:
        return self._plain(self.A, np.float64)

    def working(self) -> AbstractContextManager[None]:
        """The setting in which many evaluations in a row are fastest."""
        return nullcontext()

    def _plain(self, A: DataMatrix, dtype: type[np.floating[Any]]) -> DirectGradient:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, object]:
        return own_attributes(self)


def for_batches(A: DataMatrix) -> DataMatrix:
    """The same matrix, dense if it is sparse in name only: BLAS then takes a batch several times as fast."""
    entries = math.prod(A.shape)
    if A.rows is None or entries > _MOST_DENSIFIED or A.rows.nnz < _LEAST_FILL * entries:
        return A
    return DataMatrix(dense(A.transpose), None)


def scores(A: DataMatrix, e: Array) -> Array:
    """A·e, with one row for each sample of a batch."""
    return e.T.dot(A.transpose) if A.rows is None and e.ndim > 1 else A.times(e).T


def combined(A: DataMatrix, weights: Array) -> Array:
    """Aᵀ·weights, which takes what `scores` gives back to a point or a batch of points."""
    return weights.dot(A.transpose.T).T if A.rows is None and weights.ndim > 1 else A.back(weights.T)


def gram(A: DataMatrix, weights: FloatArray) -> Array:
    """Aᵀ·diag(weights)·A as a dense matrix, for weights that are not negative."""
    if A.rows is not None:
        return A.gram(np.asarray(weights, dtype=float))
    (m, n), roots = A.shape, np.sqrt(weights)
    size, total = max(_BLOCK_NUMBERS // n, n), np.zeros((n, n))
    for start in range(0, m, size):
        block = A.transpose[:, start : start + size] * roots[start : start + size]
        total += block.dot(block.T)
    return total


def expm1_in_place(d: Array, weights: Array) -> Array:
    """Overwrite NumPy's scores with exp(d) − 1, accurately enough for a sum with these weights."""
    stride = max(len(weights) // _SPREAD_ROWS, 1)
    some, their_weights = d[..., ::stride], weights[::stride]
    if (some * some - _WIDE_SPREAD**2).dot(their_weights).min() > 0:
        np.exp(d, out=d)
        d -= 1
    else:
        np.expm1(d, out=d)
    return d
