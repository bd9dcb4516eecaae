"""What the losses on data share. Each is h(Ax − b) plus an l2 term, for a simple outer function h."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import EPS, Array, Indices, Scalar, column, dot, norm
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss, Size, ridge_value, with_ridge, with_ridge_hessian
from nsa_ode.problems.matrices import DataMatrix, absolute_product, blocks
from nsa_ode.problems.precise import GAIN, precise_product

_OUTER_COST = 30  # multiplications for each row, which is what an exponential takes
_CANCELLATION = 100  # residuals this much smaller than their terms have lost two digits, and are computed precisely


class Outer(NamedTuple):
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

    def outer(self, residuals: Array) -> Outer:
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

    def size(self, n: int) -> Size:
        return Size(width=self.A.width, cost=2 * self.A.cost + _OUTER_COST * self.A.width)

    def modulus(self) -> float:
        return 2 * float(np.min(self.l2))

    def hessian(self, x: Array) -> Array:
        return with_ridge_hessian(_curvature(self.A, self.outer(self._plain_residuals(x)), None), self.l2)

    def residuals(self, x: Array) -> tuple[Array, bool]:
        """Ax − b at one point, and whether that took a precise product."""
        plain = self._plain_residuals(x)
        if norm(self.A.column_lengths * x) > _CANCELLATION * norm(plain):
            return precise_product(self.A.matrix, x, self.offset), True
        return plain, False

    def level(self, x: Array) -> float:
        return float(self.outer_value(self.residuals(x)[0]) + ridge_value(self.l2, x))

    def expand(self, x: Array) -> Expansion:
        residuals, is_precise = self.residuals(x)
        outer, gain = self.outer(residuals), GAIN if is_precise else 1.0
        value = float(self.outer_value(residuals) + ridge_value(self.l2, x))
        pull = 2 * self.l2 * x
        grad = (
            precise_product(self.A.transpose, outer.slopes, -pull) if is_precise else self.A.back(outer.slopes) + pull
        )
        term_sizes = absolute_product(self.A.transpose, outer.slopes) + abs(pull)
        return _DataExpansion(
            x=x,
            value=value,
            grad=grad,
            value_noise=EPS * float(abs(value) + abs(outer.slopes) @ abs(residuals) + gain * term_sizes @ abs(x)),
            grad_noise=EPS * term_sizes,
            gain=gain,
            A=self.A,
            l2=self.l2,
            outer=outer,
        )


def _curvature(A: DataMatrix, outer: Outer, variables: Indices | None) -> Array:
    gram = A.gram(outer.weights, variables)
    if outer.coupling is not None:
        coupled = A.back(outer.coupling)[slice(None) if variables is None else variables]
        gram -= np.outer(coupled, coupled)
    return gram


@dataclass(frozen=True, eq=False, kw_only=True)
class _DataExpansion(Expansion):
    A: DataMatrix
    l2: Scalar
    outer: Outer

    def hvp(self, v: Array) -> Array:
        if v.ndim == 1:
            return self._times(v)
        return np.hstack([self._times(v[:, some]) for some in blocks(v.shape[1], self.A.width)])

    def _times(self, v: Array) -> Array:
        return with_ridge(self.A.back(self.outer.times(self.A.times(v))), self.l2, v)

    def block(self, variables: Indices) -> Array:
        l2 = np.broadcast_to(self.l2, self.x.shape)[variables]
        return with_ridge_hessian(_curvature(self.A, self.outer, variables), l2)

    def diagonal(self) -> Array:
        """Without the coupling, so that a curvature which is small by cancellation shows as small."""
        return self.A.gram_diagonal(self.outer.weights) + 2 * self.l2
