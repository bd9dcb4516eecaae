"""How to solve: the arguments that every study passes on."""

from dataclasses import dataclass, replace
from typing import Self

from discretizations.core.errors import InputError, warn
from discretizations.core.limits import MAX_SOLVER_STEPS, require_at_most
from discretizations.core.parameters import NON_NEGATIVE, POSITIVE

RTOL = 1e-11
FINEST_RTOL = 1e-14
_TIGHTER, _LOOSER = 1 / 50, 10.0  # the tolerance of a second opinion, as a multiple of the first
_ROOM_TO_TIGHTEN = 1e-12  # the finest rtol that can be made so much tighter


@dataclass(frozen=True)
class Settings:
    backend: str = "auto"
    solver: str | None = None
    rtol: float = RTOL
    atol: float | None = None
    max_step: float | None = None

    def __post_init__(self) -> None:
        if not POSITIVE.checked("rtol", self.rtol) < 1:
            raise InputError(f"rtol must be below 1, not {self.rtol}.")
        if self.rtol < FINEST_RTOL:
            warn(f"rtol = {self.rtol:g} is finer than float64 can deliver, so {FINEST_RTOL:g} is used.")
        object.__setattr__(self, "rtol", max(float(self.rtol), FINEST_RTOL))
        if self.atol is not None:
            object.__setattr__(self, "atol", NON_NEGATIVE.checked("atol", self.atol))
        if self.max_step is not None:
            object.__setattr__(self, "max_step", POSITIVE.checked("max_step", self.max_step))

    def require_reach(self, span: float) -> None:
        """Refuse a `max_step` with which this much time would take too many steps."""
        if self.max_step is not None:
            require_at_most("The number of solver steps", span / self.max_step, MAX_SOLVER_STEPS, "Raise max_step.")

    def at_another_tolerance(self) -> Self:
        """Much tighter if there is room, and else looser."""
        factor = _TIGHTER if self.rtol >= _ROOM_TO_TIGHTEN else _LOOSER
        return replace(self, rtol=self.rtol * factor, atol=None if self.atol is None else self.atol * factor)
