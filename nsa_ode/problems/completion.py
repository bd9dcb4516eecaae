"""The loss of matrix completion."""

from dataclasses import dataclass, replace

import numpy as np

from discretizations.core.arrays import EPS, Array, Indices, Scalar, column, squared
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss, Minimum


@dataclass(frozen=True, eq=False)
class ObservedSquares(Loss):
    """The squared distance to `target` over the entries where `mask` is 1."""

    mask: Array
    target: Array

    quadratic = True

    def value(self, x: Array) -> Array:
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

    def expand(self, x: Array) -> Expansion:
        value, grad = self.level(x), self.grad(x)
        return _DiagonalExpansion(
            x=x, value=value, grad=grad, value_noise=EPS * value, grad_noise=EPS * abs(grad), entries=2 * self.mask
        )

    def minimum(self, x0: Array) -> Minimum:
        return Minimum(
            x=np.where(self.mask, self.target, x0), value=0.0, origin="exact", is_isolated=bool(self.mask.all())
        )

    def excess(self, x_star: Array, slope: Array, x0: Array) -> "ObservedSquares":
        return replace(self, target=np.zeros_like(self.target))


@dataclass(frozen=True, eq=False, kw_only=True)
class _DiagonalExpansion(Expansion):
    entries: Array

    def hvp(self, v: Array) -> Array:
        return column(self.entries, v) * v

    def block(self, variables: Indices) -> Array:
        return np.diag(self.entries[variables])

    def diagonal(self) -> Array:
        return self.entries
