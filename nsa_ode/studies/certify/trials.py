"""The functions of one variable on which an energy is tried. Each can be typed as a formula."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_DOWN, Context
from functools import cache
from itertools import product

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.objective import Objective, Smooth
from nsa_ode.formulas import parse_formula
from nsa_ode.problems import Problem, quadratic

# A ramp's slope climbs by `height` within about `width` of ±`shift`. Narrow ones come near |x|, on which an energy
# that is only just false rises.
_WIDTHS = (10.0, 0.3, 0.05, 3e-3, 1e-4)
_SHIFTS = (0.0, 0.5, 0.9)
_HEIGHTS = (1.0, 0.03, 30.0)  # with no L, and for a width above 1 times that width
_SHARES_OF_L = (1.0, 0.03, 0.3)  # the largest curvature, as a share of what the class allows
_STEPS_WITHOUT_L = (4.0, 1.0)  # ηL, if the class has no L: too long a step, and a usual one
_STARTS = 150  # on a Huber function, spread evenly in their logarithm
_FARTHEST_START = 4500.0  # from which 300 accelerated steps of length 1/L just arrive
_COARSE_STRIDE = 10  # every tenth start is tried first
_OFFSETS = (0.0, 10.0, -10.0)  # of x⋆ or f⋆: large beside a start at the distance 1
_DIGITS = Context(prec=4, rounding=ROUND_DOWN)  # of a typed coefficient; rounded down, it stays within L


@dataclass(frozen=True)
class Trial(Smooth):
    """μe²/2 + weight·bend(e) + f⋆ with e = x − x⋆, from e = `distance`. Here the bend is e²/2."""

    mu: float
    weight: float
    distance: float = 1.0
    x_star: float = 0.0
    f_star: float = 0.0

    def value(self, x: Array) -> Array:
        e: Array = x[0] - self.x_star
        return self.mu * e**2 / 2 + self.weight * self._bend(e) + self.f_star

    def grad(self, x: Array) -> Array:
        e = x - self.x_star
        return self.mu * e + self.weight * self._slope(e)

    def hvp(self, x: Array, v: Array) -> Array:
        return (self.mu + self.weight * self._curvature(x - self.x_star)) * v

    @property
    def largest_curvature(self) -> float:
        return self.mu + self.weight

    @property
    def formula(self) -> str:
        text = self._at_origin()
        if self.x_star:
            text = re.sub(r"\bx\b", f"(x {_signed(-self.x_star)})", text)
        return f"{text} {_signed(self.f_star)}" if self.f_star else text

    def objective(self, L: float) -> Objective:
        """Quick to make and to call, for screening."""
        x0, x_star, excess = np.array([self._x0]), np.array([self.x_star]), replace(self, x_star=0.0, f_star=0.0)
        ends = replace(_half_square(), x0=x0, x_star=x_star, f_star=self.f_star)
        return replace(ends, smooth=self, excess=excess, L=self._stated(L), mu=self.mu)

    def problem(self, L: float) -> Problem:
        """From the formula, so that what is confirmed is what a user would type."""
        typed = parse_formula(self.formula)
        x0, x_star, L = [self._x0], [self.x_star], self._stated(L)
        return Problem(
            typed.value, x0, grad=typed.grad, hvp=typed.hvp, x_star=x_star, L=L, mu=self.mu, name=self.formula
        )

    @property
    def _x0(self) -> float:
        return round(self.x_star + self.distance, _DIGITS.prec)

    def _stated(self, L: float) -> float:
        """A hook sees the L of the class, if it has one."""
        return L if math.isfinite(L) else self.largest_curvature

    def _at_origin(self) -> str:
        return f"{_times(self.mu + self.weight)}x^2/2"

    def _bend(self, x: Array) -> Array:
        return x**2 / 2

    def _slope(self, x: Array) -> Array:
        return x

    def _curvature(self, x: Array) -> Array:
        return np.ones_like(x)

    def _beside_mu(self, term: str) -> str:
        return f"{_times(self.mu)}x^2/2 + {term}" if self.mu else term


@dataclass(frozen=True)
class Huber(Trial):
    """The bend is x²/2 up to |x| = 1, and straight beyond."""

    def _at_origin(self) -> str:
        return self._beside_mu(f"{_times(self.weight)}huber(x, 1)")

    def _bend(self, x: Array) -> Array:
        return self._slope(x) * (x - self._slope(x) / 2)

    def _slope(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, -1.0), 1.0)

    def _curvature(self, x: Array) -> Array:
        return np.where(abs(x) <= 1, 1.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Ramp(Trial):
    """The bend is the mean of log cosh((x − shift)/width) and log cosh((x + shift)/width), less its value at 0."""

    width: float
    shift: float

    @property
    def largest_curvature(self) -> float:
        return self.mu + self.weight / self.width**2

    def _at_origin(self) -> str:
        bend = f"log(cosh({{}}/{self.width:g}))"
        if not self.shift:
            return self._beside_mu(_times(self.weight) + bend.format("x"))
        pair = " + ".join(bend.format(f"(x {sign} {self.shift:g})") for sign in "-+")
        return self._beside_mu(f"{_times(self.weight)}({pair})/2")

    def _bend(self, x: Array) -> Array:
        left, right, at_zero = (
            np.logaddexp(y / self.width, -y / self.width) for y in (x - self.shift, x + self.shift, self.shift)
        )
        bend: Array = (left + right) / 2 - at_zero
        return bend

    def _slope(self, x: Array) -> Array:
        left, right = self._tanhs(x)
        return (left + right) / (2 * self.width)

    def _curvature(self, x: Array) -> Array:
        left, right = self._tanhs(x)
        return (2 - left**2 - right**2) / (2 * self.width**2)

    def _tanhs(self, x: Array) -> tuple[Array, Array]:
        return np.tanh((x - self.shift) / self.width), np.tanh((x + self.shift) / self.width)


def for_flows(mu: float, L: float) -> Iterator[Trial]:
    """Quadratics come first, being the simplest to explain."""
    if mu:
        yield Trial(mu, 0.0)
    yield Trial(mu, L - mu if math.isfinite(L) else 1.0)
    for width, shift, size in product(_WIDTHS, _SHIFTS, _SHARES_OF_L if math.isfinite(L) else _HEIGHTS):
        height = size * (L - mu) * width if math.isfinite(L) else size * max(width, 1)
        yield Ramp(mu, _short(height * width), width=width, shift=shift)


def for_methods(mu: float, L: float, eta: float) -> Iterator[Trial]:
    weights = [_short(L - mu)] if math.isfinite(L) else [_short(step / eta) for step in _STEPS_WITHOUT_L]
    yield Trial(mu, L - mu if math.isfinite(L) else weights[0])
    if mu:
        yield Trial(mu, 0.0)
    starts = np.geomspace(1, _FARTHEST_START, _STARTS)[1:]  # from 1, on its joint, it would be the quadratic again
    for offset, weight in product(range(_COARSE_STRIDE), weights):
        yield from (Huber(mu, weight, _short(start)) for start in starts[offset::_COARSE_STRIDE])


def moved(trials: Iterable[Trial], *, along_x: bool, along_f: bool) -> Iterator[Trial]:
    """Each also away from the origin, for an energy that depends on where x⋆ or f⋆ lies."""
    for trial in trials:
        for x_star, f_star in product(_OFFSETS if along_x else (0.0,), _OFFSETS if along_f else (0.0,)):
            yield replace(trial, x_star=x_star, f_star=f_star)


def _signed(value: float) -> str:
    return f"{'-' if value < 0 else '+'} {abs(value):g}"


def _short(value: float) -> float:
    return float(_DIGITS.create_decimal(f"{value:.14g}"))


def _times(value: float) -> str:
    return "" if value == 1 else f"{repr(float(value)).removesuffix('.0')}*"


@cache
def _half_square() -> Objective:
    return quadratic([[1.0]]).objective()
