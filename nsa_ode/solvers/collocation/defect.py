"""Defect control (Enright, 1989): how far a window's polynomial p misses the ODE between its nodes.

Collocation makes the defect p' − field(t, p) vanish at the nodes, which are few. A narrow bump of f, or a kink, can lie
between two of them and leave the polynomial looking well resolved. The integral of the defect estimates that error.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import TINY, Array, norm
from nsa_ode.problems.losses import uncentred
from nsa_ode.problems.losses.callback import Callback
from nsa_ode.solvers.active_set import ActiveSetSystem
from nsa_ode.solvers.collocation.window import Window, radau
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.jacobians import jacobian
from nsa_ode.solvers.system import System

# Test points between two nodes. With the most, they lie about as close as the stages of DOP853 by default.
_MOST_POINTS, _LEAST_POINTS = 16, 4
_BATCH_NUMBERS = 2**15  # a batch of states that is smaller than this costs little more than the Python around it
_DENSE_STATE = 600  # the largest state whose Jacobian is formed
# An error inside a window is that of its samples alone, whereas one at its end stays for the rest of the run.
_INSIDE_WEIGHT = 1 / 7
_END_WEIGHT_ON_PIECE = 7.0  # at a joint such as that of |u|^2.5, each passage would use up the whole tolerance


def needs_defect_control(system: System) -> bool:
    """Only an `analytic` flow on a built-in loss, which is analytic and convex, is known to hide nothing."""
    is_analytic = vars(type(system.flow)).get("analytic", False)  # a subclass may add any term
    return not is_analytic or isinstance(uncentred(system.problem.smooth), Callback)


class _Grid(NamedTuple):
    """The midpoint rule on [0, 1], with each gap between a rule's points cut into equal parts."""

    points: Array
    widths: Array
    values: Array  # from a polynomial's values at the rule's points to its values here
    slopes: Array  # and to its slopes here


@cache
def _grid(count: int, parts: int) -> _Grid:
    rule = radau(count)
    widths = np.diff(rule.points).repeat(parts) / parts
    points = widths.cumsum() - widths / 2
    values = Window(0.0, 1.0, rule).weights(points)
    return _Grid(points, widths, values, values.dot(rule.derivative))


class Defect:
    """The defect of the polynomial through `states`, at as many points as there are `evaluations`."""

    def __init__(self, system: System, window: Window, states: Array, tolerance: Tolerance) -> None:
        self._system, self._window, self._end, self._tolerance = system, window, states[-1], tolerance
        grid = _grid(window.count, min(max(_BATCH_NUMBERS // states.size, _LEAST_POINTS), _MOST_POINTS))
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
