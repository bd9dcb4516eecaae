"""The record of a discrete run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, Indices
from discretizations.core.results import DynamicsInfo, ProblemInfo, Sampled, Summarised


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(Sampled, Summarised):
    """The iterates of a method, k first. What is unknown or was not kept is None.

    Attributes:
        k: The step counts that were kept.
        t: Their times on the method's plain clock.
        x: The iterates, in the form of x0.
        state: The method's other sequences, which also read as attributes: `run.y`, `run.z`.
        value: f + φ at each iterate.
        gap: Its height above the least value, with the numerical uncertainty `floor`.
        grad_norm: The norm of the gradient, or of the gradient map beside a penalty.
        energy: The method's energy. If `guaranteed`, it does not rise, and the gap stays under `bound`.
        energy_error: On an operator, the numerical uncertainty of the energy.
        tracked: The quantities of `track=`, by name. `tracked_floor` has the uncertainty of those that are built in.
        calls: How many values, gradients and proximal steps the run took, in `seconds` of time.
        notes: Whatever a reader of the numbers should know.
    """

    k: Indices
    t: Array
    x: Any
    state: dict[str, Any]
    value: Array | None
    gap: Array | None
    floor: Array | None
    grad_norm: Array | None
    energy: Array | None
    bound: Array | None
    guaranteed: bool
    method: DynamicsInfo
    problem: ProblemInfo
    backend: str
    calls: dict[str, int]
    seconds: float
    notes: tuple[str, ...]
    tracked: dict[str, Array] = field(default_factory=dict)
    tracked_floor: dict[str, Array] = field(default_factory=dict)
    energy_error: Array | None = None

    @property
    def departure(self) -> int | None:
        """The first k whose iterate came from NSA's plain-gradient branch, if any did."""
        first = self.state.get("departure", [np.inf])[-1]
        return int(first) if np.isfinite(first) else None

    def _summary(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        calls = ", ".join(f"{count:,} {name}" for name, count in self.calls.items() if count)
        heading = [f"{self.method} on {self.problem}", f"{self.k[-1]:,} steps ({self.backend}); calls: {calls or 0}"]
        return heading, self._rows("k", self.k)
