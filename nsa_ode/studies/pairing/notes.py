"""Why iterates and flows may not agree: a step too long, a clock that does not suit, or a branch that was taken."""

from collections.abc import Iterator, Mapping

import numpy as np

from discretizations import Method, Run
from nsa_ode.flows.base import Flow, matching_of
from nsa_ode.flows.matching import FIRST_ORDER
from nsa_ode.studies.pairing.pairing import Pairing, step_text
from nsa_ode.studies.pairing.parameters import longest_step
from nsa_ode.studies.pairing.table import has_known_pairing

_LATE_STEP = 2  # a high-resolution flow starts before this step, which costs it no more than its order says


def pairing_notes(method: Method, run: Run, pairings: Mapping[str, Pairing], L: float) -> Iterator[str]:
    eta = longest_step(method)
    if run.value is not None and run.value[-1] > run.value[0] and eta * L > method.stable_step:
        yield (
            f"The iterates end higher than they began, and η = {eta:g} is {eta * L:.3g} times 1/L. "
            "Take a smaller step (eta=, --eta)."
        )
    if run.departure is not None:
        note = f"From k = {run.departure} the method takes its plain-gradient branch, and so leaves the smooth ODEs."
        if any(pairing.order == 0 for pairing in pairings.values()):
            note += " As η shrinks it tends to nsa-sliding."
        yield note
    for label, pairing in pairings.items():
        if pairing.note:
            yield pairing.note
        elif pairing.flow.t0 > 0 and not pairing.first:
            yield from _late_start(label, pairing, method, run)
        is_unsuited = pairing.flow.clock_power != method.clock_power and not callable(matching_of(pairing.flow).clock)
        if pairing.order is None and is_unsuited:
            yield _clock_note(label, pairing.flow, method)


def _late_start(label: str, pairing: Pairing, method: Method, run: Run) -> Iterator[str]:
    """A note if the flow starts so late that several iterates are compared with its starting point."""
    if run.k[-1] >= _LATE_STEP and pairing.clock.times(method, np.array([_LATE_STEP]))[0] < pairing.flow.t0:
        yield (
            f"{label} leaves x0 only at t = {pairing.flow.t0:.4g}, and earlier iterates are compared with its start. "
            "To start them together, give it a shift, as in flow.with_matching(shift=...)."
        )


def momentum_remedy(method: Method, flow: Flow) -> str:
    """What would put the method on the flow's clock. One that has pairings is known to keep the right clock."""
    if has_known_pairing(type(method)):
        return ""
    return f" If your method should follow it, set momentum={flow.clock_power != FIRST_ORDER}."


def _clock_note(label: str, flow: Flow, method: Method) -> str:
    own, remedy = f"the method's clock t = k{step_text(method.clock_power)}", momentum_remedy(method, flow)
    if matching_of(flow).clock is not None:
        return f"{label} keeps the time k{step_text(flow.clock_power)}, which is not {own}.{remedy}"
    if flow.clock_power == FIRST_ORDER:
        return f"{label} is a flow of first order, which {own} does not suit.{remedy}"
    if has_known_pairing(type(flow)) or flow.variables[1:] in (("v",), ("w",)):
        return f"{label} is a flow of second order, which {own} does not suit.{remedy}"
    return (
        f"{label} has several variables and states no clock, so it is compared on {own}. That suits a first-order "
        'system: say that it is one with matching = flows.Matching(clock="eta").'
    )
