"""The minimum on a ball, which is that of f + ν|x|²/2 for the ν that puts its minimiser on the sphere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import EPS, Array, Indices, norm, squared
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss, Minimum, Size, with_ridge, with_ridge_hessian
from nsa_ode.problems.minimize.certificate import fall_from, is_certain, not_found, solved
from nsa_ode.problems.minimize.faces import Model, Region
from nsa_ode.problems.minimize.line import Point
from nsa_ode.problems.minimize.newton import descend
from nsa_ode.problems.minimize.plan import Plan
from nsa_ode.problems.minimize.proximal import Landing, certify
from nsa_ode.problems.minimize.smooth import is_certified, smooth_minimum
from nsa_ode.problems.penalties import Ball

_MAX_MULTIPLIERS = 60  # enough for bisection alone, and Newton's steps take about ten
_DOWNWARD = 1e-3  # the factor by which ν falls while no lower bound on it is known
_ROUNDING = 4 * EPS  # of a length or a multiplier, as a share of it
_INSIDE = 1e-3  # a point this far from the sphere, relative to the radius, is not held by it
_PROBE_TOLERANCE = 1e-6  # of the solve that proposes the next ν, whose error only slows the search


class _Relaxation(NamedTuple):
    multiplier: float
    x: Array
    floor: float  # the least value of f + ν(|x|² − radius²)/2, which f⋆ cannot be under
    error: float  # of that
    here: Expansion


def ball_minimum(loss: Loss, radius: float, x0: Array) -> Minimum:
    """The certificate is the duality gap."""
    free = loss.minimum(x0) or smooth_minimum(loss, x0)
    if free.x is not None and norm(free.x) <= radius:
        return free
    tried = list(_relaxations(loss, radius, x0))
    if not tried:
        return not_found(loss.level(x0), np.inf)
    best = min(reversed(tried), key=lambda relaxation: abs(norm(relaxation.x) - radius))
    x = best.x * radius / max(float(norm(best.x)), radius)
    if not loss.convex and norm(x) < (1 - _INSIDE) * radius:  # no duality here, and it may be a saddle
        return certify(loss, Ball(radius), Landing(x, 0 * x, 0 * x, True), x0)
    end = Point(x, loss.level(x))
    here, error = best.here, abs(end.value - best.floor) + best.error
    drop = fall_from(x0, loss.level(x0) - end.value, here)
    if not is_certain(loss, end.value, drop, error, is_settled=True):
        return not_found(end.value, error)
    return solved(end, here, drop, error, slope=-best.multiplier * x)


def _relaxations(loss: Loss, radius: float, x0: Array) -> Iterator[_Relaxation]:
    x = np.zeros(x0.size)
    too_small, too_large = 0.0, float(norm(loss.grad(x))) / radius  # by strong convexity, |x(ν)| ≤ |∇f(0)|/ν
    multiplier = too_large
    for _ in range(_MAX_MULTIPLIERS):
        relaxed = _WithRidge(loss, multiplier / 2)
        descent = descend(relaxed, Region.everywhere(x.size), x, x0)
        if descent.last is None or not is_certified(relaxed, descent):
            return
        x, length = descent.end.x, float(norm(descent.end.x))
        floor = descent.end.value - multiplier * radius**2 / 2
        yield _Relaxation(multiplier, x, floor, descent.error, descent.last.model.here)

        is_negligible = multiplier * radius**2 <= descent.error  # the minimisers of f itself reach into the ball
        if abs(length - radius) <= _ROUNDING * radius or (is_negligible and length < radius) or not length:
            return
        too_small, too_large = (multiplier, too_large) if length > radius else (too_small, multiplier)
        proposal = multiplier + _correction(descent.last, length, radius)
        if abs(proposal - multiplier) <= _ROUNDING * multiplier or too_large - too_small <= _ROUNDING * too_large:
            return
        if not too_small < proposal < too_large:
            proposal = float(np.sqrt(too_small * too_large)) if too_small else _DOWNWARD * too_large
        multiplier = proposal


def _correction(last: Plan, length: float, radius: float) -> float:
    """Newton's step for 1/|x(ν)| = 1/radius, which is nearly linear in ν (Moré and Sorensen, 1983)."""
    here = last.model.here
    pushed = replace(here, grad=here.x, grad_noise=np.zeros(here.x.size), noise_samples=None)
    softness = last.curvature.step(Model(pushed, last.model.face), _PROBE_TOLERANCE).decrement  # xᵀ(H + ν)⁻¹x
    return (length / radius - 1) * length**2 / softness if softness else -np.inf


class _WithRidge(Loss):
    def __init__(self, inner: Loss, l2: float) -> None:
        self.inner, self.l2, self.precision = inner, l2, inner.precision

    def size(self, n: int) -> Size:
        return self.inner.size(n)

    def level(self, x: Array) -> float:
        return self.inner.level(x) + self.l2 * float(squared(x))

    def grad(self, x: Array) -> Array:
        return with_ridge(self.inner.grad(x), self.l2, x)

    def expand(self, x: Array) -> Expansion:
        inner, term = self.inner.expand(x), self.l2 * float(squared(x))
        return _ExpansionWithRidge(
            x=inner.x,
            value=inner.value + term,
            grad=with_ridge(inner.grad, self.l2, x),
            value_noise=inner.value_noise + EPS * term,
            grad_noise=inner.grad_noise + EPS * 2 * self.l2 * abs(x) / inner.gain,
            gain=inner.gain,
            noise_samples=inner.noise_samples,
            resolution=inner.resolution,
            inner=inner,
            l2=self.l2,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _ExpansionWithRidge(Expansion):
    inner: Expansion
    l2: float

    def hvp(self, v: Array) -> Array:
        return with_ridge(self.inner.hvp(v), self.l2, v)

    def block(self, variables: Indices) -> Array:
        return with_ridge_hessian(self.inner.block(variables), self.l2)

    def diagonal(self) -> Array:
        return self.inner.diagonal() + 2 * self.l2
