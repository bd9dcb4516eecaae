"""`certify`."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace

import sympy as sp

from discretizations.core.errors import InputError, unknown
from discretizations.core.parameters import NON_NEGATIVE, Range, valid_range
from discretizations.methods.base import Method
from nsa_ode.flows.base import Flow
from nsa_ode.studies.certify.asking import (
    Energy,
    candidate_of,
    question_of,
    refusing,
    require_dynamics,
    requiring_purity,
)
from nsa_ode.studies.certify.proof import Proof
from nsa_ode.studies.certify.refuting import Search
from nsa_ode.symbolic.lyapunov.decision import Decision, decide, find_floor
from nsa_ode.symbolic.lyapunov.flows import flow_statement
from nsa_ode.symbolic.lyapunov.methods import method_statement
from nsa_ode.symbolic.lyapunov.ranges import proved_range
from nsa_ode.symbolic.lyapunov.statements import Question
from nsa_ode.symbolic.tracing import exact


def certify(
    dynamics: Flow | Method,
    energy: Energy | str | None = None,
    *,
    mu: float = 0.0,
    L: float = math.inf,
    over: str | None = None,
    budget: float = 10.0,
) -> Proof:
    """Prove that an energy never rises, for every convex f of a class, or find a function on which it does.

    The hooks are read on symbols, and dE/dt, or E(k + 1) − E(k), is written as minus a sum of squares and of
    inequalities that hold for every f of the class. That identity and its signs are checked in exact arithmetic.
    A proof holds in every dimension, for the values of the parameters that were given.

    Args:
        dynamics: A flow or a method.
        energy: A candidate in place of its own energy: `energy(t, x, v, problem)` for a flow,
            `energy(k, state, problem, eta)` for a method, or a formula such as "t*F + EE/2".
        mu: The class holds the μ-strongly convex functions.
        L: Their gradients are L-Lipschitz. A method with gradient steps needs a finite L.
        over: The name of a parameter. The result's `range` then holds the values for which the energy is proved.
        budget: The seconds to spend on the search for a counterexample, if there is no proof. With `math.inf`,
            every function is tried, and the answer does not depend on the machine.

    Raises:
        InputError: With the reason, if the flow, the method or the energy cannot be treated exactly.

    Example:
        >>> import nsa_ode
        >>> from nsa_ode import flows
        >>> proof = nsa_ode.certify(flows.NSA(p=3, beta=0.1), over="p")
        >>> proof.status, proof.rate, proof.range
        ('proved', t**(-2), p ≥ 2)
    """
    require_dynamics(dynamics, "certify")
    budget = budget if budget == math.inf else NON_NEGATIVE.checked("budget", budget)
    candidate = candidate_of(dynamics, energy)
    question = question_of(dynamics, candidate, mu, L)
    read = flow_statement if isinstance(dynamics, Flow) else method_statement
    valid = None if over is None else _valid_values(dynamics, over)
    with refusing("certify", dynamics), requiring_purity(dynamics, candidate):
        decision = decide(read(question), question.functions)
        values = None if over is None else proved_range(read, question, over, valid)
    undecided = Proof(
        status="undecided",
        subject=dynamics.describe(),
        mu=float(mu),
        L=float(L),
        range=values,
        notes=tuple(_forgotten_mu(decision)),
        _question=question,
        _decision=decision,
    )
    if decision.proved:
        floor = find_floor(decision.statement, question.functions)
        return replace(undecided, status="proved", rate=floor and 1 / floor.weight, _floor=floor)

    notes = undecided.notes + tuple(_advice(question, decision))
    search = Search(question, candidate, decision, budget)
    if (found := search.run()) is not None:
        shown = replace(undecided, counterexample=found.problem, formula=found.formula, study=found.study)
        return replace(shown, status="refuted", notes=notes)
    if search.failure is not None:
        notes += (f"The run on some trial function could not be finished ({search.failure}).",)
    if search.is_cut_short:
        notes += (f"The search for a run ended after {search.tried} functions and {budget:g} s. Raise the budget.",)
    return replace(undecided, status="undecided" if decision.witness is None else "fails-pointwise", notes=notes)


def _valid_values(dynamics: Flow | Method, name: str) -> sp.Interval:
    """A number whose class states no range for it may be any real."""
    ranges = {}
    for each in fields(dynamics):
        if each.repr and (valid_range(each) is not None or type(getattr(dynamics, each.name)) in (int, float)):
            ranges[each.name] = valid_range(each) or Range()
    if not ranges:
        raise InputError(f"{dynamics.describe()} has no parameter. Make {name} a field of a subclass of Flow.")
    if name not in ranges:
        raise unknown("parameter", name, ranges)
    valid = ranges[name]
    return sp.Interval(exact(valid.low), exact(valid.high), left_open=not valid.closed, right_open=True)


def _forgotten_mu(decision: Decision) -> Iterator[str]:
    if decision.statement.constants.get("mu") == 0:
        yield "The hooks read the problem's μ, and were given 0. To assume strong convexity, pass mu= (--mu)."


def _advice(question: Question, decision: Decision) -> Iterator[str]:
    """What was asked is often not quite what was meant."""
    parameters, functions = question.dynamics.describe().parameters, question.functions
    if functions.mu == 0 and parameters.get("mu"):
        yield f"Strong convexity was not assumed. To assume it, give mu={parameters['mu']:g} (--mu)."
    if functions.L is sp.oo and isinstance(question.dynamics, Method):
        yield "No L was assumed, and any gradient step is too long for some f. To bound it, give L (--L)."
    elif functions.L is sp.oo and "L" in parameters:
        yield f"No bound on the curvature was assumed. To assume one, give L={parameters['L']:g} (--L)."
    if decision.statement.holds_least_value:
        yield "The energy changes if a constant is added to f. If the gap was meant, write F, or problem.gap(x)."
    if decision.statement.holds_minimiser:
        yield "The energy changes if f is moved along x. If x − x⋆ was meant, write problem.displacement(x)."
