"""The collocation equations Y = y₀ + h·A·field(t, Y) of any flow, whose unknowns Y are the states at the nodes.

Jacobians come from finite differences. A small state gets full Newton, with a new Jacobian at every node from the same
batch as the slopes. A larger one gets simplified Newton, with one Jacobian for the window. In the eigenvectors of the
rule's matrix A its step decouples into complex systems of the state's size, as in Hairer and Wanner's RADAU5.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from discretizations.core.arrays import Array, norm
from nsa_ode.solvers.collocation.window import Window, radau
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.system import System

_MAX_UNKNOWNS = 120  # of a dense system that costs no more than a call of the field
_MAX_START_UNKNOWNS = 800  # of one that costs less than the many short windows that a singular start needs without it
_MAX_CHEAP_STATE = 64  # entries, up to which these equations are faster than SciPy
_MAX_NODES = 24
_MAX_FROZEN_NODES = 12  # beyond this, the eigenvectors of the rule are too ill-conditioned to precondition with
_DIFFERENCE = 1e-7  # relative to an entry: near √ε, where rounding and truncation errors balance
_MIN_SCALE = 1e-3  # the fraction of the state's norm that is added to each entry's size
# Some entries may converge far more slowly than the first corrections suggest, so a smaller θ is not trusted.
_MIN_CONTRACTION = 0.1


def is_cheap(system: System) -> bool:
    """Whether collocation beats SciPy on this flow even without a linear structure."""
    return system.spec.size <= _MAX_CHEAP_STATE and system.batches and system.problem.smooth.batched


def max_nodes(system: System) -> int:
    if not _is_small(system):
        return _MAX_FROZEN_NODES
    return min(2 * (_MAX_UNKNOWNS // (2 * system.spec.size)), _MAX_NODES)


def full_equations(system: System, window: Window, y: Array, tolerance: Tolerance) -> "FullEquations":
    # r/t varies too much for a single Jacobian if the window is longer than the time since the start.
    is_near_start = window.length > window.start - system.flow.t0 and y.size * window.count <= _MAX_START_UNKNOWNS
    if _is_small(system) or (is_near_start and system.limit(system.start()) is not None):
        return _FullNewton(system, window, y, tolerance)
    return _SimplifiedNewton(system, window, y, tolerance)


def _is_small(system: System) -> bool:
    return is_cheap(system) and system.spec.size * _MAX_FROZEN_NODES <= _MAX_UNKNOWNS


class FullEquations:
    """What full and simplified Newton have in common."""

    min_contraction, unknowns_are_gradients = _MIN_CONTRACTION, False

    def __init__(self, system: System, window: Window, y: Array, tolerance: Tolerance) -> None:
        self.initial, self.unknowns = y, np.tile(y, (window.count, 1))
        self.growth_rate, self.jacobian_evaluations = 0.0, 0
        self._system, self._times = system, window.times
        self._integral = window.length * window.rule.integral
        self._weights = tolerance.weights
        whole = (norm(y) + tolerance.reach + tolerance.at(y)) / tolerance.weights
        self._steps = _DIFFERENCE * (abs(y) + _MIN_SCALE * whole)

    def correction(self) -> tuple[Array, Array]:
        step = self._newton_step()
        return step, (step * self._weights).ravel() / math.sqrt(len(step))

    def states(self) -> Array:
        return np.concatenate([self.initial[None], self.unknowns])

    def matches_real_calls(self, states: Array) -> bool:
        """A batch that couples its columns, as by `np.any(t > 1)`, may still be right at one end. So check both."""
        system, (nodes, slopes) = self._system, self._last_batch
        return not system.batches or all(system.is_field(self._times[i], nodes[i], slopes[i]) for i in (0, -1))

    def accept(self, states: Array, iterations: int) -> None:
        """Nothing is reused."""

    def _newton_step(self) -> Array:
        raise NotImplementedError

    def _residual(self, slopes: Array) -> Array:
        self._last_batch = self.unknowns.copy(), slopes
        residual: Array = self.initial - self.unknowns + self._integral.dot(slopes)
        return residual

    def _linearised(self, times: Array, states: Array) -> tuple[Array, Array]:
        """The slope at each state, and the Jacobians: entry [a, i, b] is ∂(slope a)/∂(entry b) at state i."""
        count, size = states.shape
        probes = states.T[:, :, None] + (self._steps[:, None] * np.eye(size, size + 1))[:, None]
        slopes = self._system.fields(times.repeat(size + 1), probes.reshape(size, -1)).reshape(size, count, size + 1)
        self.jacobian_evaluations += count * size
        jacobians = (slopes[:, :, :-1] - slopes[:, :, -1:]) / self._steps
        return slopes[:, :, -1].T, np.where(np.isfinite(jacobians), jacobians, 0.0)

    def _note_growth(self, jacobian: Array) -> None:
        """Even on a convex f, a flow that is not linear may have a mode that grows."""
        self.growth_rate = float(np.linalg.eigvals(jacobian).real.max())


class _FullNewton(FullEquations):
    def _newton_step(self) -> Array:
        slopes, jacobians = self._linearised(self._times, self.unknowns)
        self._last_jacobian = jacobians[:, -1]
        matrix = (self._integral[:, None, :, None] * -jacobians).reshape(slopes.size, -1)
        matrix.ravel()[:: slopes.size + 1] += 1
        step = np.linalg.solve(matrix, self._residual(slopes).ravel())
        return np.asarray(step, dtype=float).reshape(slopes.shape)

    def states(self) -> Array:
        self._note_growth(self._last_jacobian)
        return super().states()


class _RuleEigenbasis(NamedTuple):
    """The eigenvalues of a rule's matrix A, one of each conjugate pair, and the changes of basis."""

    values: NDArray[np.complex128]
    into: NDArray[np.complex128]
    back: NDArray[np.complex128]


@cache
def _rule_eigenbasis(count: int) -> _RuleEigenbasis:
    values, vectors = np.linalg.eig(radau(count).integral.astype(complex))
    upper = values.imag > 0  # the number of nodes is even, so that none is real
    return _RuleEigenbasis(values[upper], np.linalg.inv(vectors)[upper], 2 * vectors[:, upper])


class _SimplifiedNewton(FullEquations):
    def __init__(self, system: System, window: Window, y: Array, tolerance: Tolerance) -> None:
        super().__init__(system, window, y, tolerance)
        self._eigenbasis = _rule_eigenbasis(window.count)
        jacobian = self._linearised(np.array([window.start + window.length / 2]), y[None])[1][:, 0]
        self._note_growth(jacobian)
        self._inverses = np.linalg.inv(
            np.eye(y.size) - np.multiply.outer(window.length * self._eigenbasis.values, jacobian)
        )

    def _newton_step(self) -> Array:
        residual = self._eigenbasis.into.dot(self._residual(self._system.fields(self._times, self.unknowns.T).T))
        step: Array = self._eigenbasis.back.dot(np.matmul(self._inverses, residual[:, :, None])[:, :, 0]).real
        return step
