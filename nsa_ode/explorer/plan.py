"""From the state of the controls to the arguments of `compare`, within the limits of one request."""

from collections.abc import Iterable
from typing import NamedTuple

import discretizations as dz
from discretizations.core.dynamics import Dynamics
from discretizations.core.parameters import require_at_most, whole_number
from discretizations.core.progress import Progress
from nsa_ode import flows
from nsa_ode.explorer.menu import FIRST_PROBLEM, FORMULA, Menu, Offer, Request, chosen, own_key
from nsa_ode.flows import Flow
from nsa_ode.problems import Problem
from nsa_ode.studies import defaults
from nsa_ode.studies.compare import Comparison, compare
from nsa_ode.studies.pairing.choice import FlowEntry, choose, is_derived
from nsa_ode.studies.pairing.names import look_up, normalised
from nsa_ode.studies.pairing.parameters import Values, longest_step, with_twins

MOST_STEPS = 5_000  # more iterates than a screen has pixels along their path
MOST_FLOWS = 6  # more cannot be told apart
MOST_NUMBERS = 2 * 10**7  # in the iterates of one request: 160 MB, and as much again for each variable of each flow
_ELSEWHERE = "For more, use `nsa-ode compare`."
_FIRST_FORMULA = "0.02x^2 + 0.005y^2"  # of Su, Boyd and Candès's Figure 1


class Plan(NamedTuple):
    """The arguments of `compare`, the keys that they have in the menu, and the flows as they will be solved."""

    request: Request
    problem: Offer[Problem]
    method_key: str
    method: dz.Method
    flow_keys: list[str]
    flows: list[FlowEntry] | None
    solved: dict[str, Flow]

    def run(self, progress: Progress | None = None) -> Comparison:
        return compare(self.method, self.problem.entry, self.request.steps, self.flows, progress=progress)

    @property
    def values(self) -> Values:
        """The value of every parameter in use. The method's come before those of a flow."""
        eta = longest_step(self.method)
        found: dict[str, float] = {}
        for entry in [*reversed(self.solved.values()), self.method]:
            found |= with_twins(entry.describe().parameters, eta)
        return found | {"eta": eta}


def first_request(menu: Menu) -> Request:
    """The state in which the page opens."""
    own = menu.own
    if isinstance(own.problem, Offer):
        problem = own_key(0)
    else:
        problem = FORMULA if own.formula else normalised(own.problem or FIRST_PROBLEM)
    if isinstance(own.method, str):
        method: str | None = look_up(dz.CATALOGUE, own.method, "method").name
    else:
        method = None if own.method is None else own_key(0)
    keys = [_flow_key(entry) if isinstance(entry, str) else own_key(i) for i, entry in enumerate(own.flows or ())]
    return Request(
        problem=problem,
        formula=own.formula or _FIRST_FORMULA,
        x0=own.x0,
        method=method,
        flows=None if own.flows is None else tuple(keys),
        values=own.values,
        steps=defaults.STEPS if own.steps is None else own.steps,
    )


def _flow_key(name: str) -> str:
    if is_derived(name):
        return normalised(name).removesuffix("-2")
    return look_up(flows.CATALOGUE, name, "flow").name


def plan_for(menu: Menu, request: Request) -> Plan:
    """What the request comes to. A method or a flow that does not take the problem gives way to the default."""
    require_at_most("The number of steps", whole_number("steps", request.steps, least=1), MOST_STEPS, _ELSEWHERE)
    require_at_most("The number of flows", len(request.flows or ()), MOST_FLOWS, _ELSEWHERE)
    offer = menu.problem(request)
    problem, steps = offer.entry, request.steps
    require_at_most("The steps times the variables", steps * problem.n, MOST_NUMBERS, f"Take fewer steps. {_ELSEWHERE}")

    method_key = request.method
    if method_key is None or not takes(chosen(menu.methods, method_key, "method").entry, problem):
        method_key = defaults.default_method(problem, request.values).name
    method = defaults.method_for(menu.methods[method_key].entry, problem, request.values)

    keys = [key for key in request.flows or () if takes(chosen(menu.flows, key, "flow").entry, problem)]
    entries = [menu.flows[key].entry for key in keys] if keys or request.flows == () else None
    beside = defaults.flows_beside(method, entries, problem, steps, {})
    solved = _solved(method, problem, steps, beside)
    if for_flows := _taken(request.values, solved.values()):
        beside = defaults.flows_beside(method, entries, problem, steps, for_flows | _taken(request.values, [method]))
        solved = _solved(method, problem, steps, beside)
    if entries is None:
        keys = [label if label in menu.flows else flow.name for label, flow in solved.items()]
    return Plan(request, offer, method_key, method, keys, beside, solved)


def takes(entry: object, problem: Problem) -> bool:
    """Whether an entry of the menu runs on the problem. Of a function, that is known only once it is called."""
    objective = problem.objective()
    if isinstance(entry, str):
        return objective.penalty is None if is_derived(entry) else flows.CATALOGUE[entry].accepts(objective)
    if isinstance(entry, Dynamics) or (isinstance(entry, type) and issubclass(entry, Dynamics)):
        return entry.accepts(objective)
    return True


def _solved(method: dz.Method, problem: Problem, steps: int, beside: list[FlowEntry] | None) -> dict[str, Flow]:
    choice = choose(method.planned(steps), problem.objective(), steps, beside)
    return {label: paired.flow for label, paired in choice.paired.items()}


def _taken(values: Values, entries: Iterable[Dynamics]) -> dict[str, object]:
    """The values that some entry has a use for. A slider may have been set for one that has since been taken off."""
    names = {name for entry in entries for name in with_twins(entry.describe().parameters, 1.0)}
    return {name: value for name, value in values.items() if name in names}
