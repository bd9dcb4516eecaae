"""The minimum of f + φ, by the surest way that the penalty φ allows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import EPS, Array, Indices, Scalar, norm, squared
from discretizations.core.objective import Penalty
from nsa_ode.problems.losses import GradientCost, Loss, Minimum, QuadraticModel, with_ridge, with_ridge_hessian
from nsa_ode.problems.minimize.certificate import (
    MAX_RESTARTS,
    UNBOUNDED,
    examine_neighbourhood,
    is_accurate,
    not_found,
    on_plateau,
    solved,
)
from nsa_ode.problems.minimize.faces import PolyhedralPenalty, ReducedModel
from nsa_ode.problems.minimize.hessian_solvers import SolverSelector
from nsa_ode.problems.minimize.line_search import EvaluatedPoint
from nsa_ode.problems.minimize.newton import (
    MAX_STEPS,
    NewtonResult,
    NewtonStep,
    distance_bound,
    has_diverged,
    projected_newton,
    total_decrease,
)
from nsa_ode.problems.minimize.smooth import diagnose_failure, is_certified, smooth_minimum
from nsa_ode.problems.penalties import Ball, Box, CustomPenalty, L1Norm, Simplex

_FIRST_STAGES = (300, 3000)  # proximal steps, after each lot of which the scales are measured again
_WORK = 2e10  # multiplications, or some seconds, for the last stage
_LAST_STAGE = (5000, 200_000)  # the least and the most steps that this may come to
_NEAR_ENOUGH = 1e-9  # a proximal step this short beside x has all but surely found the right face
_STEP_RATIO = 4.0  # a user's separable prox is called once for each power of this among the steps
_TRIAL_SIZES, _SEPARABILITY_TRIALS = (1e-3, 1e6), 8  # of the moves by which a prox is tried, as shares of x

_MEASURABLE = 1e-8  # a change of gradient over a smaller share of x is too noisy to tell the curvature
_HEADROOM = 1.25  # over the largest curvature seen, so that it need not be raised at every step
_MOST_GROWTH = 16.0  # in one go: a step that overshot may have met a curvature far above any near the path
_AT_ROUNDING = 1e3  # a move within this many roundings of x may be noise
_PATIENCE = 1.2, 50  # such moves end the search if none is shorter within a fifth more steps, plus fifty

_MAX_MULTIPLIERS = 60  # enough for bisection alone, and Newton's steps take about ten
_DOWNWARD = 1e-3  # the factor by which ν falls while no lower bound on it is known
_ROUNDING = 4 * EPS  # of a length or a multiplier, as a share of it
_INSIDE = 1e-3  # a point this far from the sphere, relative to the radius, is not held by it
_PROBE_TOLERANCE = 1e-6  # of the solve that proposes the next ν, whose error only slows the search


def composite_minimum(loss: Loss, penalty: Penalty, x0: Array) -> Minimum:
    start = penalty.prox(x0, 0.0) if np.isinf(penalty.value(x0)) else x0
    if polyhedral := _region(penalty, x0.size):
        return _by_faces(loss, penalty, polyhedral, start)
    if not isinstance(penalty, Ball):
        return _by_proximal_steps(loss, penalty, start)
    # Duality needs convexity. A function that may lack it first gets the chance to descend to a local minimum.
    found = Minimum() if loss.convex else _by_proximal_steps(loss, penalty, start, is_brief=True)
    return found if found.x is not None else _ball_minimum(loss, penalty.radius, start)


def _region(penalty: Penalty, n: int) -> PolyhedralPenalty | None:
    zeros, infinite = np.zeros(n), np.full(n, np.inf)
    if isinstance(penalty, L1Norm):
        return PolyhedralPenalty(zeros + penalty._weights(zeros), -infinite, infinite)
    if isinstance(penalty, Box):
        return PolyhedralPenalty(zeros, penalty.lower, penalty.upper)
    return PolyhedralPenalty(zeros, zeros, infinite, sums_to_one=True) if isinstance(penalty, Simplex) else None


def _stages(loss: Loss, n: int) -> tuple[int, ...]:
    return (*_FIRST_STAGES, int(np.clip(_WORK / loss.size(n).cost, *_LAST_STAGE)))


def _scales(loss: Loss, x: Array, *, is_separable: bool) -> Array:
    scales = loss.quadratic_model(x).scales
    return scales if is_separable else np.full(x.size, scales.max())


def _by_faces(loss: Loss, penalty: Penalty, polyhedral: PolyhedralPenalty, x0: Array) -> Minimum:
    start = x0
    for _ in range(MAX_RESTARTS):
        result = _descend_on_faces(loss, penalty, polyhedral, start, x0)
        if (failure := diagnose_failure(loss, result, x0)) is not None:
            return failure
        neighbourhood = examine_neighbourhood(result, x0)
        if neighbourhood.is_plateau:
            return on_plateau(result.end.value)
        if neighbourhood.lower is None:
            assert result.last_step is not None
            local = result.last_step.model.local
            slope = local.grad + local.hvp(result.last_step.move)
            found = solved(result.end, local, result.decrease, result.stated_error, slope=slope)
            return replace(found, is_isolated=neighbourhood.is_isolated)
        start = neighbourhood.lower
    return not_found(loss.precise_value(start) + polyhedral.value(start), np.inf)


def _descend_on_faces(loss: Loss, penalty: Penalty, polyhedral: PolyhedralPenalty, x: Array, x0: Array) -> NewtonResult:
    """Proximal steps find the face roughly. Newton's method corrects it, and checks the optimality conditions."""
    for steps in _stages(loss, x0.size):
        scales = _scales(loss, x, is_separable=not polyhedral.sums_to_one)
        x = fista(loss, penalty, x, scales, steps, _NEAR_ENOUGH).x
        result = projected_newton(loss, polyhedral, x, x0, steps=MAX_STEPS + min(x0.size, steps))
        if result.is_unbounded or is_certified(loss, result):
            break
        x = result.end.x
    return result


def _by_proximal_steps(loss: Loss, penalty: Penalty, x0: Array, *, is_brief: bool = False) -> Minimum:
    is_separable = isinstance(penalty, CustomPenalty) and _is_separable(penalty, x0)
    stages = _FIRST_STAGES if is_brief else _stages(loss, x0.size)
    if loss.quadratic and not is_separable:  # the scales cannot change, and a new stage would lose the momentum
        stages = (sum(stages),)
    x, found = x0, not_found(loss.precise_value(x0) + float(penalty.value(x0)), np.inf)
    for stage, steps in enumerate(stages, start=1):
        scales = _scales(loss, x, is_separable=is_separable)
        if is_separable:
            scales = _STEP_RATIO ** (np.round(2 * np.log(scales) / np.log(_STEP_RATIO)) / 2)
            steps = min(steps, _LAST_STAGE[1] // np.unique(scales).size)  # a prox is called for each size of step
        prox_step = fista(loss, _OneStepEach(penalty) if is_separable else penalty, x, scales, steps)
        if has_diverged(x := prox_step.x, x0):
            return UNBOUNDED
        if is_separable and not _is_separable(penalty, x):  # as a large ball seems to be from well inside it
            is_separable = False
        elif prox_step.is_converged or stage == len(stages):
            found = _certify_prox_step(loss, penalty, prox_step, x0)
            if found.x is not None:
                break
    return found


def _is_separable(penalty: Penalty, x: Array) -> bool:
    """Whether each entry of the prox depends on its own entry alone, at points of several sizes."""
    rng = np.random.default_rng(0)
    for size in np.geomspace(*_TRIAL_SIZES, _SEPARABILITY_TRIALS) * (abs(x).max() or 1.0):
        v, other = x + size * rng.standard_normal((2, x.size))
        before = penalty.prox(v, 1.0)
        for _ in range(int(np.log2(x.size)) + 2):  # random halves, until any two entries have likely been parted
            is_kept = rng.uniform(size=x.size) < 0.5
            if not np.array_equal(penalty.prox(np.where(is_kept, v, other), 1.0)[is_kept], before[is_kept]):
                return False
    return True


class _OneStepEach(Penalty):
    """A separable penalty of the user's, whose prox takes one step size, made to take one for each variable."""

    def __init__(self, inner: Penalty) -> None:
        self.inner = inner

    def prox(self, v: Array, step: Scalar) -> Array:
        result = np.empty_like(v)
        for size in np.unique(step):
            result = np.where(step == size, self.inner.prox(v, float(size)), result)
        return result


@dataclass(frozen=True, eq=False)
class ProxStep:
    """The result x of a proximal step, with the subgradient of the penalty at x that the step reveals."""

    x: Array
    subgradient: Array
    noise: Array  # of the subgradient, which is a difference of points over a step size
    is_converged: bool  # or else the steps ran out


def fista(loss: Loss, penalty: Penalty, x: Array, scales: Array, steps: int, tolerance: float = 0.0) -> ProxStep:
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
        is_converged = bool(has_stalled or move <= max(tolerance, EPS / 4) * size)
        if is_converged or has_diverged(new, start):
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
    return ProxStep(new, (pushed - new) / step, EPS * (abs(pushed) + abs(new)) / step, is_converged)


def _uniform_or_not(steps: Array) -> Scalar:
    """One number if all are alike, which is all that a penalty that couples its variables can take."""
    return float(steps[0]) if steps.min() == steps.max() else steps


@dataclass(frozen=True, eq=False)
class _WithPenalty(Loss):
    """The values of f + φ with the derivatives of f, by which to look around a landing."""

    inner: Loss
    penalty: Penalty

    convex = None

    def precise_value(self, x: Array) -> float:
        return self.inner.precise_value(x) + float(self.penalty.value(x))

    def grad(self, x: Array) -> Array:
        return self.inner.grad(x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.inner.hvp(x, v)

    def grad_if_defined(self, x: Array) -> Array:
        return self.inner.grad_if_defined(x)

    def quadratic_model(self, x: Array) -> QuadraticModel:
        return self.inner.quadratic_model(x)


def _certify_prox_step(loss: Loss, penalty: Penalty, prox_step: ProxStep, x0: Array) -> Minimum:
    """The minimum, if the landing is one.

    The penalty lies above its tangent, so f plus that tangent bounds the objective from below. What that smooth
    function can still rounding_factor, by its Newton decrement, is the most that the objective can.
    """
    x, local = prox_step.x, loss.quadratic_model(prox_step.x)
    end = EvaluatedPoint(x, local.value + float(penalty.value(x)))
    if not np.isfinite(local.grad).all():
        return not_found(end.value, np.inf)
    decrease = total_decrease(x0, loss.precise_value(x0) + float(penalty.value(x0)) - end.value, local)
    bound = replace(
        local,
        value=end.value,
        grad=local.grad + prox_step.subgradient,
        grad_noise=local.grad_noise + prox_step.noise,
        rounding_factor=1.0,
    )
    model, distance = ReducedModel(bound, PolyhedralPenalty.zero(x.size).face(bound)), distance_bound(bound, x0)
    slope = float(norm((abs(model.grad) + model.noise) / model.scales))

    selector = SolverSelector(loss)
    solver, step = selector.solve(model, factor_if_need_be=False)
    if step.is_complete and step.concave is None:
        error = step.decrement + step.deferred + step.noise + step.flat_slope * distance
    else:
        error = slope * distance
    is_converged = slope <= _AT_ROUNDING * loss.precision * distance
    if not is_accurate(loss, end.value, decrease, error, is_converged=is_converged):
        return not_found(end.value, error)
    if not loss.convex:
        newton = NewtonStep(_WithPenalty(loss, penalty), model, solver, step)
        neighbourhood = examine_neighbourhood(NewtonResult(end, decrease, newton, error), x0)
        if neighbourhood.is_plateau:
            return on_plateau(end.value)
        if neighbourhood.lower is not None:
            return not_found(newton.loss.precise_value(neighbourhood.lower), np.inf)
    return solved(end, local, decrease, error, slope=local.grad)


class _Relaxation(NamedTuple):
    multiplier: float
    x: Array
    floor: float  # the least value of f + ν(|x|² − radius²)/2, which f⋆ cannot be under
    error: float  # of that
    local: QuadraticModel


def _ball_minimum(loss: Loss, radius: float, x0: Array) -> Minimum:
    """The certificate is the duality gap."""
    free = loss.minimum(x0) or smooth_minimum(loss, x0)
    if free.x is not None and norm(free.x) <= radius:
        return free
    tried = list(_relaxations(loss, radius, x0))
    if not tried:
        return not_found(loss.precise_value(x0), np.inf)
    best = min(reversed(tried), key=lambda relaxation: abs(norm(relaxation.x) - radius))
    x = best.x * radius / max(float(norm(best.x)), radius)
    if not loss.convex and norm(x) < (1 - _INSIDE) * radius:  # no duality here, and it may be a saddle
        return _certify_prox_step(loss, Ball(radius), ProxStep(x, 0 * x, 0 * x, True), x0)
    end = EvaluatedPoint(x, loss.precise_value(x))
    local, error = best.local, abs(end.value - best.floor) + best.error
    decrease = total_decrease(x0, loss.precise_value(x0) - end.value, local)
    if not is_accurate(loss, end.value, decrease, error, is_converged=True):
        return not_found(end.value, error)
    return solved(end, local, decrease, error, slope=-best.multiplier * x)


def _relaxations(loss: Loss, radius: float, x0: Array) -> Iterator[_Relaxation]:
    x = np.zeros(x0.size)
    too_small, too_large = 0.0, float(norm(loss.grad(x))) / radius  # by strong convexity, |x(ν)| ≤ |∇f(0)|/ν
    multiplier = too_large
    for _ in range(_MAX_MULTIPLIERS):
        relaxed = _WithRidge(loss, multiplier / 2)
        result = projected_newton(relaxed, PolyhedralPenalty.zero(x.size), x, x0)
        if result.last_step is None or not is_certified(relaxed, result):
            return
        x, length = result.end.x, float(norm(result.end.x))
        floor = result.end.value - multiplier * radius**2 / 2
        yield _Relaxation(multiplier, x, floor, result.error, result.last_step.model.local)

        is_negligible = multiplier * radius**2 <= result.error  # the minimisers of f itself reach into the ball
        if abs(length - radius) <= _ROUNDING * radius or (is_negligible and length < radius) or not length:
            return
        too_small, too_large = (multiplier, too_large) if length > radius else (too_small, multiplier)
        proposal = multiplier + _correction(result.last_step, length, radius)
        if abs(proposal - multiplier) <= _ROUNDING * multiplier or too_large - too_small <= _ROUNDING * too_large:
            return
        if not too_small < proposal < too_large:
            proposal = float(np.sqrt(too_small * too_large)) if too_small else _DOWNWARD * too_large
        multiplier = proposal


def _correction(last_step: NewtonStep, length: float, radius: float) -> float:
    """Newton's step for 1/|x(ν)| = 1/radius, which is nearly linear in ν (Moré and Sorensen, 1983)."""
    local = last_step.model.local
    pushed = replace(local, grad=local.x, grad_noise=np.zeros(local.x.size), noise_samples=None)
    softness = last_step.solver.solve(
        ReducedModel(pushed, last_step.model.face), _PROBE_TOLERANCE
    ).decrement  # xᵀ(H + ν)⁻¹x
    return (length / radius - 1) * length**2 / softness if softness else -np.inf


class _WithRidge(Loss):
    def __init__(self, inner: Loss, l2: float) -> None:
        self.inner, self.l2, self.precision = inner, l2, inner.precision

    def size(self, n: int) -> GradientCost:
        return self.inner.size(n)

    def precise_value(self, x: Array) -> float:
        return self.inner.precise_value(x) + self.l2 * float(squared(x))

    def grad(self, x: Array) -> Array:
        return with_ridge(self.inner.grad(x), self.l2, x)

    def quadratic_model(self, x: Array) -> QuadraticModel:
        inner, term = self.inner.quadratic_model(x), self.l2 * float(squared(x))
        return _RidgeModel(
            x=inner.x,
            value=inner.value + term,
            grad=with_ridge(inner.grad, self.l2, x),
            value_noise=inner.value_noise + EPS * term,
            grad_noise=inner.grad_noise + EPS * 2 * self.l2 * abs(x) / inner.rounding_factor,
            rounding_factor=inner.rounding_factor,
            noise_samples=inner.noise_samples,
            resolution=inner.resolution,
            inner=inner,
            l2=self.l2,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _RidgeModel(QuadraticModel):
    inner: QuadraticModel
    l2: float

    def hvp(self, v: Array) -> Array:
        return with_ridge(self.inner.hvp(v), self.l2, v)

    def block(self, variables: Indices) -> Array:
        return with_ridge_hessian(self.inner.block(variables), self.l2)

    def diagonal(self) -> Array:
        return self.inner.diagonal() + 2 * self.l2
