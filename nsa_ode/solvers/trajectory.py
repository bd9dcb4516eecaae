"""The record of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from discretizations.core.arrays import Array
from discretizations.core.results import DynamicsInfo, ProblemInfo, Sampled
from nsa_ode.io import Record, Result


@dataclass(frozen=True)
class Event(Record):
    """A switch at time t. Its kind is such as "restart", "slide" or "free"."""

    t: float
    kind: str


@dataclass(frozen=True, kw_only=True)
class SolverInfo(Record):
    """How a trajectory was computed. `evaluations` counts right-hand sides."""

    backend: str
    name: str
    rtol: float
    atol: float
    steps: int
    evaluations: int
    seconds: float

    def __str__(self) -> str:
        if self.backend == "exact":
            return "exact, mode by mode"
        return f"{self.backend} {self.name}, rtol {self.rtol:g}, {self.evaluations:,} evaluations"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory(Sampled, Result):
    """A flow at the times t, time first. What is unknown or was not kept is None.

    Attributes:
        x: The positions, in the form of x0, with the numerical uncertainty `error`.
        state: The flow's other variables, which also read as attributes: `path.z`, `path.v`.
        value: f + φ at each position.
        gap: Its height above the least value, with the uncertainty `floor`.
        grad_norm: The norm of the gradient, or of the gradient map beside a penalty.
        energy: The flow's energy, or with `candidate` the user's, with the uncertainty `energy_error`.
        guaranteed: Whether, from `valid_from` on, the energy should not rise and the gap should stay under `bound`.
        tracked: The quantities of `track=`, by name. `tracked_floor` has the uncertainty of those that are built in.
        events: The switches of a switched flow.
        solver: What ran, and how much work it took.
        notes: Whatever a reader of the numbers should know.
    """

    t: Array
    x: Any
    state: dict[str, Any]
    value: Array | None
    gap: Array | None
    grad_norm: Array | None
    energy: Array | None
    bound: Array | None
    error: Array
    floor: Array | None
    energy_error: Array | None
    guaranteed: bool
    valid_from: float
    events: tuple[Event, ...]
    flow: DynamicsInfo
    problem: ProblemInfo
    solver: SolverInfo
    notes: tuple[str, ...]
    candidate: bool = False
    tracked: dict[str, Array] = field(default_factory=dict)
    tracked_floor: dict[str, Array] = field(default_factory=dict)

    def _axes(self) -> dict[str, Array]:
        return {"t": self.t}

    def _summary(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        switches = f"; switches: {len(self.events)}, from t = {self.events[0].t:.6g}" if self.events else ""
        return [f"{self.flow} on {self.problem}", f"{self.solver}{switches}"], self._rows("t", self.t)
