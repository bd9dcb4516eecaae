"""What a smooth function can tell a problem about itself, and the defaults for one that can tell nothing."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, column, dot, norm
from discretizations.core.functions import Smooth


@dataclass(frozen=True)
class Minimum:
    """What is known of x⋆ and f⋆. `origin` is "exact", "supplied", "solved", "infimum" or "unknown"."""

    x: Array | None = None
    value: float | None = None
    origin: str = "unknown"
    warning: str | None = None


def no_minimiser(cause: str, infimum: float | None = None) -> Minimum:
    text = f"There is no minimiser: {cause}. x⋆ and the energy are unknown. An l2 term (on data: l2=, --l2) gives one."
    return Minimum(None, infimum, "unknown" if infimum is None else "infimum", text)


def with_ridge(g: Array, l2: Scalar, x: Array) -> Array:
    """g plus the gradient of l2·|x|², at no cost if there is no such term."""
    return g if isinstance(l2, float) and not l2 else g + 2 * l2 * x


class Loss(Smooth):
    convex: ClassVar[bool | None] = True
    exact_excess: ClassVar[bool] = True  # `excess` is free of cancellation
    traceable = True
    precision = EPS
    notes: tuple[str, ...] = ()

    def size(self, n: int) -> tuple[int, int]:
        """The numbers that one gradient holds at a time, and its multiplications."""
        return n, n

    def smoothness(self) -> float | None:
        """A global L."""
        return None

    def modulus(self) -> float | None:
        """A modulus μ of strong convexity."""
        return None

    def minimum(self, x0: Array) -> Minimum | None:
        """The minimiser nearest to x0, if a general search is not the best way to it."""
        return None

    def excess(self, x_star: Array, x0: Array) -> Smooth:
        """The function e ↦ f(x⋆ + e) − f(x⋆) − <∇f(x⋆), e>."""
        size = abs(self.value(x_star)) + abs(self.value(x0) - self.value(x_star))
        return _Shifted(self, x_star, self.grad(x_star), float(size * self.precision / EPS))

    def grad_noise(self, x: Array) -> float:
        """The rounding in a gradient near x: second differences so short that nothing else is left in them."""
        rng = np.random.default_rng(0)
        moves = 1e5 * self.precision * (abs(x) + 1e-3)[:, None] * rng.standard_normal((x.size, 3))
        moves *= min(1.0, 1e-5 / (1e5 * self.precision))
        bends = self.grad(x[:, None] + moves) + self.grad(x[:, None] - moves) - 2 * self.grad(x)[:, None]
        return float(np.nan_to_num(norm(bends).max(), posinf=0.0))

    def value_noise(self, x_star: Array) -> float:
        """The rounding that is left in `excess`, beside what the gradient's noise causes."""
        return 0.0


@dataclass(frozen=True, eq=False)
class _Shifted(Smooth):
    inner: Smooth
    x_star: Array
    slope: Array
    magnitude: float

    def value(self, e: Array) -> Scalar:
        x_star = column(self.x_star, e)
        return self.inner.difference(x_star + e, x_star, self.magnitude) - dot(column(self.slope, e), e)

    def grad(self, e: Array) -> Array:
        return self.inner.grad(column(self.x_star, e) + e) - column(self.slope, e)

    def hvp(self, e: Array, v: Array) -> Array:
        return self.inner.hvp(column(self.x_star, e) + e, v)
