"""Truncated Laurent series in the time step h, with exact coefficients.

The coefficients lie in a field of rational functions of t, of the parameters, and of the roots and other functions of
them that occur. Arithmetic there is many times faster than on SymPy expressions, and the test for zero is exact.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, TypeAlias, TypeVar

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing import T

Coefficient: TypeAlias = Any  # an element of a SymPy fraction field, which is untyped
_Result = TypeVar("_Result")

_MAX_GENERATORS = 40  # FISTA needs 7; each one slows all arithmetic

H = sp.Symbol("h", positive=True)

_NO_SERIES = "its coefficients have no series in the time step, as with a step of η/√k or of 0.99ᵏη"


class _MissingGenerator(Exception):
    """An expression needs a generator that the field lacks. The argument is that generator."""


class CoefficientField:
    """Rational functions of the given generators. A root, an exponential or a tanh counts as a variable.

    `element(expr)` converts a SymPy expression to an element of the field, and the element's `as_expr()` converts it
    back.
    """

    def __init__(self, generators: Iterable[sp.Expr]) -> None:
        generators = list(generators)
        self._fractions = sp.ZZ.frac_field(*generators).field  # over QQ, each sum would convert to ZZ and back
        self._generators = dict(zip(generators, self._fractions.gens, strict=True))
        powers = [g.as_base_exp() for g in generators if g.is_Pow or isinstance(g, sp.exp)]
        share_a_base = len({base for base, _ in powers}) < len(powers)
        self._has_relations = share_a_base or any(exponent.is_Rational for _, exponent in powers)
        self.zero, self.one = self._fractions.zero, self._fractions.one
        self.element = cache(self._element)

    def _element(self, expr: sp.Expr) -> Coefficient:
        if expr.is_Rational:
            return self._fractions(expr.p) / expr.q
        if expr.is_Add:
            return sum(map(self.element, expr.args), self.zero)
        if expr.is_Mul:
            return math.prod(map(self.element, expr.args), start=self.one)
        if expr.is_Pow or isinstance(expr, sp.exp):
            base, exponent = expr.as_base_exp()
            powers = (self._power(base, term) for term in sp.Add.make_args(sp.expand(exponent)))
            return math.prod(powers, start=self.one)
        if expr.has(sp.nan, sp.zoo, sp.I):
            raise Refused("one of its coefficients is not finite as the step shrinks")
        return self._generator(expr)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Coefficient:
        """base^exponent, with few generators: u^(3/2) is u·√u, and u^(−2n) is (uⁿ)⁻²."""
        if exponent.is_Rational:
            whole = int(sp.floor(exponent))
            if whole < 0 and not self.element(base):
                raise Refused("one of its coefficients divides by zero")
            power = self.element(base) ** whole if whole else self.one
            return power if exponent.is_Integer else power * self._generator(base ** (exponent - whole))
        multiple, rest = exponent.as_coeff_Mul()
        if not multiple.is_Integer:
            multiple, rest = sp.sign(multiple), abs(multiple) * rest
        return self._generator(base**rest) ** int(multiple)

    def _generator(self, expr: sp.Expr) -> Coefficient:
        if expr.is_Rational or expr.is_Mul:  # SymPy took a factor out of a root
            return self.element(expr)
        if expr not in self._generators:
            raise _MissingGenerator(expr)
        return self._generators[expr]

    def reduced(self, coefficient: Coefficient) -> Coefficient:
        """Simplify by the algebraic relations among the generators, such as (√2)² = 2, which the field ignores."""
        return self.element(coefficient.as_expr()) if self._has_relations else coefficient

    def time_derivative(self, coefficient: Coefficient) -> Coefficient:
        """The derivative in t, by the chain rule through the generators."""
        total = self.zero
        for generator, element in self._generators.items():
            if generator.has(T) and (partial := coefficient.diff(element)):
                total += partial * self._generator_derivative(generator)
        return total

    def _generator_derivative(self, generator: sp.Expr) -> Coefficient:
        if generator.is_Pow and not generator.exp.has(T):
            return self.element(generator.exp * generator.base.diff(T) / generator.base) * self._generators[generator]
        return self.element(generator.diff(T))


def with_coefficient_field(symbols: Iterable[sp.Symbol], compute: Callable[[CoefficientField], _Result]) -> _Result:
    """Call `compute` with the field of t and `symbols`. If it needs another generator, add it and start again."""
    generators = sorted({T, *symbols}, key=str)
    while len(generators) <= _MAX_GENERATORS:
        try:
            return compute(CoefficientField(generators))
        except _MissingGenerator as missing:
            generators.append(missing.args[0])
    raise Refused("its coefficients hold too many different roots and functions")


class SeriesTooShort(Exception):
    """Cancellation has used up the terms that were carried. The caller tries again with longer series."""


@dataclass(frozen=True)
class Laurent:
    """Σ terms[n]·hⁿ + O(h^precision). Zero terms are not stored."""

    terms: Mapping[int, Coefficient]
    precision: float = math.inf

    @property
    def valuation(self) -> float:
        """The lowest power of h with a nonzero term, or the precision if no such term is known."""
        return min(self.terms, default=self.precision)

    def times(self, factor: Coefficient) -> "Laurent":
        """The product with a nonzero coefficient."""
        return Laurent({n: c * factor for n, c in self.terms.items()}, self.precision)


def laurent_sum(parts: Iterable[Laurent]) -> Laurent:
    parts = list(parts)
    precision = min((part.precision for part in parts), default=math.inf)
    total: dict[int, Coefficient] = {}
    for part in parts:
        for n, c in part.terms.items():
            if n < precision:
                total[n] = total[n] + c if n in total else c
    return Laurent({n: c for n, c in total.items() if c}, precision)


class LaurentExpander:
    """Arithmetic on series that are truncated `length` terms after their first nonzero one.

    `series(expr)` expands a SymPy expression in h.
    """

    def __init__(self, field: CoefficientField, length: int) -> None:
        self.field = field
        self.length = length
        self.series = cache(self._series)

    def _series(self, expr: sp.Expr) -> Laurent:
        if expr == H:
            return Laurent({1: self.field.one})
        if not expr.has(H):
            constant = self.field.element(expr)
            return Laurent({0: constant} if constant else {})
        if expr.is_Add:
            return self.reduced(laurent_sum(map(self.series, expr.args)))
        if expr.is_Mul:
            return reduce(self.product, map(self.series, expr.args))
        if expr.is_Pow and expr.exp.has(H):
            return self._taylor_series(sp.exp, expr.exp * sp.log(expr.base))
        if expr.is_Pow:
            return self.power(self.series(expr.base), expr.exp)
        if expr.is_Function and len(expr.args) == 1 and not isinstance(expr, sp.Abs):
            return self._taylor_series(expr.func, expr.args[0])
        raise Refused(_NO_SERIES)

    def reduced(self, a: Laurent) -> Laurent:
        terms = {n: self.field.reduced(c) for n, c in a.terms.items()}
        return Laurent({n: c for n, c in terms.items() if c}, a.precision)

    def product(self, a: Laurent, b: Laurent) -> Laurent:
        precision = min(a.precision + b.valuation, b.precision + a.valuation)
        if len(a.terms) > 1 and len(b.terms) > 1:
            precision = min(precision, a.valuation + b.valuation + self.length)
        rows = [{n + m: c * d for m, d in b.terms.items() if n + m < precision} for n, c in a.terms.items()]
        return laurent_sum(Laurent(row, precision) for row in [{}, *rows])

    def power(self, a: Laurent, exponent: sp.Expr) -> Laurent:
        if not a.terms:
            raise SeriesTooShort if a.precision < math.inf else Refused("one of its coefficients divides by zero")
        valuation = min(a.terms)
        if not (valuation * exponent).is_Integer:
            raise Refused(_NO_SERIES)
        first, start = a.terms[valuation], int(valuation * exponent)
        if exponent.is_Integer:
            terms = [first ** int(exponent)]
        else:
            terms = [self.field.element(sp.factor(first.as_expr()) ** exponent)]
        if len(a.terms) == 1 and a.precision == math.inf:
            return Laurent({start: terms[0]})
        length = int(min(self.length, a.precision - valuation))
        for n in range(1, length):  # J. C. P. Miller's recurrence, which follows from a·b' = e·a'·b for b = aᵉ
            total = self.field.zero
            for j in range(1, n + 1):
                if valuation + j in a.terms:
                    total += self.field.element(exponent * j - n + j) * a.terms[valuation + j] * terms[n - j]
            terms.append(total / (first * n))
        return Laurent({start + n: c for n, c in enumerate(terms) if c}, start + length)

    def _taylor_series(self, function: type[sp.Function], argument: sp.Expr) -> Laurent:
        """function(argument), by the Taylor series of the function about the argument's limit as h → 0."""
        inner = self.series(argument)
        if inner.precision < 1:
            raise SeriesTooShort
        if inner.valuation < 0:
            raise Refused(_NO_SERIES)
        centre = inner.terms.get(0, self.field.zero).as_expr()
        offset = Laurent({n: c for n, c in inner.terms.items() if n}, inner.precision)
        variable = sp.Dummy()
        derivative, power, parts = function(variable), self.series(sp.S.One), [Laurent({}, self.length)]
        for n in range(self.length):
            value = derivative.subs(variable, centre)
            if value.has(sp.zoo, sp.nan):
                raise Refused(_NO_SERIES)
            parts.append(self.product(self.series(value), power))
            derivative, power = sp.expand(derivative.diff(variable) / (n + 1)), self.product(power, offset)
        return laurent_sum(parts)
