"""Accelerated proximal gradient steps: a start for Newton's method, and all there is for a penalty without faces."""

from dataclasses import dataclass, replace

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, norm
from discretizations.core.objective import Penalty
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss, Minimum
from nsa_ode.problems.minimize.certificate import fall_from, is_certain, not_found, on_plateau, solved
from nsa_ode.problems.minimize.faces import Model, Region
from nsa_ode.problems.minimize.flatness import surroundings
from nsa_ode.problems.minimize.line import Point
from nsa_ode.problems.minimize.newton import Descent, has_run_away, reach
from nsa_ode.problems.minimize.plan import Plan, Solver

_MEASURABLE = 1e-8  # a change of gradient over a smaller share of x is too noisy to tell the curvature
_HEADROOM = 1.25  # over the largest curvature seen, so that it need not be raised at every step
_MOST_GROWTH = 16.0  # in one go: a step that overshot may have met a curvature far above any near the path
_AT_ROUNDING = 1e3  # a move within this many roundings of x may be noise
_PATIENCE = 1.2, 50  # such moves end the search if none is shorter within a fifth more steps, plus fifty


@dataclass(frozen=True, eq=False)
class Landing:
    """The result x of a proximal step, with the subgradient of the penalty at x that the step reveals."""

    x: Array
    subgradient: Array
    noise: Array  # of the subgradient, which is a difference of points over a step size
    is_at_rest: bool  # or else the steps ran out


def accelerate(loss: Loss, penalty: Penalty, x: Array, scales: Array, steps: int, tolerance: float = 0.0) -> Landing:
    """FISTA with restarts, in which each variable's step is inverse to its scale squared."""
    curvature, count, least, since = 1.0, 0, np.inf, 0
    y, gradient = x, np.nan_to_num(loss.grad_if_defined(x))
    start = x
    for k in range(steps):
        step = _uniform_or_not(1 / (curvature * scales**2))
        pushed = y - step * gradient
        new = penalty.prox(pushed, step)
        move, size = norm(scales * (new - y)), norm(scales * new) + norm(scales * step * gradient)
        if move < least:
            least, since = float(move), k
        has_stalled = least <= _AT_ROUNDING * loss.precision * size and k > _PATIENCE[0] * since + _PATIENCE[1]
        is_at_rest = bool(has_stalled or move <= max(tolerance, EPS / 4) * size)
        if is_at_rest or has_run_away(new, start):
            break

        count = 0 if (scales * (y - new)) @ (scales * (new - x)) > 0 else count + 1
        ahead = new + count / (count + 3) * (new - x)
        new_gradient = loss.grad_if_defined(ahead)
        if count and np.isnan(new_gradient).any():  # momentum has left f's domain
            ahead, count, new_gradient = new, 0, loss.grad_if_defined(new)
        distance = norm(scales * (ahead - y))
        seen = norm((new_gradient - gradient) / scales) / distance if distance else 0.0
        if not np.isfinite(seen) or (seen > curvature and distance > _MEASURABLE * size):
            curvature = float(np.fmin(_HEADROOM * seen, _MOST_GROWTH * curvature))
            count, least = 0, np.inf
        else:
            x, y, gradient = new, ahead, new_gradient
    return Landing(new, (pushed - new) / step, EPS * (abs(pushed) + abs(new)) / step, is_at_rest)


def _uniform_or_not(steps: Array) -> Scalar:
    """One number if all are alike, which is all that a penalty that couples its variables can take."""
    return float(steps[0]) if steps.min() == steps.max() else steps


@dataclass(frozen=True, eq=False)
class _WithPenalty(Loss):
    """The values of f + φ with the derivatives of f, by which to look around a landing."""

    inner: Loss
    penalty: Penalty

    convex = None

    def level(self, x: Array) -> float:
        return self.inner.level(x) + float(self.penalty.value(x))

    def grad(self, x: Array) -> Array:
        return self.inner.grad(x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.inner.hvp(x, v)

    def grad_if_defined(self, x: Array) -> Array:
        return self.inner.grad_if_defined(x)

    def expand(self, x: Array) -> Expansion:
        return self.inner.expand(x)


def certify(loss: Loss, penalty: Penalty, landing: Landing, x0: Array) -> Minimum:
    """The minimum, if the landing is one.

    The penalty lies above its tangent, so f plus that tangent bounds the objective from below. What that smooth
    function can still gain, by its Newton decrement, is the most that the objective can.
    """
    x, here = landing.x, loss.expand(landing.x)
    end = Point(x, here.value + float(penalty.value(x)))
    if not np.isfinite(here.grad).all():
        return not_found(end.value, np.inf)
    drop = fall_from(x0, loss.level(x0) + float(penalty.value(x0)) - end.value, here)
    bound = replace(
        here,
        value=end.value,
        grad=here.grad + landing.subgradient,
        grad_noise=here.grad_noise + landing.noise,
        gain=1.0,
    )
    model, distance = Model(bound, Region.everywhere(x.size).face(bound)), reach(bound, x0)
    slope = float(norm((abs(model.grad) + model.noise) / model.scales))

    solver = Solver(loss)
    curvature, step = solver.solve(model, factor_if_need_be=False)
    if step.is_complete and step.concave is None:
        error = step.decrement + step.deferred + step.noise + step.flat_slope * distance
    else:
        error = slope * distance
    is_settled = slope <= _AT_ROUNDING * loss.precision * distance
    if not is_certain(loss, end.value, drop, error, is_settled=is_settled):
        return not_found(end.value, error)
    if not loss.convex:
        plan = Plan(_WithPenalty(loss, penalty), model, curvature, step)
        around = surroundings(Descent(end, drop, plan, error), x0)
        if around.is_plateau:
            return on_plateau(end.value)
        if around.lower is not None:
            return not_found(plan.loss.level(around.lower), np.inf)
    return solved(end, here, drop, error, slope=here.grad)
