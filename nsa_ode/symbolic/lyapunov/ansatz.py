"""The search for an energy with unknown coefficients and an unknown rate.

For a fixed rate the conditions are a semidefinite program. So the best rate is estimated by bisection, and then simple
exact rates near that estimate are tried.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import sympy as sp

from nsa_ode.symbolic.lyapunov.exact_arithmetic import ONE, Affine, Constant, linear_combination
from nsa_ode.symbolic.lyapunov.inequalities import ExactForm, ExactInequality, split_hessian
from nsa_ode.symbolic.lyapunov.problem import Form, inner_form
from nsa_ode.symbolic.lyapunov.sdp import ExactSDP, PolynomialMultipliers, box, require_nonpositive
from nsa_ode.symbolic.tracing import Gap, Gradient, Inner, Quantity, Vector

_BISECTIONS = 24  # gives seven digits, about as many as the solver's tolerance supports
_SIMPLE_DENOMINATOR = 30
# Bounds q²·|x − p/q|. Every x has fractions for which that is below 1, so a match must be much closer.
_MAX_SCALED_ERROR = 0.01
_RATE_RTOL = 2e-4  # the solver's estimate can be too good by up to half of this (1.6668 for 5/3)


class Ansatz:
    """The SDP for an energy `fixed` + Σ x[i]·basis[i], whose constraints may also contain rate·x[i].

    Each product rate·x[i] is an unknown of its own, tied to x[i] by an equation, so that one program serves every rate.
    Gradients and gaps are divided by `unit`, a typical curvature, to keep the program well scaled.
    """

    def __init__(self, claim: ExactInequality, count: int, unit: sp.Expr) -> None:
        self.claim, self.field = claim, claim.field
        self._unit = claim.substitution.element(unit)
        self.program = ExactSDP(self.field)
        self.coefficients = [self.program.unknown() for _ in range(count)]
        self.times_rate = {unknown: self.program.unknown() for unknown in (ONE, *self.coefficients)}

    def require_nonpositive(self, parts: dict[int, Form], points: set[int]) -> PolynomialMultipliers:
        """Require Σ x[n]·parts[n] ≤ 0, by the interpolation conditions among these points and x⋆.

        If parts[n] contains a Hessian, x[n] is set to 0.
        """
        plain = {}
        for unknown, form in parts.items():
            exact = self.claim.exact(form)
            plain[unknown] = self._scaled({q: weight for q, weight in exact.items() if split_hessian(q)[0] is None})
            if len(plain[unknown]) < len(exact):
                self.program.equations.append({unknown: self.field.constants.one})
        inequalities = {
            index: self._scaled(self.claim.forms[index])
            for index, inequality in enumerate(self.claim.inequalities)
            if inequality.interpolation and {inequality.interpolation.i, inequality.interpolation.j} <= {None, *points}
        }
        return require_nonpositive(self.program, plain, inequalities)

    def _scaled(self, form: ExactForm) -> ExactForm:
        def degree(quantity: Quantity) -> int:
            if isinstance(quantity, Inner):
                return isinstance(quantity.left, Gradient) + isinstance(quantity.right, Gradient)
            return int(isinstance(quantity, Gap))

        return {quantity: weight * self._unit ** degree(quantity) / self._unit for quantity, weight in form.items()}

    def best_rate(self, good: float, bad: float, bound: float | None) -> float:
        """Estimate the best feasible rate between `good` and `bad` by bisection, with |x[i]| ≤ `bound`."""
        floats, count = self.program.floats(), self.program.count
        limits = np.zeros((count + 1, 0)) if bound is None else box(count, len(self.coefficients), bound)
        for _ in range(_BISECTIONS):
            rate = (good + bad) / 2
            ties = np.zeros((count + 1, len(self.times_rate)))
            for column, (unknown, product) in enumerate(self.times_rate.items()):
                ties[product, column], ties[unknown, column] = 1.0, -rate
            tied = replace(floats, equations=np.hstack([floats.equations, ties]))
            if tied.minimise(np.zeros(count), limits).solved:
                good = rate
            else:
                bad = rate
        return good

    def solve(self, rate: sp.Expr, bound: float, cost: Affine | None = None) -> list[Constant] | None:
        """Exact values of all the unknowns at this rate, or None if none are found."""
        one, exact = self.field.constants.one, self.field.number(rate)
        ties = [{product: one, unknown: -exact} for unknown, product in self.times_rate.items()]
        return self.program.solve(bound, cost, ties)

    def energy(self, fixed: Form, basis: Sequence[Form], x: Sequence[Constant]) -> Form:
        weights = (self.field.constants.to_sympy(x[unknown]) for unknown in self.coefficients)
        return linear_combination([(sp.S.One, fixed), *zip(weights, basis, strict=True)])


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
