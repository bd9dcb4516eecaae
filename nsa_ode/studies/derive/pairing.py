"""Derived flows for `compare` and `order_study`, which know the problem and the number of steps."""

from dataclasses import replace

from discretizations import Method
from discretizations.core.objective import Objective
from nsa_ode.studies.derive.building import built, derivation_of, earliest_start, latest_start, refused
from nsa_ode.studies.derive.hessian_free import without_hessian
from nsa_ode.studies.derive.ode import Request
from nsa_ode.studies.derive.strain import gain, instability, remedy, strain
from nsa_ode.studies.derive.timing import Timing
from nsa_ode.studies.pairing import Paired, Pairing
from nsa_ode.symbolic.modified_equation import Derivation, H

# A flow that starts from an iterate does so at one time for every h, or its order would be lost. That time is
# so many of the problem's shortest time scales, 1/√L or 1/L, and at most a share of the horizon.
_START_SCALES = 2.0
_START_SHARE = 0.25
_MOST_GROWTH = 1.0  # an equation that grows e-fold in each step describes no stable method


def derived_pair(
    method: Method, problem: Objective, steps: int, order: int = 2, *, sequence: str = "x", hold: str | None = None
) -> Paired:
    """The flow named "derived" or "derived-N", with its pairing. Raises InputError with the reason if there is none."""
    request = _request(method, problem, Request(order, sequence, hold, steps))
    derivation = _stable_derivation(method, steps, request)
    objection = _objection(derivation, problem, steps)
    if objection and order > 2:  # its higher terms are then so stiff, or so unstable, that no solver would finish
        raise refused(method, objection)
    flow, pairing = _paired(method, steps, request, derivation)
    if objection:
        note = f"The flow {request.flow_name} is of little use here: {objection}."
        pairing = replace(pairing, note=f"{note} {pairing.note}".strip())
    return Paired(flow, pairing)


def default_pair(
    method: Method, problem: Objective, steps: int, *, sequence: str = "x", hold: str | None = None
) -> Paired:
    """The derived flow that a method gets unasked: only if running its step is harmless, and the result of use."""
    if not method.capabilities(problem).pure:
        raise refused(
            method,
            "its step may draw random numbers or change something outside itself, so it is not run on symbols "
            'unasked. If it does neither, ask for the flow "derived"',
        )
    request = _request(method, problem, Request(2, sequence, hold, steps))
    derivation = _stable_derivation(method, steps, request)
    if objection := _objection(derivation, problem, steps):
        raise refused(method, objection)
    return _paired(method, steps, request, derivation)


def _request(method: Method, problem: Objective, request: Request) -> Request:
    """The request with the problem's constants, where it has any."""
    if problem.penalty is not None:
        raise refused(method, "the problem has a nonsmooth term, and the expansion needs a smooth f", smooth=False)
    return request._replace(L=problem.L or request.L, mu=problem.mu or request.mu)


def _stable_derivation(method: Method, steps: int, request: Request) -> Derivation:
    """A solver would crawl along an equation that its corrections have made violently unstable."""
    derivation = derivation_of(method, request)
    if instability(derivation, request.L, steps) > _MOST_GROWTH:
        raise refused(
            method,
            f"at this step and L = {request.L:.3g}, the corrections of order {request.order} make its equation "
            'unstable. Take a smaller η, or the flow "derived-1"',
        )
    return derivation


def _objection(derivation: Derivation, problem: Objective, steps: int) -> str | None:
    ratio = strain(derivation, problem.L, steps)
    if ratio <= 1:
        return None
    return (
        "with a fixed momentum its series holds only for tiny steps, and at this step the first correction is "
        f"{ratio:.3g} times the leading term. {remedy(derivation)}"
    )


def _paired(method: Method, steps: int, request: Request, derivation: Derivation) -> Paired:
    start_step = None
    if derivation.expansion.launch is None:
        horizon = max(steps, 1) * dict(derivation.values)[H]
        pace = gain(derivation, request.L, horizon) ** (1 / derivation.expansion.time_order)
        time = _START_SHARE * horizon if pace * _START_SHARE * horizon <= _START_SCALES else _START_SCALES / pace
        after_layer = latest_start(earliest_start(derivation, request.order), request)
        start_step = max(Timing(derivation).step_at(time), after_layer)
        if start_step >= steps:
            raise refused(method, f"its flow would start from iterate {start_step}, and the run is no longer than that")
    flow = without_hessian(built(method, request, derivation, start_step))
    return Paired(flow, Pairing.stated_by(flow, method))
