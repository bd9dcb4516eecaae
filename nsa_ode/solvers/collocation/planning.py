"""The length and the number of nodes of the next window.

The Legendre coefficients of a path tell how many nodes it needed. That number grows as a power of the window's length,
so each window measures the path's *pace*: nodes^(1/power) for each unit of time. The constants were tuned on the
benchmark's problems, where halving or doubling any of them changes the time by under a tenth.
"""

import math
from dataclasses import dataclass

from discretizations.core.arrays import TINY

_POWER = 0.55  # of a sinusoid at nine digits, between 12 and 32 nodes
_FIRST_NODES, _LEAST_NODES = 16, 6
_SPARE_NODES = 1.0  # beyond the forecast, because a rejection costs a whole window
_SLOPE_OVER = 4  # coefficients from which the decay of a spectrum is extrapolated
_LEAST_DECAY = 0.25  # of a spectrum's logarithm for each degree; a plateau is taken to fall this fast
_STEEPEST_FALL = 100  # from one coefficient to the next; a steeper one is an accident of symmetry
_TREND = 0.4  # the share of the last fall in pace that is expected to recur
_AFTER_REJECTION = 1.2  # the least rise in pace
_CAUTION, _LASTING = 1.4, 0.8  # a rejection raises the next forecasts by this factor, which fades by this power
_PAST_EVENT = 1.01  # an unresolved window places its event about this well

# The Hessian varies more across a longer window, so Newton's method contracts less. It is best near this ratio.
_GOOD_CONTRACTION = 0.15
_LEAST_GROWTH, _MOST_GROWTH = 0.8, 2.5
_AFTER_DIVERGENCE = 0.4
_DEEPEST_CUT = 0.02  # which puts what lay before the first node among the nodes
_STRETCH = 1.08  # a window may be this much longer than planned, to reach the end


def tail(spectrum: list[float], degree: int = -1) -> float:
    """The error of the polynomial up to a degree. Two coefficients count, since either may vanish by symmetry."""
    return max(spectrum[degree], spectrum[degree - 1] / 4)


def truncation(spectrum: list[float]) -> float:
    """The tail with all the coefficients that would follow it, which are many if they fall slowly, as near a kink."""
    return tail(spectrum) / (1 - math.exp(-_decay(spectrum)))


def _decay(spectrum: list[float]) -> float:
    """Of the logarithm of the last coefficients, for each degree."""
    fall = tail(spectrum, -1 - _SLOPE_OVER) / (tail(spectrum) + TINY)
    return max(math.log(max(fall, 1.0)) / _SLOPE_OVER, _LEAST_DECAY)


def nodes_needed(spectrum: list[float], allowed: float) -> float:
    """The degree, as a real number, at which the coefficients fall below what is allowed."""
    highest, size = len(spectrum) - 1, tail(spectrum)
    if size > allowed:
        return highest + math.log(size / allowed) / _decay(spectrum)
    for degree in range(highest - 1, 0, -1):
        above = tail(spectrum, degree)
        if above > allowed:
            return degree + math.log(above / allowed) / math.log(above / max(size, allowed / _STEEPEST_FALL))
        size = above
    return 1.0


@dataclass
class Planner:
    longest: float  # what Newton's method is expected to manage
    _pace: float | None = None  # forecast for the next window
    _measured: float | None = None  # on the last one that was accepted
    _caution: float = 1.0

    def plan(self, remaining: float, most_nodes: int) -> tuple[float, int]:
        """The length of the next window, at most `remaining`, and its number of nodes, which is even."""
        length = self.longest
        if self._pace is not None:
            length = min(length, (most_nodes - _SPARE_NODES) ** (1 / _POWER) / self._pace)
        if remaining < _STRETCH * length:
            length = remaining
        elif remaining < 2 * length:  # two like windows cost less than a long one and a short one
            length = remaining / 2
        if self._pace is None:
            return length, min(_FIRST_NODES, most_nodes)
        pairs = math.ceil(((self._pace * length) ** _POWER + _SPARE_NODES) / 2)
        return length, min(max(2 * pairs, _LEAST_NODES), most_nodes)

    def accepted(self, length: float, needed: float, contraction: float) -> None:
        pace = needed ** (1 / _POWER) / length
        fall = 1.0 if self._measured is None else min(max(pace / self._measured, 1 / _MOST_GROWTH), 1.0)
        self._pace, self._measured = pace * fall**_TREND * self._caution, pace
        self._caution **= _LASTING
        growth = math.sqrt(_GOOD_CONTRACTION / max(contraction, _GOOD_CONTRACTION / _MOST_GROWTH**2))
        # A window that was cut short, to end on a stop, says nothing against the length that was planned.
        self.longest = (
            max(growth, _LEAST_GROWTH) * length if growth < _MOST_GROWTH else max(growth * length, self.longest)
        )

    def unresolved(self, length: float, needed: float) -> None:
        self._pace = max(needed ** (1 / _POWER) / length, _AFTER_REJECTION * (self._pace or 0.0))
        self.longest, self._caution = length, _CAUTION

    def overshot(self, length: float, most_nodes: int) -> None:
        """A window ran past a switch, beyond which the field need not be smooth. `length` would just reach it."""
        self.longest = _PAST_EVENT * length
        self._pace = (most_nodes - 2 * _SPARE_NODES) ** (1 / _POWER) / self.longest

    def diverged(self, length: float) -> None:
        self.longest = _AFTER_DIVERGENCE * length

    def missed_feature(self, length: float) -> None:
        """The polynomial looked resolved, but missed the ODE between its nodes. Closer nodes will see why."""
        self.longest = _AFTER_DIVERGENCE * length
        if self._pace is not None:
            self._pace /= _AFTER_DIVERGENCE

    def missed_corner(self, length: float, excess: float) -> None:
        """The path turned before the first node, and the error of that was `excess` times what is allowed."""
        self.longest = length * min(max(1 / excess, _DEEPEST_CUT), _AFTER_DIVERGENCE)
