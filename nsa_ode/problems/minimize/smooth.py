"""The minimum of a smooth loss."""

from dataclasses import replace

import numpy as np

from discretizations.core.arrays import EPS, Array, norm
from nsa_ode.problems.losses import COARSE_RESOLUTION, Loss, Minimum
from nsa_ode.problems.minimize.certificate import (
    KEEPS_FALLING,
    MAX_RESTARTS,
    UNBOUNDED,
    examine_neighbourhood,
    is_accurate,
    is_asymptote,
    keeps_falling,
    not_found,
    on_plateau,
    solved,
)
from nsa_ode.problems.minimize.faces import PolyhedralPenalty
from nsa_ode.problems.minimize.lbfgs import lbfgs
from nsa_ode.problems.minimize.line_search import EvaluatedPoint
from nsa_ode.problems.minimize.newton import NewtonResult, NewtonStep, projected_newton

_ILL_CONDITIONED = 1e7  # beyond this, the rounding of the data themselves reaches the ten digits that are shown
_STILL_LOWEST = 1e-6  # the share of f's fall by which a move along flat directions may raise it, to be polished away
_ALREADY_NEAREST = 1e-13  # a smaller share of the way from x0 is rounding
_AS_GOOD = 1e-20  # an error under this share of f shows in no digit, so the nearer minimiser loses nothing
_WORTH_RETURNING = 1e-3  # a smaller share of the way back stays level by rounding alone
_TIDY_DECIMALS = (3, 5)  # the search ends only within 1e-4 of the minimiser of x⁸

_SEEMS_FLAT = (
    "f seems flat along some directions, and f⋆ rests on that. An exact float64 gradient would tell a faint slope "
    "from none."
)


def smooth_minimum(loss: Loss, x0: Array, solution: Array | None = None) -> Minimum:
    """Of several minimisers, the one nearest to x0. A `solution` that is known to be the only one is just checked."""
    start = solution
    if start is None:
        start = loss.first_guess(x0) if loss.convex else lbfgs(loss, x0)
    result = projected_newton(loss, PolyhedralPenalty.zero(x0.size), start, x0)
    return diagnose_failure(loss, result, x0) or finish_minimum(loss, result, x0, is_unique=solution is not None)


def is_certified(loss: Loss, result: NewtonResult) -> bool:
    return is_accurate(loss, result.end.value, result.decrease, result.error_bound, is_converged=result.is_converged)


def diagnose_failure(loss: Loss, result: NewtonResult, x0: Array) -> Minimum | None:
    """Why the end of this descent is no minimum, if it is none."""
    if result.is_unbounded:
        return UNBOUNDED if result.end.value < -result.decrease / 2 else KEEPS_FALLING
    may_escape = not (loss.quadratic or loss.modulus())
    if result.last_step is None or not is_certified(loss, result):
        is_falling = may_escape and keeps_falling(loss, result, x0)
        return KEEPS_FALLING if is_falling else not_found(result.end.value, result.error_bound)
    return KEEPS_FALLING if may_escape and is_asymptote(result.last_step, x0) else None


def finish_minimum(loss: Loss, result: NewtonResult, x0: Array, *, is_unique: bool = False) -> Minimum:
    """The minimum that a certified descent stands for. If it ended on a saddle, the search goes on from there."""
    for _ in range(MAX_RESTARTS):
        if not (is_unique or loss.modulus()):
            result = _nearest(loss, result, x0)
        neighbourhood = examine_neighbourhood(result, x0)
        if neighbourhood.is_plateau:
            return on_plateau(result.end.value)
        if neighbourhood.lower is None:
            return replace(_solved(loss, result), is_isolated=neighbourhood.is_isolated)
        result = projected_newton(loss, PolyhedralPenalty.zero(x0.size), lbfgs(loss, neighbourhood.lower), x0)
        if (failure := diagnose_failure(loss, result, x0)) is not None:
            return failure
    return not_found(result.end.value, np.inf)


def _solved(loss: Loss, result: NewtonResult) -> Minimum:
    assert result.last_step is not None
    end = result.end if loss.convex else _tidied(result.last_step, result.end)
    found = solved(end, result.last_step.model.local, result.decrease, result.stated_error)
    if result.last_step.solution.flat_slope and result.last_step.model.local.resolution >= COARSE_RESOLUTION:
        return replace(found, notes=(*found.notes, _SEEMS_FLAT))
    if loss.quadratic and (condition := result.last_step.solver.condition) > _ILL_CONDITIONED:
        digits = max(-np.log10(condition * EPS), 0)
        warning = (
            f"The data are ill-conditioned (condition number {condition:.0e} with scaled columns), so their own "
            f"rounding may leave x⋆ and f⋆ only {digits:.0f} correct digits. Centre the features or add l2."
        )
        return replace(found, warning=warning)
    return found


def _nearest(loss: Loss, result: NewtonResult, x0: Array) -> NewtonResult:
    """Undo the part of the way from x0 that ran along flat directions, which no gradient method would go."""
    assert result.last_step is not None
    x, value = result.end
    needless = result.last_step.solver.null_component(x - x0, np.ones(x.size), with_weak=not loss.convex)
    if needless is None or norm(needless) <= _ALREADY_NEAREST * norm(x - x0):
        return result
    if not loss.precise_value(x - needless) <= value + _STILL_LOWEST * result.decrease:
        share = _level_share(loss, result.end, -needless)
        if share < _WORTH_RETURNING:
            return result
        needless = share * needless
    polished = projected_newton(loss, PolyhedralPenalty.zero(x.size), x - needless, x0)
    is_as_good = polished.error <= max(result.error, _AS_GOOD * (abs(value) + result.decrease))
    return polished if polished.is_converged and is_as_good else result


def _level_share(loss: Loss, start: EvaluatedPoint, move: Array) -> float:
    """How much of a move can be made before f rises, as a squared hinge does at the edge of its minimisers."""
    low, high = 0.0, 1.0
    while high - low > EPS and high > _WORTH_RETURNING:
        middle = (low + high) / 2
        low, high = (middle, high) if loss.precise_value(start.x + middle * move) <= start.value else (low, middle)
    return low


def _tidied(last_step: NewtonStep, end: EvaluatedPoint) -> EvaluatedPoint:
    """A round number nearby, if it is as good. A flat minimum, such as that of x⁴, is only ever approached."""
    loss, scales = last_step.loss, last_step.model.scales
    slope = norm(loss.grad(end.x) / scales)
    for decimals in _TIDY_DECIMALS:
        x = np.round(end.x, decimals) + 0.0  # which turns −0.0 into 0.0
        if (value := loss.precise_value(x)) > end.value:
            continue
        is_steeper = norm(loss.grad(x) / scales) > slope  # not so if the gradient is NaN there
        if not is_steeper:
            return EvaluatedPoint(x, value)
    return end
