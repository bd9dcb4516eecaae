"""The equations of a window for any flow at all. The unknowns are the states at the nodes.

Jacobians come from differences. A small state gets a new one at every node in every iteration, from the same batch as
its slopes. A larger one gets one for the whole window: in the eigenvectors of the rule's integral, Newton's step then
splits into one system for each node, as in Hairer and Wanner's RADAU.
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

_MOST_UNKNOWNS = 120  # for which one dense system costs no more than a call of the field
_MOST_OPENING_UNKNOWNS = 800  # and no more than the many short windows that would leave a singular start otherwise
_MOST_CHEAP_STATE = 64
_MOST_NODES = 24
_MOST_FROZEN_NODES = 12  # beyond this, the eigenvectors of the rule are too ill-conditioned to precondition with
_DIFFERENCE = 1e-7  # of an entry's size: near the root of ε, where rounding and curvature spoil a difference alike
_LEAST_SHARE = 1e-3  # of the whole state's size, which is added to that of each entry
# Some entries may converge far more slowly than the first corrections suggest, so a quicker rate is not believed.
_LEAST_CONTRACTION = 0.1


def is_cheap(system: System) -> bool:
    """Whether collocation beats SciPy on this flow even if it cannot read it."""
    return system.spec.size <= _MOST_CHEAP_STATE and system.batches and system.problem.smooth.batched


def most_nodes(system: System) -> int:
    if not _is_small(system):
        return _MOST_FROZEN_NODES
    return min(2 * (_MOST_UNKNOWNS // (2 * system.spec.size)), _MOST_NODES)


def state_equations(system: System, window: Window, y: Array, tolerance: Tolerance) -> "StateEquations":
    # No one Jacobian stands for r/t on a window that is long beside its start's age.
    is_opening = window.length > window.start - system.flow.t0 and y.size * window.count <= _MOST_OPENING_UNKNOWNS
    if _is_small(system) or (is_opening and system.limit(system.start()) is not None):
        return _Renewed(system, window, y, tolerance)
    return _Frozen(system, window, y, tolerance)


def _is_small(system: System) -> bool:
    return is_cheap(system) and system.spec.size * _MOST_FROZEN_NODES <= _MOST_UNKNOWNS


class StateEquations:
    """What both kinds share. `evaluations` counts the slopes that were taken for Jacobians."""

    noise, is_dear, least_contraction = math.inf, False, _LEAST_CONTRACTION

    def __init__(self, system: System, window: Window, y: Array, tolerance: Tolerance) -> None:
        self.opening, self.unknowns = y, np.tile(y, (window.count, 1))
        self.growth, self.evaluations = 0.0, 0
        self._system, self._times = system, window.times
        self._integral = window.length * window.rule.integral
        self._weights = tolerance.weights
        whole = (norm(y) + tolerance.reach + tolerance.at(y)) / tolerance.weights
        self._steps = _DIFFERENCE * (abs(y) + _LEAST_SHARE * whole)

    def correction(self, rough: bool, last_size: float) -> tuple[Array, Array]:
        step = self._newton_step()
        return step, (step * self._weights).ravel() / math.sqrt(len(step))

    def states(self) -> Array:
        return np.concatenate([self.opening[None], self.unknowns])

    def has_real_slopes(self) -> bool:
        """Whether a real call at the last node gives the slope that the last batch gave there."""
        return not self._system.batches or self._system.is_field(self._times[-1], *self._last_node)

    def _newton_step(self) -> Array:
        raise NotImplementedError

    def _residual(self, slopes: Array) -> Array:
        self._last_node = self.unknowns[-1].copy(), slopes[-1]
        residual: Array = self.opening - self.unknowns + self._integral.dot(slopes)
        return residual

    def _linearised(self, times: Array, states: Array) -> tuple[Array, Array]:
        """The slope at each state, and the Jacobians: entry [a, i, b] is slope a at state i against variable b."""
        count, size = states.shape
        probes = states.T[:, :, None] + (self._steps[:, None] * np.eye(size, size + 1))[:, None]
        slopes = self._system.fields(times.repeat(size + 1), probes.reshape(size, -1)).reshape(size, count, size + 1)
        self.evaluations += count * size
        jacobians = (slopes[:, :, :-1] - slopes[:, :, -1:]) / self._steps
        return slopes[:, :, -1].T, np.where(np.isfinite(jacobians), jacobians, 0.0)

    def _note_growth(self, jacobian: Array) -> None:
        """Even on a convex f, a flow that is not linear may have a mode that grows."""
        self.growth = float(np.linalg.eigvals(jacobian).real.max())


class _Renewed(StateEquations):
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


class _Modes(NamedTuple):
    """The eigenvalues of a rule's integral, one of each conjugate pair, and the maps to and from their vectors."""

    values: NDArray[np.complex128]
    into: NDArray[np.complex128]
    back: NDArray[np.complex128]


@cache
def _modes(count: int) -> _Modes:
    values, vectors = np.linalg.eig(radau(count).integral.astype(complex))
    upper = values.imag > 0  # the number of nodes is even, so that none is real
    return _Modes(values[upper], np.linalg.inv(vectors)[upper], 2 * vectors[:, upper])


class _Frozen(StateEquations):
    def __init__(self, system: System, window: Window, y: Array, tolerance: Tolerance) -> None:
        super().__init__(system, window, y, tolerance)
        self._modes = _modes(window.count)
        jacobian = self._linearised(np.array([window.start + window.length / 2]), y[None])[1][:, 0]
        self._note_growth(jacobian)
        self._inverses = np.linalg.inv(np.eye(y.size) - np.multiply.outer(window.length * self._modes.values, jacobian))

    def _newton_step(self) -> Array:
        residual = self._modes.into.dot(self._residual(self._system.fields(self._times, self.unknowns.T).T))
        step: Array = self._modes.back.dot(np.matmul(self._inverses, residual[:, :, None])[:, :, 0]).real
        return step
