"""What every backend offers to the loop that drives it."""

from typing import ClassVar, NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.objective import Smooth
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.system import System

STALLED = "the step size shrank to nothing, so the solution blows up there or the right-hand side is not finite"
MISMATCH = "mismatch"  # what stood in for the flow's own code gave another slope than that does
BLOWN_UP = 1e150  # the norm of a state beyond which its square would overflow
BLOCK_NUMBERS = 2**20  # what a block of samples may hold
_FIRST_STEP = 1e-3  # as a share of the flow's quickest time


class ErrorModel(NamedTuple):
    """A solver's error in units of the tolerance, as measured on closed forms and rounded up."""

    once: float  # what interpolating between steps adds to a sample
    each: float  # what every step so far has added


def error_model(name: str, rtol: float) -> ErrorModel:
    if name in ("DOP853", "Dopri8"):  # at order 8 the steps are better than their estimate says, the interpolant worse
        return ErrorModel(once=max(30.0, 0.6 * rtol**-0.25), each=0.1)
    return ErrorModel(once=30.0, each=1.0)


class Stepper:
    """One leg of a solve, from the state y at time t to the time `end`.

    No step from t may end after `system.latest_end(t)`. `stop` is None, "event", "rest" or the cause of a failure.
    """

    needs_regular_start: ClassVar[bool] = (
        True  # it cannot start on a singularity, and is first moved along the limiting slope
    )

    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        self.system, self.t, self.y, self.end, self.tolerance, self.name = system, t, y, end, tolerance, name
        self.block = int(np.clip(BLOCK_NUMBERS // y.size, 8, 1024))  # samples that one call of `advance` takes at most
        self.stop: str | None = None
        self.steps = self.evaluations = 0
        self.excess_error = 0.0  # in tolerances: what steps were measured to err by, beyond the `ErrorModel`
        age = t - float(system.flow.t0)  # just after a singular start, steps can be no longer than this
        self.pace = min(age or np.inf, _FIRST_STEP * system.fastest_timescale())

    def advance(self, times: Array) -> Array:
        """The states at the first of `times`, one a row: all of them, unless it stops or pauses before."""
        raise NotImplementedError

    def follow(self, previous: "Stepper") -> None:
        """Take over the pace of the leg before, which ended on a switch."""

    def error(self, times: Array, states: Array) -> Array | None:
        """The error of each sample, if the method knows it better than from its tolerance."""
        return None

    def known(self, states: Array) -> Smooth | None:
        """An f that knows its values and gradients at the `states` of the last `advance`, if that saves work."""
        return None

    @property
    def is_struggling(self) -> bool:
        """Whether SciPy would take the rest of the leg faster."""
        return False
