"""The minimum of a smooth loss."""

from dataclasses import replace

import numpy as np

from discretizations.core.arrays import EPS, Array, norm
from nsa_ode.problems.loss import Loss, Minimum
from nsa_ode.problems.measured import COARSE_RESOLUTION
from nsa_ode.problems.minimize.certificate import KEEPS_FALLING, UNBOUNDED, is_certain, not_found, on_plateau, solved
from nsa_ode.problems.minimize.escape import is_escaping, keeps_falling
from nsa_ode.problems.minimize.faces import Region
from nsa_ode.problems.minimize.flatness import MAX_DESCENTS, surroundings
from nsa_ode.problems.minimize.line import Point
from nsa_ode.problems.minimize.newton import Descent, descend
from nsa_ode.problems.minimize.plan import Plan
from nsa_ode.problems.minimize.quasi_newton import approach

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
        start = loss.first_guess(x0) if loss.convex else approach(loss, x0)
    descent = descend(loss, Region.everywhere(x0.size), start, x0)
    return refusal(loss, descent, x0) or conclude(loss, descent, x0, is_unique=solution is not None)


def is_certified(loss: Loss, descent: Descent) -> bool:
    return is_certain(loss, descent.end.value, descent.drop, descent.doubt, is_settled=descent.is_settled)


def refusal(loss: Loss, descent: Descent, x0: Array) -> Minimum | None:
    """Why the end of this descent is no minimum, if it is none."""
    if descent.is_unbounded:
        return UNBOUNDED if descent.end.value < -descent.drop / 2 else KEEPS_FALLING
    may_escape = not (loss.quadratic or loss.modulus())
    if descent.last is None or not is_certified(loss, descent):
        is_falling = may_escape and keeps_falling(loss, descent, x0)
        return KEEPS_FALLING if is_falling else not_found(descent.end.value, descent.doubt)
    return KEEPS_FALLING if may_escape and is_escaping(descent.last, x0) else None


def conclude(loss: Loss, descent: Descent, x0: Array, *, is_unique: bool = False) -> Minimum:
    """The minimum that a certified descent stands for. If it ended on a saddle, the search goes on from there."""
    for _ in range(MAX_DESCENTS):
        if not (is_unique or loss.modulus()):
            descent = _nearest(loss, descent, x0)
        around = surroundings(descent, x0)
        if around.is_plateau:
            return on_plateau(descent.end.value)
        if around.lower is None:
            return replace(_solved(loss, descent), is_isolated=around.is_isolated)
        descent = descend(loss, Region.everywhere(x0.size), approach(loss, around.lower), x0)
        if (refused := refusal(loss, descent, x0)) is not None:
            return refused
    return not_found(descent.end.value, np.inf)


def _solved(loss: Loss, descent: Descent) -> Minimum:
    assert descent.last is not None
    end = descent.end if loss.convex else _tidied(descent.last, descent.end)
    found = solved(end, descent.last.model.here, descent.drop, descent.stated_error)
    if descent.last.step.flat_slope and descent.last.model.here.resolution >= COARSE_RESOLUTION:
        return replace(found, notes=(*found.notes, _SEEMS_FLAT))
    if loss.quadratic and (condition := descent.last.curvature.condition) > _ILL_CONDITIONED:
        digits = max(-np.log10(condition * EPS), 0)
        warning = (
            f"The data are ill-conditioned (condition number {condition:.0e} with scaled columns), so their own "
            f"rounding may leave x⋆ and f⋆ only {digits:.0f} correct digits. Centre the features or add l2."
        )
        return replace(found, warning=warning)
    return found


def _nearest(loss: Loss, descent: Descent, x0: Array) -> Descent:
    """Undo the part of the way from x0 that ran along flat directions, which no gradient method would go."""
    assert descent.last is not None
    x, value = descent.end
    needless = descent.last.curvature.flat_part(x - x0, np.ones(x.size), with_faint=not loss.convex)
    if needless is None or norm(needless) <= _ALREADY_NEAREST * norm(x - x0):
        return descent
    if not loss.level(x - needless) <= value + _STILL_LOWEST * descent.drop:
        share = _level_share(loss, descent.end, -needless)
        if share < _WORTH_RETURNING:
            return descent
        needless = share * needless
    polished = descend(loss, Region.everywhere(x.size), x - needless, x0)
    is_as_good = polished.error <= max(descent.error, _AS_GOOD * (abs(value) + descent.drop))
    return polished if polished.is_settled and is_as_good else descent


def _level_share(loss: Loss, start: Point, move: Array) -> float:
    """How much of a move can be made before f rises, as a squared hinge does at the edge of its minimisers."""
    low, high = 0.0, 1.0
    while high - low > EPS and high > _WORTH_RETURNING:
        middle = (low + high) / 2
        low, high = (middle, high) if loss.level(start.x + middle * move) <= start.value else (low, middle)
    return low


def _tidied(last: Plan, end: Point) -> Point:
    """A round number nearby, if it is as good. A flat minimum, such as that of x⁴, is only ever approached."""
    loss, scales = last.loss, last.model.scales
    slope = norm(loss.grad(end.x) / scales)
    for decimals in _TIDY_DECIMALS:
        x = np.round(end.x, decimals) + 0.0  # which turns −0.0 into 0.0
        if (value := loss.level(x)) > end.value:
            continue
        is_steeper = norm(loss.grad(x) / scales) > slope  # not so if the gradient is NaN there
        if not is_steeper:
            return Point(x, value)
    return end
