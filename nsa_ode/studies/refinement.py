"""How a method and its flows change together as the time step shrinks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import discretizations as dz
from discretizations.core.errors import InputError, unknown
from discretizations.core.objective import Objective
from nsa_ode.flows.base import Flow, matching_of
from nsa_ode.studies.pairing.choice import Choice, FlowEntry, Paired, choose, is_derived
from nsa_ode.studies.pairing.names import listed
from nsa_ode.studies.pairing.notes import momentum_remedy
from nsa_ode.studies.pairing.pairing import step_text
from nsa_ode.studies.pairing.parameters import longest_step

DEFAULT_HOLD = "ratio"  # the method's own `refined`


@dataclass(frozen=True)
class Refinement:
    """The method at its coarsest step, and the flows as they were asked for, under the labels that they have there."""

    method: dz.Method
    problem: Objective
    steps: int
    hold: str
    coarsest: Choice
    entries: dict[str, FlowEntry]

    @classmethod
    def of(cls, method: dz.Method, problem: Objective, steps: int, wanted: Any, hold: str) -> "Refinement":
        _require_hold(method, hold)
        wanted = list(wanted) if isinstance(wanted, Iterator) else wanted  # it is gone through twice
        coarsest = choose(method.planned(steps), problem, steps, wanted, hold=hold)
        entries = list(coarsest.paired) if wanted is None else [entry for _, entry in listed(wanted)]
        refinement = cls(method, problem, steps, hold, coarsest, dict(zip(coarsest.paired, entries, strict=True)))
        for label, one in coarsest.paired.items():
            if not isinstance(refinement.entries[label], str):
                refinement._require_fixed_horizon(label, one)
        return refinement

    def method_at(self, factor: int) -> dz.Method:
        if self.hold == DEFAULT_HOLD:
            return self.method.refined(factor)
        return self.method.refinements[self.hold](self.method, factor)

    def choice_at(self, factor: int) -> Choice:
        if factor == 1:
            return self.coarsest
        steps, entries = self.steps * factor, dict(self.entries)
        for label, entry in self.entries.items():
            if isinstance(entry, Flow):
                entries[label] = self._flow_at(entry, factor)
            elif isinstance(entry, str) and is_derived(entry):  # chosen anew, it might start at another time
                entries[label] = self.coarsest.paired[label].flow.refined(factor)
        method = self.method_at(factor).planned(steps)
        return choose(method, self.problem, steps, entries, hold=self.hold, optional=self.coarsest.optional)

    def notes(self) -> list[str]:
        return [
            f"{label} has the method's η, so its η shrinks with the method's. To change its other parameters too, "
            "give it by name, or as a function of the method."
            for label, entry in self.entries.items()
            if isinstance(entry, Flow) and self._takes_the_step(entry)
        ]

    def _flow_at(self, flow: Flow, factor: int) -> Flow:
        refined, first = flow.refined(factor), matching_of(flow).first
        if self._takes_the_step(flow):
            changes: dict[str, Any] = {"eta": longest_step(self.method_at(factor))}
            refined = replace(flow, **changes)
        if first and refined.t0 == flow.t0 and matching_of(refined).first == first:
            return refined.with_matching(first=first * factor)  # from the same time, which is now a later step
        return refined

    def _takes_the_step(self, flow: Flow) -> bool:
        """Whether the flow has the method's η, and says nothing of how it changes."""
        eta = flow.describe().parameters.get("eta")
        return isinstance(eta, float) and math.isclose(eta, longest_step(self.method)) and flow.refined(2) is flow

    def _require_fixed_horizon(self, label: str, paired: Paired) -> None:
        """Twice the steps must end at the same time on a clock that the flow states, or no order can be read."""
        power = matching_of(paired.flow).clock_power
        shrinking = longest_step(self.method) / longest_step(self.method_at(2))
        if power is not None and not math.isclose(shrinking**power, 2):
            raise InputError(
                f"{label} keeps the time k{step_text(power)}, on which the method's step does not halve from one "
                f"level to the next.{momentum_remedy(self.method, paired.flow) or ' Take a flow that suits it.'}"
            )


def _require_hold(method: dz.Method, hold: str) -> None:
    if hold == DEFAULT_HOLD or hold in method.refinements:
        return
    owners = [name for name, kind in dz.CATALOGUE.items() if hold in kind.refinements]
    if owners:
        raise InputError(f"hold={hold!r} is only for {', '.join(owners)}. Leave hold out.")
    raise unknown("value of hold", hold, (DEFAULT_HOLD, *method.refinements))
