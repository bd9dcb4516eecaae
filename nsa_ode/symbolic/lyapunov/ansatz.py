"""What the searches share: an inequality with unknown coefficients as a semidefinite program, and the choice of a rate.

`Scaling` writes the forms of a claim as polynomials, and `require_nonpositive` asks for multipliers and a sum of
squares. For a fixed rate that is a `ConicProgram`. So `Ansatz` estimates the best rate by bisection, and then simple
exact rates near that estimate are tried.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce
from itertools import chain, combinations_with_replacement, product
from typing import TypeAlias

import sympy as sp
from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from nsa_ode.symbolic.lyapunov.coefficients import cancelled
from nsa_ode.symbolic.lyapunov.exact_arithmetic import (
    ONE,
    Affine,
    Constant,
    RationalFunctionField,
    common_denominator,
    linear_combination,
)
from nsa_ode.symbolic.lyapunov.inequalities import ExactForm, ExactInequality, split_hessian
from nsa_ode.symbolic.lyapunov.problem import Form, inner_form
from nsa_ode.symbolic.lyapunov.sdp import ConicProgram, simplest_fraction
from nsa_ode.symbolic.tracing import Atom, Free, Inner, K, Quantity, Vector, vector

_SIMPLE_DENOMINATOR = 30
# Bounds q²·|x − p/q|. Every x has fractions for which that is below 1, so a match must be much closer.
_MAX_SCALED_ERROR = 0.01
_RATE_RTOL = 2e-4  # the solver's estimate can be too good by up to half of this (1.6668 for 5/3)


@dataclass(frozen=True, eq=False)
class PolynomialForm:
    """A form whose coefficients are polynomials in u, over one denominator."""

    numerators: Mapping[Quantity, PolyElement]
    denominator: PolyElement

    def at(self, argument: PolyElement) -> "PolynomialForm":
        """The form with a polynomial in place of u."""
        (u,) = argument.ring.gens
        numerators = {quantity: each.compose(u, argument) for quantity, each in self.numerators.items()}
        return PolynomialForm(numerators, self.denominator.compose(u, argument))

    def over(self, divisor: PolyElement) -> "PolynomialForm":
        return PolynomialForm(self.numerators, self.denominator * divisor)

    def lifted(self, factor: PolyElement) -> "PolynomialForm":
        """The same form over a larger denominator."""
        return PolynomialForm(self.numerators_over(self.denominator * factor), self.denominator * factor)

    def numerators_over(self, denominator: PolyElement) -> dict[Quantity, PolyElement]:
        factor = denominator.exquo(self.denominator)
        return {quantity: each * factor for quantity, each in self.numerators.items()}


# A form times a polynomial Σ x[n]·p[n](u) with unknown coefficients, given as {n: p[n]}.
Part: TypeAlias = tuple[PolynomialForm, Mapping[int, PolyElement]]


class Scaling:
    """Writes the forms of a claim as `PolynomialForm`s that suit a solver.

    Each form is divided by `unit`, and each of `atoms` is replaced by a constant combination of atoms. That changes no
    multiplier. It serves to make entries of size 1, and to put null vectors on the axes, where they need no rounding.
    """

    def __init__(self, claim: ExactInequality, atoms: Mapping[Atom, Vector], unit: sp.Expr) -> None:
        self.claim, self._atoms, self._unit = claim, atoms, unit
        self._scaled_quantity = cache(self._quantity)

    def form(self, form: Form) -> PolynomialForm:
        return self.exact_form(self.claim.exact(form))

    def exact_form(self, form: ExactForm) -> PolynomialForm:
        field = self.claim.field
        common = common_denominator(field, form.values()).numer
        numerators = (
            (field.sampled(each.numer * common.exquo(each.denom)), self._scaled_quantity(quantity))
            for quantity, each in form.items()
        )
        return PolynomialForm(linear_combination(numerators), field.sampled(common))

    def _quantity(self, quantity: Quantity) -> dict[Quantity, Constant]:
        form: Form = {quantity: sp.S.One}
        if isinstance(quantity, Inner):
            form = inner_form(*(self._atoms.get(atom, vector(atom)) for atom in (quantity.left, quantity.right)))
        return {each: self.claim.field.number(weight / self._unit) for each, weight in form.items()}


@dataclass(frozen=True)
class Multipliers:
    """Multipliers with unknown coefficients: λᵢ(u) = factors[i]·Σⱼ x[unknowns[i][j]]·uʲ."""

    field: RationalFunctionField
    unknowns: Mapping[int, Sequence[int]]
    factors: Mapping[int, FracElement]

    def at(self, x: Sequence[Constant]) -> dict[int, FracElement]:
        """The multipliers that are not zero."""
        field, found = self.field, {}
        for index, unknowns in self.unknowns.items():
            terms = (field.constant(x[each]) * field.u**power for power, each in enumerate(unknowns) if x[each])
            if total := sum(terms, field.zero):
                found[index] = self.factors[index] * total
        return found


def require_nonpositive(
    program: ConicProgram, parts: Sequence[Part], inequalities: Mapping[int, PolynomialForm], degree: int | None = None
) -> Multipliers:
    """Require Σ parts + Σ λᵢ(u)·inequalities[i] ≤ 0 for all u ≥ 0, with new multipliers that grow as u^`degree`.

    By default they grow as the parts do. Denominators are cleared. Each λᵢ is then a polynomial with coefficients ≥ 0,
    and minus the whole must be S₀ + u·S₁, where S₀ and S₁ are sums of squares in the vectors uʲ·atom.
    """
    field = program.field
    (u,) = field.polynomials.gens
    denominators = {form.denominator for form in (*(form for form, _ in parts), *inequalities.values())}
    common = _positive(reduce(PolyElement.lcm, denominators))
    terms = [(form.numerators_over(common), weights) for form, weights in parts]
    if degree is None:
        pairs = chain.from_iterable(product(numerators.values(), weights.values()) for numerators, weights in terms)
        degree = max((first.degree() + second.degree() for first, second in pairs), default=0) - common.degree()
    unknowns, factors = {}, {}
    for index, form in inequalities.items():
        own = _positive(form.denominator)
        unknowns[index] = [
            program.unknown(nonnegative=True) for _ in range(degree + common.degree() - own.degree() + 1)
        ]
        factors[index] = _as_function(field, own) / _as_function(field, common)
        terms.append((form.numerators_over(own), {each: u**power for power, each in enumerate(unknowns[index])}))

    # One equation for the coefficient of each quantity at each power of u.
    equations: dict[tuple[Quantity, int], Affine] = defaultdict(dict)

    def add(quantity: Quantity, power: int, unknown: int, weight: Constant) -> None:
        equation = equations[quantity, power]
        equation[unknown] = equation[unknown] + weight if unknown in equation else weight

    for numerators, weights in terms:
        for (quantity, numerator), (unknown, weight) in product(numerators.items(), weights.items()):
            for (power,), coefficient in (numerator * weight).items():
                add(quantity, power, unknown, coefficient)
    degrees: dict[Atom, int] = {}
    for quantity, power in equations:
        if isinstance(quantity, Inner) and quantity.left == quantity.right:
            degrees[quantity.left] = max(degrees.get(quantity.left, 0), power)
    for odd in (0, 1):
        vectors = [(atom, n) for atom in sorted(degrees, key=str) for n in range((degrees[atom] - odd) // 2 + 1)]
        gram = program.semidefinite(len(vectors))
        for (i, (a, m)), (j, (b, n)) in product(enumerate(vectors), repeat=2):
            add(Inner(a, b), m + n + odd, gram[i][j], field.constants.one)
    for equation in sorted(equations.values(), key=len):
        program.equate(equation)
    return Multipliers(field, unknowns, factors)


def _positive(denominator: PolyElement) -> PolyElement:
    """Scale a polynomial that has no root at u > 0 so that its lowest coefficient is 1."""
    return denominator.quo_ground(denominator[(denominator.tail_degree(),)])


def _as_function(field: RationalFunctionField, polynomial: PolyElement) -> FracElement:
    return field.functions(polynomial.set_ring(field.functions.ring))


def substituted(value: Vector, atoms: Mapping[Atom, Vector]) -> Vector:
    return sum((atoms[atom] * weight for atom, weight in value.terms.items()), Vector())


class StateBasis:
    """Coordinates for a method's state that suit a solver: x, differences from x, and the rest in units of length.

    Attributes:
        variables: The independent variables, x first.
    """

    def __init__(self, state: Mapping[str, Vector], after: Mapping[str, Vector], positions: Sequence[str]) -> None:
        """`state` and `after` hold the variables before and after a step, relative to x⋆."""
        independent = (name for name, value in state.items() if value.equals(vector(name)))
        self.variables = sorted(independent, key=lambda name: name != "x")
        # Each other variable is origin + vector/size. The size of a velocity is how far it moves a position.
        self._others = {}
        for name in self.variables[1:]:
            weights = (after[position][Free(name)] for position in ("x", *positions))
            size = next((leading_coefficient(weight) for weight in weights if weight != 0), sp.S.One)
            self._others[name] = (vector("x"), sp.S.One) if name in positions else (Vector(), size)

    def vectors(self, step: sp.Expr = sp.S.One) -> list[Vector]:
        """The new coordinates in terms of the variables. `step` is the expected ratio of the others to x."""
        return [vector("x"), *((vector(n) - origin) * (size / step) for n, (origin, size) in self._others.items())]

    def atoms(self, step: sp.Expr = sp.S.One) -> dict[Atom, Vector]:
        """The inverse of `vectors`, for a `Scaling`. Each new coordinate takes the name of its variable."""
        others: dict[Atom, Vector] = {
            Free(name): origin + vector(name) * (step / size) for name, (origin, size) in self._others.items()
        }
        return {Free("x"): vector("x"), **others}


def leading_coefficient(coefficient: sp.Expr) -> sp.Expr:
    """|c|, for a rational function that tends to c times a power of k."""
    numerator, denominator = sp.fraction(cancelled(coefficient))
    return abs(sp.LC(numerator, K) / sp.LC(denominator, K))


class Ansatz:
    """The program for an energy `fixed` + Σ x[i]·basis[i], whose constraints may also contain rate·x[i].

    Each product rate·x[i] is an unknown of its own, tied to x[i] by an equation, so that one program serves every rate.
    """

    def __init__(self, field: RationalFunctionField, count: int) -> None:
        self.field, self.program = field, ConicProgram(field)
        self.coefficients = [self.program.unknown() for _ in range(count)]
        self.times_rate = {unknown: self.program.unknown() for unknown in (ONE, *self.coefficients)}

    def require_nonpositive(self, scaling: Scaling, parts: Mapping[int, Form], indices: Iterable[int]) -> Multipliers:
        """Require Σ x[n]·parts[n] ≤ 0, by the known inequalities with these indices.

        If parts[n] contains a Hessian, x[n] is set to 0.
        """
        plain: list[Part] = []
        for unknown, form in parts.items():
            exact = scaling.claim.exact(form)
            if any(split_hessian(quantity)[0] is not None for quantity in exact):
                self.program.equate({unknown: self.field.constants.one})
            else:
                plain.append((scaling.exact_form(exact), {unknown: self.field.polynomials.one}))
        inequalities = {index: scaling.exact_form(scaling.claim.forms[index]) for index in indices}
        return require_nonpositive(self.program, plain, inequalities)

    def at_rate(self, rate: sp.Expr, zeros: Iterable[int] = ()) -> ConicProgram | None:
        """The reduced program at this rate and with these unknowns 0, or None if it has no solution."""
        program, exact = self.program.copy(), self.field.number(rate)
        for unknown, tied in self.times_rate.items():
            program.equate({tied: self.field.constants.one, unknown: -exact})
        for unknown in zeros:
            program.equate({unknown: self.field.constants.one})
        return program.given({})

    def best_rate(self, good: float, bad: float, tolerance: float) -> float:
        """Estimate the best feasible rate between `good` and `bad`, by bisection at simple fractions."""
        while abs(good - bad) > tolerance:
            rate = simplest_fraction(*sorted([0.6 * good + 0.4 * bad, 0.4 * good + 0.6 * bad]))
            good, bad = (float(rate), bad) if self.at_rate(sp.Rational(rate)) else (good, float(rate))
        return good

    def energy(self, fixed: Form, basis: Sequence[Form], x: Sequence[Constant]) -> Form:
        weights = (self.field.constants.to_sympy(x[unknown]) for unknown in self.coefficients)
        return linear_combination([(sp.S.One, fixed), *zip(weights, basis, strict=True)])


def power_of_ten(size: float) -> sp.Expr:
    return sp.Integer(10) ** round(math.log10(size))


def products(vectors: Sequence[Vector]) -> list[Form]:
    """The inner product of each pair, in the order of the rows of an upper triangle."""
    return [inner_form(u, v) for u, v in combinations_with_replacement(vectors, 2)]


def scaled(form: Form, factor: sp.Expr) -> Form:
    return linear_combination([(sp.sympify(factor), form)])


def simple_multiples(estimate: float, units: Sequence[sp.Expr]) -> Iterator[sp.Expr]:
    """The simple rational multiples of the `units`, such as 4√μ/3, that match the estimate unusually well."""
    for unit in units:
        ratio = estimate / float(unit)
        fraction = Fraction(ratio).limit_denominator(_SIMPLE_DENOMINATOR)
        if abs(ratio - fraction) * fraction.denominator**2 < _MAX_SCALED_ERROR:
            yield unit * sp.Rational(fraction)


def rates_to_try(estimate: float, simple: Iterable[sp.Expr], digits: int, safe_side: int) -> list[sp.Expr]:
    """Exact rates to try, best first: the `simple` ones near the estimate, and then ever shorter decimals.

    The decimals are rounded up if `safe_side` is 1, and down if it is −1. A weaker rate leaves more slack for rounding
    the solution.
    """
    rates = [rate for rate in simple if abs(float(rate) / estimate - 1) < _RATE_RTOL]
    leading = sp.Integer(10) ** math.floor(math.log10(estimate))
    for decimals in range(digits - 1, 0, -1):
        step = leading / 10**decimals
        nearest = safe_side * math.ceil(safe_side * estimate / float(step))
        rates += [step * nearest, step * (nearest + safe_side)]
    return [rate for rate in dict.fromkeys(rates) if rate > 0]
