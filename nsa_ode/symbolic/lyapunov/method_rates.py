"""The best geometric rate that a quadratic Lyapunov function proves, for a method with constant coefficients.

Following Taylor, Van Scoy and Lessard (2018), V is a quadratic form in the state and two successive gradients, plus
multiples of the two gaps. The rate ρ is proved by V ≥ |state|² and V⁺ ≤ ρ²·V.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import sympy as sp

from discretizations.methods.base import Method
from nsa_ode.printing.notation import Line, Notation
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.ansatz import Ansatz, products, rates_to_try, scaled
from nsa_ode.symbolic.lyapunov.certificate import Certificate, check
from nsa_ode.symbolic.lyapunov.exact_arithmetic import ONE, Constant, linear_combination
from nsa_ode.symbolic.lyapunov.inequalities import ExactInequality
from nsa_ode.symbolic.lyapunov.methods import SymbolicMethod
from nsa_ode.symbolic.lyapunov.problem import (
    Branch,
    Form,
    LyapunovProblem,
    branch_of,
    inner_form,
    positions_in,
    scalar_parameters,
)
from nsa_ode.symbolic.lyapunov.report import BranchPrinter, ProofPrinter, span_in_words
from nsa_ode.symbolic.lyapunov.sdp import PolynomialMultipliers
from nsa_ode.symbolic.tracing import Gap, Gradient, Vector, exact, vector
from nsa_ode.symbolic.tracing.records import Nest, checked_step, copy_state

_MAX_COEFFICIENT = 1e6  # relative to that of |state|². A tight rate needs large coefficients
_WORST_RATE = 1.5  # a rate of 1 or more proves nothing, but shows how far a tuning is from having a proof
_FASTEST_RATE = 1e-3  # a rate near the square root of the solver's tolerance cannot be distinguished from 0
_DIGITS = 5  # the most digits of a rate; the solver gives six
# An estimate within 1e-6 of a decimal with three places is probably that decimal.
_SHORT_DECIMAL, _SOLVER_ERROR = 3, 1e-6
_STEPS = 3  # V contains two gradients, and V⁺ one more


class VaryingStep(Refused):
    """The step is not the same linear map at every k, so no geometric rate is sought."""


@dataclass(frozen=True)
class Contraction:
    """A proved rate: the certificate `positive` shows V ≥ |state|², and `decrease` shows V⁺ ≤ rate²·V."""

    rate: sp.Expr
    function: Branch
    positive: Certificate
    decrease: Certificate
    variables: tuple[str, ...]
    positions: list[str]
    parameters: dict[str, sp.Expr]

    def paragraphs(self, notation: Notation) -> Iterator[str]:
        argument, branch, inline = ProofPrinter(notation), self.function, notation.inline
        size = " + ".join(notation.inner(name, name) for name in map(notation.name, self.variables))
        factor = notation.term(self.rate**2, "V", -1)
        yield argument.scope(span_in_words(branch.span, notation), self.decrease.identity.claim.functions, [branch])
        yield argument.conventions(self.parameters, self.positions, [branch])
        printer = BranchPrinter(branch, notation)
        yield from argument.rule("The step is", printer)
        yield f"Take\n{notation.display([Line('V', printer.expanded(branch.form)), *printer.definitions()])}"
        # These squares have fractions of about fifty digits, so each sum is printed by a name.
        first, second = (notation.numbered("Q", number) for number in (1, 2))
        excess = f"V {notation.minus} {size.replace('+', notation.minus)}"
        yield from argument.identity(self.positive, excess, printer, sign=1, rest=first)
        yield from argument.identity(self.decrease, f"V{notation.next} {factor}", printer, sign=-1, rest=second)
        yield (
            f"Each {inline('Q')} is what is left: a quadratic form in the state and the gradients, whose matrix was "
            "factorised exactly, with no negative pivot. "
            f"So {inline(f'{size} {notation.at_most} V')}, which falls by the factor "
            f"{inline(notation.scalar(self.rate**2))} or more in each step."
        )


class MethodRateSearch:
    """Poses the SDP for V. `estimate` is the best rate by bisection, which is not a proof."""

    def __init__(self, lyapunov: LyapunovProblem) -> None:
        self._functions = lyapunov.functions
        symbolic = SymbolicMethod(lyapunov, smooth=True)
        first, _ = symbolic.trace_from_stable_k(_steps, 1, lag=1)
        symbolic.verify_along_run(checked_step, *symbolic.trace_from_stable_k(checked_step))
        span = symbolic.span(first)
        state = symbolic.general_state(span, ["x"])
        (trace, *other_traces) = symbolic.trace(_steps, state, span)
        after = symbolic.relative_to_minimiser({name: trace.result[name] for name in symbolic.free})
        branch = replace(branch_of({}, trace, span), state=symbolic.relative_to_minimiser(state), rule=after)
        if other_traces or any(c.free_symbols for c in (*branch.coefficients(), *_weights(after), *_weights(state))):
            raise VaryingStep("Its coefficients change with k or with the state.")
        (single, *_) = symbolic.trace(
            lambda method, k, s, problem: method.step(k, copy_state(s), problem)["x"], state, span
        )
        if len(single.points) != 1 or len(branch.points) != _STEPS:
            raise Refused("It does not take exactly one gradient in each step.")

        self._branch, self._parameters = branch, scalar_parameters(trace)
        self._positions = positions_in(symbolic.free)
        self._variables = tuple(name for name, value in branch.state.items() if value.equals(vector(name)))
        self._now, self._later = self._basis(branch.state, 0), self._basis(after, 1)
        self._size = linear_combination((sp.S.One, inner_form(vector(name), vector(name))) for name in self._variables)
        claim = ExactInequality(
            branch, self._functions, [*_weights(after), sp.sqrt(self._functions.mu / self._functions.L)]
        )
        self._ansatz = ansatz = Ansatz(claim, len(self._now), self._functions.L)
        # V has the units of |x|², so it is multiplied by L to match the gaps in the inequalities.
        L, unknowns = self._functions.L, ansatz.coefficients
        less = {unknown: scaled(form, -L) for unknown, form in zip(unknowns, self._now, strict=True)}
        more = {unknown: scaled(form, L) for unknown, form in zip(unknowns, self._later, strict=True)}
        self._positive = ansatz.require_nonpositive({ONE: scaled(self._size, L), **less}, {0, 1})
        shrunk = {ansatz.times_rate[unknown]: form for unknown, form in less.items()}
        self._decrease = ansatz.require_nonpositive(more | shrunk, {0, 1, 2})
        self.estimate = math.sqrt(ansatz.best_rate(_WORST_RATE**2, 0.0, bound=None))

    def contraction(self) -> Contraction | None:
        """The proof of the best simple rate below 1 that passes the exact check, if there is one."""
        ratio = self._functions.mu / self._functions.L
        simple = [1 - ratio, 1 - sp.sqrt(ratio), (1 - ratio) / (1 + ratio)]
        if abs(round(self.estimate, _SHORT_DECIMAL) - self.estimate) < _SOLVER_ERROR:
            simple.append(exact(round(self.estimate, _SHORT_DECIMAL)))
        weights = chain(*self._positive.unknowns.values(), *self._decrease.unknowns.values())
        cost = dict.fromkeys(weights, self._ansatz.field.constants.one)  # so that few inequalities are used
        for rate in rates_to_try(max(self.estimate, _FASTEST_RATE), simple, _DIGITS, safe_side=1):
            x = self._ansatz.solve(sp.expand(rate**2), _MAX_COEFFICIENT, cost) if rate < 1 else None
            if x is None:
                continue
            now, later = (self._ansatz.energy({}, basis, x) for basis in (self._now, self._later))
            positive = self._checked(linear_combination([(sp.S.One, self._size), (-sp.S.One, now)]), self._positive, x)
            decrease = self._checked(linear_combination([(sp.S.One, later), (-(rate**2), now)]), self._decrease, x)
            if positive is not None and decrease is not None:
                return Contraction(
                    rate,
                    replace(self._branch, form=now),
                    positive,
                    decrease,
                    self._variables,
                    self._positions,
                    self._parameters,
                )
        return None

    def _basis(self, state: Mapping[str, Vector], step: int) -> list[Form]:
        """The terms of V at this step: inner products of the variables and ∇f/L, and the gaps over L."""
        L, points = self._functions.L, (step, step + 1)
        vectors = [*(state[name] for name in self._variables), *(vector(Gradient(point)) / L for point in points)]
        gaps: list[Form] = [{Gap(point): 1 / L} for point in points]
        return products(vectors) + gaps

    def _checked(self, form: Form, multipliers: PolynomialMultipliers, x: list[Constant]) -> Certificate | None:
        written = self._ansatz.claim.substitution.expression
        found = {index: written(value) / self._functions.L for index, value in multipliers.at(x).items()}
        claim = ExactInequality(replace(self._branch, form=form), self._functions, found.values())
        return check(claim, {index: claim.substitution.element(value) for index, value in found.items()})


def _steps(method: Method, k: sp.Expr, state: Nest, problem: Nest) -> Nest:
    """The state after one step. Two more steps are taken, to record their query points."""
    states = [state]
    for ahead in range(_STEPS):
        states.append(method.step(k + ahead, copy_state(states[-1]), problem))
    return states[1]


def _weights(state: Mapping[str, Vector]) -> list[sp.Expr]:
    return [weight for value in state.values() for weight in value.terms.values()]
