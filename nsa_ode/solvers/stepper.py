"""The interface between the driver and a backend, in the manner of SciPy's `OdeSolver`."""

from enum import Enum, auto
from typing import ClassVar

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.objective import Smooth
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.system import System

MAX_NORM = 1e150  # of a state; the square of a larger one would overflow
BLOCK_NUMBERS = 2**20  # the most numbers in one block of samples
_FIRST_STEP = 1e-3  # as a fraction of the flow's fastest timescale
_STEP_TOO_SMALL = "the step size shrank to nothing, so the solution blows up there or the right-hand side is not finite"


class Stop(Enum):
    """Why a segment ended before the last time."""

    EVENT = auto()  # the guard turned positive: the flow switches, or the active set changes
    ARRIVED = auto()  # the state is within atol of x⋆
    MISMATCH = auto()  # a fast path gave another slope than a real call of the flow
    HANDED_OVER = auto()  # SciPy is expected to be faster from here on
    FAILED = auto()  # `Stepper.failure_reason` says why


class Stepper:
    """Integrates one segment, from the state y at time t to the time `end`, unless it has to `stop` before.

    No step from t may end after `system.latest_end(t)`.
    """

    # Whether it evaluates the field at the start of a step, and so must be moved off a singular start.
    needs_regular_start: ClassVar[bool] = True

    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        self.system, self.t, self.y, self.end, self.tolerance, self.name = system, t, y, end, tolerance, name
        self.block = int(np.clip(BLOCK_NUMBERS // y.size, 8, 1024))  # the most samples in one call of `advance`
        self.stop: Stop | None = None
        self.failure_reason = ""
        self.steps = self.evaluations = 0
        self.excess_error = 0.0  # the measured error beyond the solver's `ErrorModel`, in units of the tolerance
        elapsed = t - float(system.flow.t0)  # just after a singular start, no step can be longer than this
        self.step_size = min(elapsed or np.inf, _FIRST_STEP * system.fastest_timescale())

    def advance(self, times: Array) -> Array:
        """The states at `times`, one a row. There are fewer if it stops, or pauses so that progress can be reported."""
        raise NotImplementedError

    def fail(self, reason: str = _STEP_TOO_SMALL) -> None:
        self.stop, self.failure_reason = Stop.FAILED, reason

    def inherit_step_size(self, previous: "Stepper") -> None:
        """Begin with the step size of the previous segment, which ended on an event."""

    def error(self, times: Array, states: Array) -> Array | None:
        """The error of each sample, or None if it is to be inferred from the tolerance."""
        return None

    def interpolated_objective(self, states: Array) -> Smooth | None:
        """An f that is cheap at the `states` of the last `advance`, if the solver's own gradients provide one."""
        return None

    @property
    def is_inefficient(self) -> bool:
        """Whether SciPy would take the rest of the segment faster."""
        return False
