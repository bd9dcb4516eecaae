"""The arguments of `certify` and `find_energy` as an exact question."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import sympy as sp

from discretizations.core.arrays import Symbolic
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.parameters import NON_NEGATIVE, POSITIVE
from discretizations.core.snapshot import Snapshot
from discretizations.methods.base import Method
from nsa_ode.flows.base import Flow
from nsa_ode.formulas.energy import FlowEnergy, MethodEnergy
from nsa_ode.studies.run_energy import method_candidate
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.statements import FunctionClass, Question, copied
from nsa_ode.symbolic.tracing import Call, exact
from nsa_ode.symbolic.tracing.libraries import translated_function
from nsa_ode.symbolic.tracing.setting import Nest, leaves

Energy: TypeAlias = Callable[..., Any]  # a user's candidate, which runs on numbers and on stand-ins

_SHORT_FRACTION = 1000  # ηL within rounding of a fraction with terms up to this was meant to be that fraction


def checked_class(mu: float, L: float) -> FunctionClass:
    mu = NON_NEGATIVE.checked("mu", mu)
    if L != math.inf:  # noqa: SIM300
        L = POSITIVE.checked("L", L)
    if mu >= L:
        raise InputError(f"mu = {mu:g} must be less than L = {L:g}. At mu = L the class holds one quadratic alone.")
    return FunctionClass(exact(mu), exact(L))


def question_of(dynamics: Flow | Method, candidate: Energy | None, mu: float, L: float) -> Question:
    functions = checked_class(mu, L)
    return Question(dynamics, _energy_call(candidate), candidate is not None, functions, _tied(dynamics, functions))


@contextmanager
def requiring_purity(dynamics: Dynamics, candidate: Energy | None = None) -> Iterator[None]:
    """Refuse hooks that change anything while they are read, and put it back.

    A counter in a closure could change the rule at a step that no reading sees.
    """
    hooks = "One of its hooks {}, so its rule is not known. If none does, declare pure=True."
    energy = "The candidate energy {}. Let it depend on its arguments alone."
    with (
        _unchanged(Snapshot(dynamics, ignoring=getattr(dynamics, "candidate", None)), hooks, dynamics.pure),
        _unchanged(Snapshot(candidate), energy, None),
    ):
        yield


@contextmanager
def _unchanged(before: Snapshot, message: str, declared_pure: bool | None) -> Iterator[None]:
    refusal = message.format("may draw random numbers, print, or keep a memory of its own")
    if declared_pure is False or (declared_pure is None and before.is_external):
        raise Refused(refusal)
    try:
        with before:
            yield
    finally:  # a memory is also the true cause of any other refusal
        if before.changed and not declared_pure:
            raise Refused(refusal) from None


def require_dynamics(dynamics: object, function: str) -> None:
    if not isinstance(dynamics, (Flow, Method)):
        found = f"the class {dynamics.__name__}" if isinstance(dynamics, type) else repr(dynamics)
        raise InputError(f"{function} takes a flow or a method, such as flows.NSA(beta=0) or dz.NSA(1.0), not {found}.")


def candidate_of(dynamics: Flow | Method, energy: Energy | str | None) -> Energy | None:
    """As a function that `energy_study` takes too."""
    if isinstance(dynamics, Method):
        return None if energy is None else method_candidate(energy, dynamics)
    if energy is None:
        return dynamics.candidate
    return dynamics.with_energy(energy).candidate


@contextmanager
def refusing(action: str, dynamics: Dynamics) -> Iterator[None]:
    """Say what was asked in front of the reason for a refusal. Meanwhile, a hook in JAX computes in float64."""
    try:
        with float64_if_loaded():
            yield
    except Refused as refusal:
        reason = str(refusal).rstrip(".")
        raise Refused(f"Cannot {action} {dynamics.describe()}. {reason[0].upper()}{reason[1:]}.") from None


def _energy_call(candidate: Energy | None) -> Call:
    on_symbols = None if candidate is None else translated_function(candidate)

    def evaluate(dynamics: Flow | Method, time: Nest, state: Nest, problem: Nest) -> Nest:
        energy = on_symbols if isinstance(time, Symbolic) else candidate
        if energy is None:
            return dynamics.energy(time, state, problem)
        energy = _with_exact_numbers(energy, dynamics, time)
        if isinstance(dynamics, Method):
            return energy(time, state, problem, dynamics.eta)
        velocity = leaves(dynamics.vector_field(time, copied(state), problem))[0]
        return energy(time, leaves(state)[0], velocity, problem)

    def call(dynamics: Flow | Method, time: Nest, state: Nest, problem: Nest) -> Nest:
        value = evaluate(dynamics, time, copied(state), problem)
        if isinstance(time, Symbolic) and (isinstance(value, (tuple, list, dict)) or getattr(value, "ndim", 0) > 0):
            raise Refused("The energy must be one number. For a squared length, write x @ x.")
        return value

    return call


def _with_exact_numbers(energy: Energy, dynamics: Dynamics, time: Nest) -> Energy:
    """A formula takes the parameters of the dynamics as they are read, and its literals become the time's type.

    So sqrt(10)/7 + 1/3 stays exact, where floats would be added first.
    """
    if not isinstance(energy, (FlowEnergy, MethodEnergy)):
        return energy
    own = {name: getattr(dynamics, name) for name in dynamics.parameters() if name in energy.parameters}
    return replace(energy, parameters={**energy.parameters, **own}, number=lambda text: 0 * time + float(text))


def _tied(dynamics: Dynamics, functions: FunctionClass) -> dict[str, sp.Expr]:
    """Exact values for parameters such as η = 1/L. Read apart from L, it could give ηL = 1 + 1e-17 and lose a proof."""
    mu, L = functions.mu, functions.L
    units = [unit for unit in (1 / L, L, mu, 1 / (L + mu)) if unit.is_finite and unit != 0]
    tied = {}
    for name, value in dynamics.describe().parameters.items():
        if not isinstance(value, float):
            continue
        for unit in units:
            multiple = exact(value / float(unit))
            if multiple.is_Rational and max(abs(multiple.p), multiple.q) <= _SHORT_FRACTION:
                tied[name] = multiple * unit
                break
    return tied
