"""Search for a flow's energy with the best exponential or power rate, among F plus quadratic forms in the state."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal, TypeAlias

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.ansatz import Ansatz, products, rates_to_try, scaled, simple_multiples
from nsa_ode.symbolic.lyapunov.coefficients import cancelled, factored
from nsa_ode.symbolic.lyapunov.exact_arithmetic import ONE, Affine, linear_combination
from nsa_ode.symbolic.lyapunov.flows import SymbolicFlow
from nsa_ode.symbolic.lyapunov.inequalities import ExactInequality
from nsa_ode.symbolic.lyapunov.problem import Form, LyapunovProblem, branch_of, inner_form
from nsa_ode.symbolic.tracing import (
    X0,
    Atom,
    Free,
    Gradient,
    HessianTimes,
    Inner,
    Quantity,
    T,
    Vector,
    linear_form,
    vector,
)
from nsa_ode.symbolic.tracing.records import leaves

RateKind: TypeAlias = Literal["exponential", "power"]

_MAX_COEFFICIENT = 1e3  # relative to that of F. Without a bound, the solver accepts 1/t² for gradient flow
_HIGHEST_POWER = 16.0
_BISECTION_MARGIN = 1.5  # the bisection starts at this multiple of the rate on μx²/2, which no energy can beat
_SLOWEST = 1e-4  # a rate below this fraction of the bisection's upper end may be due to the solver's tolerance alone
_DIGITS = 4  # of a rate that is not a simple number. More digits leave no slack for short coefficients
# The cost of each squared term, added to E(0), to remove terms that the proof does not need.
_SQUARE_PENALTY = sp.Rational(
    1, 1000
)  # the cost of each square, beside E(0): it drops terms that the proof can do without


@dataclass(frozen=True)
class EnergyCandidate:
    """An energy that the search suggests, as a `formula` in t, F, EE, EV and so on. It is not yet certified."""

    kind: RateKind
    rate: sp.Expr
    estimate: float
    formula: str


class FlowEnergySearch:
    """Searches two families of energies, where s is the state and each Q is a quadratic form.

    exponential:  E = exp(ρt)·(F + Q(s)),  with F + Q(s) ≥ fraction·F
    power:        E = t^q·(F + cF/t + Q₁(s)/t + Q₂(s, s/t)),  with c, Q₁, Q₂ ≥ 0
    """

    def __init__(self, lyapunov: LyapunovProblem, fraction: sp.Expr) -> None:
        self._functions, self._fraction = lyapunov.functions, fraction
        symbolic = SymbolicFlow(lyapunov)
        trace = symbolic.trace(
            lambda flow, t, s, problem: (problem.gap(leaves(s)[0]), flow.vector_field(t, s, problem))
        )
        gap, field = trace.result
        self._gap, self._branch = linear_form(gap), branch_of({}, trace, symbolic.span)
        self._derivative = symbolic.derivative(field, self._branch)
        self._typed = _in_typed_vectors(self._derivative.velocities)
        self._state = [self._without_hessian(vector(name)) for name in symbolic.state]
        self._at_start = [value[X0] for value in leaves(symbolic.start)]
        self._coefficients = [c for value in leaves(field) for c in value.terms.values()]
        if symbolic.span.end is not sp.oo:
            raise Refused("It ends at a final time, so it has no rate.")
        if not all(each.is_rational_function(T) for each in self._coefficients):
            raise Refused("Its coefficients are neither constant nor rational in t, as those of r/t damping are.")

    def suggestions(self) -> Iterator[EnergyCandidate]:
        """Candidate energies, that of the best rate first."""
        is_constant = not any(each.has(T) for each in (*self._coefficients, *self._branch.coefficients()))
        if is_constant and self._functions.mu > 0:
            yield from self._exponential()
        yield from self._power()

    def _exponential(self) -> Iterator[EnergyCandidate]:
        mu = self._functions.mu
        fastest = _BISECTION_MARGIN * self._rate_on_quadratic()
        if fastest <= 0:
            return
        sizes = self._sizes()
        basis = products([each * size for each, size in zip(self._state, sizes, strict=True)])
        rate_unit = _power_of_ten(fastest / _BISECTION_MARGIN)
        ansatz = self._decrease(basis, sp.S.One, unit=mu, rate_unit=rate_unit)
        below = {unknown: scaled(form, -1) for unknown, form in zip(ansatz.coefficients, basis, strict=True)}
        ansatz.require_nonpositive({ONE: scaled(self._gap, self._fraction - 1), **below}, {0})
        costs = self._costs(self._at_start)
        units = [sp.sqrt(mu) / rate_unit, mu / rate_unit, sp.S.One, *ansatz.field.surds]
        for rate, estimate, form in self._solutions(ansatz, basis, costs, fastest / float(rate_unit), units):
            formula = f"exp({rate * rate_unit * T})*{self._formula(form, sp.S.One, bracketed=True)}"
            yield EnergyCandidate("exponential", rate * rate_unit, estimate * float(rate_unit), formula)

    def _on_quadratic(self) -> Array:
        """The matrix A of the flow s′ = As on f = μx²/2, ignoring any constant term."""
        mu, velocities = self._functions.mu, self._derivative.velocities

        def linear(value: Vector) -> Vector:
            return sum((of_atom(atom) * weight for atom, weight in value.terms.items()), Vector())

        def of_atom(atom: Atom) -> Vector:
            if isinstance(atom, Gradient):
                return linear(self._branch.points[atom.point].at * mu)
            return linear(vector(atom.atom) * mu) if isinstance(atom, HessianTimes) else vector(atom)

        return np.array([[float(linear(row)[atom]) for atom in velocities] for row in velocities.values()])

    def _rate_on_quadratic(self) -> float:
        """The decay rate of F on f = μx²/2, which is −2·max Re λ(A)."""
        return -2 * float(np.linalg.eigvals(self._on_quadratic()).real.max())

    def _sizes(self) -> list[sp.Expr]:
        """For each variable, a power of ten that scales its square to about the size of F."""
        matrix, sizes = abs(self._on_quadratic()), [math.sqrt(self._functions.mu)]
        if len(matrix) == 2:
            sizes.append(sizes[0] * math.sqrt(matrix[0, 1] / matrix[1, 0]) if matrix[1, 0] else sizes[0])
        return list(map(_power_of_ten, sizes))

    def _power(self) -> Iterator[EnergyCandidate]:
        count, slow = len(self._state), [each / T for each in self._state]
        over_t = [scaled(form, 1 / T) for form in (self._gap, *products(self._state))]
        basis = [*over_t, *products([*self._state, *slow])]
        ansatz = self._decrease(basis, 1 / T, unit=sp.S.One)
        unknowns = iter(ansatz.coefficients)
        for size in (1, count, 2 * count):
            self._require_square(ansatz, size, unknowns)
        costs = [_SQUARE_PENALTY, *self._costs([0] * count), *self._costs([*[0] * count, *self._at_start])]
        for rate, estimate, form in self._solutions(ansatz, basis, costs, _HIGHEST_POWER, [sp.S.One]):
            yield EnergyCandidate("power", rate, estimate, self._formula(form, T**rate, bracketed=False))

    def _decrease(self, basis: Sequence[Form], growth: sp.Expr, unit: sp.Expr, rate_unit: sp.Expr = sp.S.One) -> Ansatz:
        """The ansatz with the constraint dE/dt ≤ 0.

        For E = w(t)·G with w′/w = rate·`growth`, that is G′ + rate·growth·G ≤ 0. The rate is in units of `rate_unit`.
        """
        forms = [self._gap, *basis]
        changes = [scaled(self._derivative.of_form(form), 1 / rate_unit) for form in forms]
        everything = [weight for form in (*forms, *changes) for weight in form.values()]
        claim = ExactInequality(self._branch, self._functions, [*everything, growth, sp.sqrt(unit)])
        ansatz = Ansatz(claim, len(basis), unit)
        parts = dict(zip((ONE, *ansatz.coefficients), changes, strict=True))
        parts |= {
            product: scaled(form, growth) for product, form in zip(ansatz.times_rate.values(), forms, strict=True)
        }
        ansatz.require_nonpositive(parts, set(self._branch.points))
        return ansatz

    def _require_square(self, ansatz: Ansatz, size: int, unknowns: Iterator[int]) -> None:
        """Require the next unknowns to form a positive semidefinite form in `size` vectors."""
        block: list[list[Affine]] = [[{}] * size for _ in range(size)]
        for i, j in combinations_with_replacement(range(size), 2):
            block[i][j] = block[j][i] = {next(unknowns): ansatz.field.rational(2 if i == j else 1)}
        ansatz.program.blocks.append(block)

    def _costs(self, at_start: Sequence[sp.Expr | int]) -> list[sp.Expr]:
        """The cost of each inner product: its value at the start, where vector i is at_start[i]·(x0 − x⋆)."""
        pairs = combinations_with_replacement(enumerate(at_start), 2)
        return [first * second + (_SQUARE_PENALTY if i == j else sp.S.Zero) for (i, first), (j, second) in pairs]

    def _solutions(
        self, ansatz: Ansatz, basis: list[Form], costs: list[sp.Expr], top: float, units: list[sp.Expr]
    ) -> Iterator[tuple[sp.Expr, float, Form]]:
        """For each rate with an exact solution: that rate, the estimate, and E without its factor w(t)."""
        estimate = ansatz.best_rate(0.0, top, _MAX_COEFFICIENT)
        if estimate < _SLOWEST * top:
            return
        cost = {unknown: ansatz.field.number(each) for unknown, each in zip(ansatz.coefficients, costs, strict=True)}
        for rate in rates_to_try(estimate, simple_multiples(estimate, units), _DIGITS, safe_side=-1):
            if (x := ansatz.solve(rate, _MAX_COEFFICIENT, cost)) is not None:
                yield rate, estimate, ansatz.energy(self._gap, basis, x)

    def _without_hessian(self, variable: Vector) -> Vector:
        """The variable plus the multiple of ∇f(X) that makes its derivative Hessian-free: X' + β∇f."""
        slope = self._derivative.of_vector(vector(Gradient(0)))
        for atom, weight in self._derivative.of_vector(variable).terms.items():
            if isinstance(atom, HessianTimes) and slope[atom] != 0:
                return variable - Vector({Gradient(0): cancelled(weight / slope[atom])})
        return variable

    def _formula(self, form: Form, factor: sp.Expr, *, bracketed: bool) -> str:
        """factor·form, in the syntax of a typed energy."""
        typed = linear_combination((weight, self._in_letters(quantity)) for quantity, weight in form.items())
        weights = {name: sp.powsimp(factored(sp.expand(cancelled(each))) * factor) for name, each in typed.items()}
        terms = [_times(weight, name) for name, weight in weights.items() if weight != 0]
        text = " + ".join(terms).replace("+ -", "- ").replace("**", "^")
        return f"({text})" if bracketed and len(terms) > 1 else text

    def _in_letters(self, quantity: Quantity) -> dict[str, sp.Expr]:
        if not isinstance(quantity, Inner):
            return {"F": sp.S.One}
        form = inner_form(self._typed[quantity.left], self._typed[quantity.right])
        pairs = ((product, weight) for product, weight in form.items() if isinstance(product, Inner))
        return {"".join(sorted(f"{each.left}{each.right}", key="GEV".index)): weight for each, weight in pairs}


def _power_of_ten(size: float) -> sp.Expr:
    return sp.Integer(10) ** round(math.log10(size))


def _times(weight: sp.Expr, letters: str) -> str:
    """A term of a typed formula, such as 4*t*EV/3."""
    numerator, denominator = sp.fraction(weight)
    if abs(numerator) == 1:
        text = letters if numerator == 1 else f"-{letters}"
    else:
        text = f"({numerator})*{letters}" if numerator.is_Add else f"{numerator}*{letters}"
    if denominator == 1:
        return text
    return f"{text}/({denominator})" if denominator.is_Add or denominator.is_Mul else f"{text}/{denominator}"


def _in_typed_vectors(velocities: Mapping[Atom, Vector]) -> dict[Atom, Vector]:
    """Each atom in terms of E = X − x⋆, V = X' and G = ∇f(X), the vectors that a typed energy can use."""
    position, *others = velocities
    typed = {position: vector("E"), Gradient(0): vector("G")}
    if not others:
        return typed
    velocity, second = velocities[position], others[0]
    if len(others) > 1 or velocity[second] == 0 or not velocity.terms.keys() <= {*typed, second}:
        raise Refused("Its state cannot be recovered from X, X' and ∇f(X), which are all that a candidate can use.")
    known = sum((value * velocity[atom] for atom, value in typed.items()), Vector())
    return typed | {second: (vector(Free("V")) - known) / velocity[second]}
