"""Nonsmooth terms φ, each with its proximal map. Points may come in batches, with one step for each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from discretizations.core.arrays import TINY, Array, Scalar, column, dot, namespace, norm
from discretizations.core.errors import InputError
from discretizations.core.functions import Penalty
from discretizations.core.layout import Layout, real_array
from discretizations.core.parameters import NON_NEGATIVE, POSITIVE
from nsa_ode.problems.callbacks import call_flat, one_number, over_samples

_SLACK = 1e-8  # a flow that stays in a set leaves it by its solver's error


def _indicator(inside: Any) -> Scalar:
    return namespace(inside).where(inside, 0.0, np.inf)[()]


@dataclass(frozen=True)
class L1Norm(Penalty):
    """weight·|x|₁."""

    weight: float = 1.0

    cancels = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", NON_NEGATIVE.checked("The l1 weight", self.weight))

    def value(self, x: Array) -> Scalar:
        return self.weight * abs(x).sum(axis=0)

    def prox(self, v: Array, step: Scalar) -> Array:
        return v - namespace(v, step).clip(v, -step * self.weight, step * self.weight)

    def _excess(self, x: Array, x_star: Array, slope: Array) -> Scalar:
        xp = namespace(x_star)
        slope = xp.where(x_star == 0, xp.clip(slope, -self.weight, self.weight), -self.weight * xp.sign(x_star))
        return (self.weight * abs(x) + column(slope, x) * x).sum(axis=0)


@dataclass(frozen=True)
class NuclearNorm(Penalty):
    """weight times the sum of the singular values of a matrix-shaped x."""

    weight: float = 1.0
    _shape: tuple[int, ...] = field(default=(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", NON_NEGATIVE.checked("The nuclear weight", self.weight))

    def _flattened(self, layout: Layout) -> Penalty:
        if len(layout.shape) != 2:
            raise InputError(f"The nuclear norm needs a matrix-shaped x0, but x0 has shape {layout}.")
        return replace(self, _shape=layout.shape)

    def _matrices(self, x: Array) -> Array:
        finite = namespace(x).nan_to_num(x, posinf=0.0, neginf=0.0)  # LAPACK raises on a run that has diverged
        return finite.T.reshape(x.shape[1:] + self._shape)

    def value(self, x: Array) -> Scalar:
        return self.weight * namespace(x).linalg.svd(self._matrices(x), compute_uv=False).sum(axis=-1)

    def prox(self, v: Array, step: Scalar) -> Array:
        xp = namespace(v, step)
        left, singular, right = xp.linalg.svd(self._matrices(v), full_matrices=False)
        shrunk = xp.maximum(singular.T - step * self.weight, 0.0).T
        return ((left * shrunk[..., None, :]) @ right).reshape(v.shape[::-1]).T + 0 * v


@dataclass(frozen=True, eq=False)
class Box(Penalty):
    """The constraint lower ≤ x ≤ upper. Each end is a number or has the shape of x, and may be infinite."""

    lower: Any = -np.inf
    upper: Any = np.inf

    def _flattened(self, layout: Layout) -> Penalty:
        spread = lambda end, name: (
            np.full(layout.size, real_array(end, name)) if np.isscalar(end) else layout.flatten(end, name)
        )
        lower, upper = spread(self.lower, "lower"), spread(self.upper, "upper")
        if not np.all(lower <= upper):
            raise InputError("The box is empty: lower must be at most upper in every entry.")
        return Box(lower, upper)

    def value(self, x: Array) -> Scalar:
        return _indicator(abs(x - self.prox(x, 0.0)).max(axis=0) <= _SLACK * (1 + abs(x).max(axis=0)))

    def prox(self, v: Array, step: Scalar) -> Array:
        return namespace(v, self.lower).clip(v, column(self.lower, v), column(self.upper, v))

    def _excess(self, x: Array, x_star: Array, slope: Array) -> Scalar:
        pressure = slope * ((x_star == self.lower) | (x_star == self.upper))
        return self.value(x) + dot(column(pressure, x), self.prox(x, 0.0) - column(x_star, x))


@dataclass(frozen=True)
class Ball(Penalty):
    """The constraint |x| ≤ radius."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", POSITIVE.checked("radius", self.radius))

    def value(self, x: Array) -> Scalar:
        return _indicator(norm(x) <= self.radius * (1 + _SLACK))

    def prox(self, v: Array, step: Scalar) -> Array:
        return v * namespace(v).minimum(1.0, self.radius / (norm(v) + TINY))


@dataclass(frozen=True)
class Simplex(Penalty):
    """The constraint that x ≥ 0 sums to 1."""

    is_simplex = True

    def value(self, x: Array) -> Scalar:
        return _indicator((x.min(axis=0) >= -_SLACK) & (abs(x.sum(axis=0) - 1) <= _SLACK))

    def prox(self, v: Array, step: Scalar) -> Array:
        xp = namespace(v)
        v = v - v.max(axis=0)
        levels = (xp.cumsum(-xp.sort(-v, axis=0), axis=0) - 1) / column(np.arange(1, len(v) + 1), v)
        return xp.maximum(v - levels.max(axis=0), 0.0)


class CustomPenalty(Penalty):
    """A convex φ of your own: `value(x)`, and `prox(v, step)`, which minimises step·φ(u) + |u − v|²/2."""

    def __init__(self, value: Callable[[Any], Any], prox: Callable[[Any, Any], Any]) -> None:
        if not (callable(value) and callable(prox)):
            raise InputError("CustomPenalty takes two functions: value(x) and prox(v, step).")
        self._value, self._prox, self._layout = value, prox, Layout(0.0)

    def _flattened(self, layout: Layout) -> Penalty:
        flat = CustomPenalty(self._value, self._prox)
        flat._layout = layout
        flat._check(np.random.default_rng(0).standard_normal((layout.size, 4)))
        return flat

    def _check(self, v: Array) -> None:
        """Each proximal point must be the lowest of its own problem, against the points of other steps."""
        cost = lambda u: self.value(u) / 2 + norm(u - v) ** 2 / 2
        best = cost(self.prox(v, 0.5))
        if any(np.any(cost(self.prox(v, step)) < best - 1e-6 * abs(best)) for step in (0.1, 0.25, 0.45, 0.55, 1.0)):
            raise InputError("prox(v, step) does not minimise step·value(u) + |u − v|²/2. Check its threshold.")

    def value(self, x: Array) -> Scalar:
        return over_samples(lambda one: one_number(call_flat(self._value, self._layout, one), "φ(x)"), x)

    def prox(self, v: Array, step: Scalar) -> Array:
        def single(point: Array, size: Array) -> Array:
            return self._layout.flatten(call_flat(self._prox, self._layout, point, rest=(size[0],)), "The prox")

        return over_samples(single, v, namespace(v, step).asarray(step)[None])
