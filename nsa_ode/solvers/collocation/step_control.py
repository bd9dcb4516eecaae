"""The length and the number of nodes of the next window.

The Legendre coefficients of a path tell how many nodes it needed. That number grows as a power of the window's length,
so each window measures the path's *pace*: nodes^(1/power) for each unit of time. The constants were tuned on the
benchmark's problems, where halving or doubling any of them changes the time by under a tenth.

Collocation makes the defect p' − field(t, p) vanish at the nodes, which are few. A narrow bump of f, or a kink, can lie
between two of them and leave the polynomial looking well resolved. The integral of the defect estimates that error.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import TINY, Array, norm
from nsa_ode.problems.losses import uncentred
from nsa_ode.problems.losses.callback import Callback
from nsa_ode.solvers.active_set import ActiveSetSystem
from nsa_ode.solvers.collocation.window import Window, radau
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.linear_structure import jacobian
from nsa_ode.solvers.system import System

_POWER = 0.55  # of a sinusoid at nine digits, between 12 and 32 nodes
_FIRST_NODES, _MIN_NODES = 16, 6
_SPARE_NODES = 1.0  # beyond the forecast, because a rejection costs a whole window
_SLOPE_OVER = 4  # coefficients from which the decay of a spectrum is extrapolated
_MIN_DECAY = 0.25  # of a spectrum's logarithm for each degree; a plateau is taken to fall this fast
_STEEPEST_FALL = 100  # from one coefficient to the next; a steeper one is an accident of symmetry
_TREND = 0.4  # the share of the last fall in pace that is expected to recur
_AFTER_REJECTION = 1.2  # the least rise in pace
_CAUTION, _LASTING = 1.4, 0.8  # a rejection raises the next forecasts by this factor, which fades by this power
_PAST_EVENT = 1.01  # an unresolved window places its event about this well

# The Hessian varies more across a longer window, so Newton's method contracts less. It is best near this ratio.
_GOOD_CONTRACTION = 0.15
_MIN_GROWTH, _MAX_GROWTH = 0.8, 2.5
_AFTER_DIVERGENCE = 0.4
_DEEPEST_CUT = 0.02  # which puts what lay before the first node among the nodes
_STRETCH = 1.08  # a window may be this much longer than planned, to reach the end

# Test points between two nodes. With the most, they lie about as close as the stages of DOP853 by default.
_MAX_POINTS, _MIN_POINTS = 16, 4
_BATCH_NUMBERS = 2**15  # a batch of states that is smaller than this costs little more than the Python around it
_DENSE_STATE = 600  # the largest state whose Jacobian is formed
# An error inside a window is that of its samples alone, whereas one at its end stays for the rest of the run.
_INSIDE_WEIGHT = 1 / 7
_END_WEIGHT_ON_PIECE = 7.0  # at a joint such as that of |u|^2.5, each passage would use up the whole tolerance


def _tail(spectrum: list[float], degree: int = -1) -> float:
    """The error of the polynomial up to a degree. Two coefficients count, since either may vanish by symmetry."""
    return max(spectrum[degree], spectrum[degree - 1] / 4)


def truncation_error(spectrum: list[float]) -> float:
    """The tail with all the coefficients that would follow it, which are many if they fall slowly, as near a kink."""
    return _tail(spectrum) / (1 - math.exp(-_decay(spectrum)))


def _decay(spectrum: list[float]) -> float:
    """Of the logarithm of the last coefficients, for each degree."""
    fall = _tail(spectrum, -1 - _SLOPE_OVER) / (_tail(spectrum) + TINY)
    return max(math.log(max(fall, 1.0)) / _SLOPE_OVER, _MIN_DECAY)


def nodes_needed(spectrum: list[float], allowed: float) -> float:
    """The degree, as a real number, at which the coefficients fall below what is allowed."""
    highest, size = len(spectrum) - 1, _tail(spectrum)
    if size > allowed:
        return highest + math.log(size / allowed) / _decay(spectrum)
    for degree in range(highest - 1, 0, -1):
        above = _tail(spectrum, degree)
        if above > allowed:
            return degree + math.log(above / allowed) / math.log(above / max(size, allowed / _STEEPEST_FALL))
        size = above
    return 1.0


@dataclass
class WindowController:
    longest: float  # what Newton's method is expected to manage
    _pace: float | None = None  # forecast for the next window
    _measured: float | None = None  # on the last one that was accepted
    _caution: float = 1.0

    def plan(self, remaining: float, max_nodes: int) -> tuple[float, int]:
        """The length of the next window, at most `remaining`, and its number of nodes, which is even."""
        length = self.longest
        if self._pace is not None:
            length = min(length, (max_nodes - _SPARE_NODES) ** (1 / _POWER) / self._pace)
        if remaining < _STRETCH * length:
            length = remaining
        elif remaining < 2 * length:  # two like windows cost less than a long one and a short one
            length = remaining / 2
        if self._pace is None:
            return length, min(_FIRST_NODES, max_nodes)
        pairs = math.ceil(((self._pace * length) ** _POWER + _SPARE_NODES) / 2)
        return length, min(max(2 * pairs, _MIN_NODES), max_nodes)

    def accepted(self, length: float, needed: float, contraction: float) -> None:
        pace = needed ** (1 / _POWER) / length
        fall = 1.0 if self._measured is None else min(max(pace / self._measured, 1 / _MAX_GROWTH), 1.0)
        self._pace, self._measured = pace * fall**_TREND * self._caution, pace
        self._caution **= _LASTING
        growth = math.sqrt(_GOOD_CONTRACTION / max(contraction, _GOOD_CONTRACTION / _MAX_GROWTH**2))
        # A window that was cut short, to end on a stop, says nothing against the length that was planned.
        self.longest = max(growth, _MIN_GROWTH) * length if growth < _MAX_GROWTH else max(growth * length, self.longest)

    def unresolved(self, length: float, needed: float) -> None:
        self._pace = max(needed ** (1 / _POWER) / length, _AFTER_REJECTION * (self._pace or 0.0))
        self.longest, self._caution = length, _CAUTION

    def overshot(self, length: float, max_nodes: int) -> None:
        """A window ran past a switch, beyond which the field need not be smooth. `length` would just reach it."""
        self.longest = _PAST_EVENT * length
        self._pace = (max_nodes - 2 * _SPARE_NODES) ** (1 / _POWER) / self.longest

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


def needs_defect_control(system: System) -> bool:
    """Only an `analytic` flow on a built-in loss, which is analytic and convex, is known to hide nothing."""
    is_analytic = vars(type(system.flow)).get("analytic", False)  # a subclass may add any term
    return not is_analytic or isinstance(uncentred(system.problem.smooth), Callback)


class _MidpointGrid(NamedTuple):
    """The midpoint rule on [0, 1], with each gap between a rule's points cut into equal parts."""

    points: Array
    widths: Array
    values: Array  # from a polynomial's values at the rule's points to its values here
    slopes: Array  # and to its slopes here


@cache
def _midpoint_grid(count: int, parts: int) -> _MidpointGrid:
    rule = radau(count)
    widths = np.diff(rule.points).repeat(parts) / parts
    points = widths.cumsum() - widths / 2
    values = Window(0.0, 1.0, rule).weights(points)
    return _MidpointGrid(points, widths, values, values.dot(rule.derivative))


class Defect:
    """The defect of the polynomial through `states`, at as many points as there are `evaluations`."""

    def __init__(self, system: System, window: Window, states: Array, tolerance: Tolerance) -> None:
        self._system, self._window, self._end, self._tolerance = system, window, states[-1], tolerance
        grid = _midpoint_grid(window.count, min(max(_BATCH_NUMBERS // states.size, _MIN_POINTS), _MAX_POINTS))
        moves = states - self._end
        fields = system.fields(window.start + window.length * grid.points, (self._end + grid.values.dot(moves)).T)
        defects = grid.slopes.dot(moves).T - window.length * fields
        self._integrals = (defects * grid.widths).cumsum(axis=1)
        self.evaluations = len(grid.points)

    def is_within(self, allowed: float, importance: Array) -> bool:
        """Whether the error is. `importance` weighs the square of each of its entries."""
        end_weight = _END_WEIGHT_ON_PIECE if isinstance(self._system, ActiveSetSystem) else 1.0

        def error(integrals: Array) -> float:
            sizes = np.sqrt(importance.dot(integrals * integrals))
            return float(np.maximum(_INSIDE_WEIGHT * sizes.max(), end_weight * sizes[-1]))

        plain = error(self._integrals)
        return plain <= allowed or (plain < np.inf and error(self._filtered()) <= allowed)

    def _filtered(self) -> Array:
        """A stiff mode has a large defect for a small error. So apply (I − hJ)⁻¹, as RADAU5 does to its estimate."""
        window, size = self._window, self._end.size
        step, derivative = window.length / window.count, jacobian(self._system, window.end, self._end, self._tolerance)
        if size <= _DENSE_STATE:
            filtered: Array = np.linalg.solve(np.eye(size) - step * derivative(np.eye(size)), self._integrals)
            return filtered
        largest = self._integrals[:, [norm(self._integrals).argmax()]]
        rate = norm(derivative(largest))[0] / (norm(largest)[0] + TINY)  # stands in for J
        damped: Array = self._integrals / (1 + step * float(rate))
        return damped
