"""Telling a minimum from an infimum. Far along exp(−x) the decrement is as small as at any minimiser."""

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode.problems.loss import Loss
from nsa_ode.problems.minimize.line import Line
from nsa_ode.problems.minimize.newton import Descent
from nsa_ode.problems.minimize.plan import Plan

_AT_REST = 1e-10  # a step under this share of every entry of x is rounding
_MOVING = 1e-6  # the entries that a direction changes by more than this share are the ones that it is about
_CLEAR_RISE = 1e3  # in units of the noise of f
_LOOKS_BACK = 4.0 ** np.arange(16)  # multiples of the last step, up to a billion, at which a rise is looked for
_LOOKS_AHEAD = (1.0, 4.0, 16.0, 64.0)  # multiples of that distance, at none of which f may rise
_PAST_THE_END = 8.0  # Newton's steps that it takes to pass the point where max(u, 0)ᵖ reaches zero, for p up to 8


def is_escaping(last: Plan, x0: Array) -> bool:
    """Whether f rises behind the last point and never ahead, along the last step or a direction that went flat."""
    model = last.model
    x, free = model.here.x, model.face.free
    size = (abs(x) + abs(x0))[free]
    if np.any(abs(last.step.move) > _AT_REST * size):
        for move in (last.step.move, -last.step.move):  # a step that is made of noise may point either way
            if _is_one_sided(last, move) and _has_slope(last, move, size, _PAST_THE_END):
                return True
    travelled = last.curvature.flat_part((x - x0)[free], model.scales, with_faint=True)
    if travelled is None or not np.any(abs(travelled) > _MOVING * size):
        return False
    return _is_one_sided(last, travelled, furthest=1.0) and _has_slope(last, travelled, size, 0.0)


def _is_one_sided(last: Plan, direction: Array, furthest: float = np.inf) -> bool:
    ahead, behind = last.line(direction), last.line(-direction)
    level = last.point.value + _CLEAR_RISE * last.value_noise
    for t in _LOOKS_BACK[furthest >= _LOOKS_BACK]:
        if ahead.at(t).value > level or t * _LOOKS_AHEAD[-1] > ahead.first_edge:
            return False
        if behind.at(t).value > level:
            return _never_rises(ahead, t, level)
    return False


def _never_rises(line: Line, t: float, level: float) -> bool:
    return all(line.at(t * look).value <= level for look in _LOOKS_AHEAD)


def _has_slope(last: Plan, direction: Array, size: Array, t: float) -> bool:
    """A function that turns exactly flat, as a squared hinge does, has its minimisers there."""
    face = last.model.face
    slopes = face.restrict(last.loss.grad(last.line(direction).at(t).x) + face.linear)
    return bool(slopes[abs(direction) > _MOVING * size].any())


def keeps_falling(loss: Loss, descent: Descent, x0: Array) -> bool:
    """Whether a search that did not converge was heading for infinity."""
    x, value = descent.end
    return descent.drop > 0 and all(loss.level(x + look * (x - x0)) <= value for look in _LOOKS_AHEAD)
