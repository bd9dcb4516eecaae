"""The frozen Hessian that preconditions the windows: where it is taken, and when it is renewed."""

import math
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.solver_objective import SolverObjective
from nsa_ode.problems.losses.on_data import CentredLoss
from nsa_ode.solvers.collocation.window import Window

# Costs, in multiplications, as measured.
_ITERATION_OVERHEAD = 10**6  # Python's share of an iteration
_HESSIAN_OVERHEAD = 10**6  # and of a Hessian
_EIGENVECTORS_SQUARE, _EIGENVECTORS_CUBE = 2000, 3  # times n², and times n³
_SYMMETRY = 0.4  # of a product that forms a Hessian, what is left since it is symmetric and rough

_FREE_ITERATIONS = 2  # those that a window would take with a fresh Hessian too
_ROUGH_UP_TO = 1e4  # the stiffness of a window, L·|K|, up to which the rounding of float32 does not slow Newton down


class Curvature(NamedTuple):
    """A Hessian, with its eigenvalues in increasing order and its eigenvectors, one a row."""

    matrix: Array
    values: Array
    vectors: Array
    trace: float


def hessian_price(problem: SolverObjective) -> float:
    """The multiplications that it takes to form a Hessian and find its eigenvectors."""
    n = problem.x0.size
    forming = _SYMMETRY * n * max(n * problem.width, problem.cost / 2)  # sparse rows are made dense for it
    return _HESSIAN_OVERHEAD + forming + n**2 * (_EIGENVECTORS_SQUARE + _EIGENVECTORS_CUBE * n)


class FrozenHessian:
    def __init__(self, problem: SolverObjective, x: Array) -> None:
        self._problem = problem
        self._price = hessian_price(problem)
        self._centre, self._last_point = x, x  # where the next one is to be taken, and where the path has got to
        self._curvature: Curvature | None = None
        self._is_rough = False
        self._wasted = 0.0  # on iterations that a fresh one might have saved

    def for_window(self, response: float) -> Curvature:
        """`response` is the size of the window's matrix K, which takes the forces to the points."""
        may_be_rough = isinstance(self._problem.smooth, CentredLoss) and self._problem.L * response < _ROUGH_UP_TO
        if self._curvature is None or (self._is_rough and not may_be_rough):
            self._curvature, self._is_rough, self._wasted = self._formed(may_be_rough), may_be_rough, 0.0
        return self._curvature

    def accepted(self, window: Window, points: Array, iterations: int) -> None:
        """Note a solved window, with the `points` at which it asked about f."""
        problem = self._problem
        self._last_point = points[-1]
        self._wasted += max(iterations - _FREE_ITERATIONS, 0) * (window.count * problem.cost + _ITERATION_OVERHEAD)
        # Unless f is convex, an old Hessian could also hide a direction along which the path is unstable.
        if not problem.smooth.quadratic and (self._wasted > self._price or problem.convex is not True):
            self._centre, self._curvature = window.rule.ahead.dot(points), None

    def diverged(self) -> None:
        if self._centre is not self._last_point:
            self._centre, self._curvature = self._last_point, None

    def _formed(self, rough: bool) -> Curvature:
        smooth = self._problem.smooth
        matrix = (smooth.single if rough and isinstance(smooth, CentredLoss) else smooth).hessian(self._centre)
        if not math.isfinite(matrix.sum()):  # the centre is a forecast, and may lie outside the domain of f
            matrix = np.nan_to_num(smooth.hessian(self._last_point), posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh(matrix)
        if self._problem.convex is True:
            values = np.maximum(values, 0.0)
        return Curvature(matrix, values, np.ascontiguousarray(vectors.T), float(abs(values).sum()))
