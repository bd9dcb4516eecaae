"""Whether an energy rises by more than its numerical error."""

from dataclasses import dataclass

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.records import digits
from nsa_ode.flows import Flow
from nsa_ode.problems import Problem
from nsa_ode.solvers.solve import Settings, corroborated, trace
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.storage import Record


@dataclass(frozen=True, kw_only=True)
class Verdict(Record):
    """`monotone` is None if there is nothing to judge. Past `judged_until` the energy is under the floor.

    If it is False, the largest sure rise is `rise` ± `error`, from the time `start` to the time `end`.
    """

    monotone: bool | None
    judged_until: float | None = None
    rise: float | None = None
    error: float | None = None
    start: float | None = None
    end: float | None = None

    def __str__(self) -> str:
        if self.monotone is None:
            return "not judged"
        if self.monotone:
            return f"never rises (judged to t = {self.judged_until:.4g})"
        size = f"{digits(self.rise, self.error or 0)} ± {self.error:.0e}"
        return f"rises by {size} from t = {self.start:.4g} to {self.end:.4g}"


def judge_energy(t: Array, energy: Array | None, bars: Array | None, valid_from: float = 0.0) -> Verdict:
    if energy is None or bars is None:
        return Verdict(monotone=None)
    usable = np.isfinite(energy) & np.isfinite(bars) & (t >= valid_from)
    t, energy, bars = t[usable], energy[usable], bars[usable]
    if not t.size:
        return Verdict(monotone=None)
    sure = energy - bars - np.minimum.accumulate(energy + bars)  # a slow rise counts as much as a sudden one
    if sure[end := int(sure.argmax())] <= 0:
        return Verdict(monotone=True, judged_until=float(t[-1]))
    start = int((energy + bars)[:end].argmin())
    return Verdict(
        monotone=False, judged_until=float(t[-1]), rise=float(energy[end] - energy[start]),
        error=float(bars[start] + bars[end]), start=float(t[start]), end=float(t[end]),
    )  # fmt: skip


def judge_path(path: Trajectory, flow: Flow, problem: Problem, settings: Settings) -> Verdict:
    """A rise is believed only once a second solve, at another tolerance, has had its say on the error."""
    verdict = judge_energy(path.t, path.energy, path.energy_error, path.valid_from)
    if verdict.monotone is False:
        again = trace(flow, problem, path.t, settings.second_opinion(), "scalars")[0]
        bars = corroborated(path, again).energy_error
        verdict = judge_energy(path.t, path.energy, bars, path.valid_from)
    return verdict
