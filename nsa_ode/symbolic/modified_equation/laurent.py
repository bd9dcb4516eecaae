"""Laurent series in the time step h, each of which knows from which power on it is unknown.

Arithmetic here is many times quicker than on SymPy's expressions, and zero is recognised at once.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, TypeAlias, TypeVar

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing import T

Coefficient: TypeAlias = Any  # an element of SymPy's field of fractions, which has no type
Outcome = TypeVar("Outcome")

_MAX_GENERATORS = 40  # FISTA needs 7; each one slows all arithmetic

H = sp.Symbol("h", positive=True)

_NO_SERIES = "its coefficients have no series in the time step, as with a step of η/√k or of 0.99ᵏη"


class _MissingGenerator(Exception):
    """An expression needs a generator that the field lacks."""


class CoefficientField:
    """The rational functions of some generators. A root, an exponential or a tanh is a generator like any symbol."""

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
        """Powers of one base share a generator where they can: u^(3/2) is u·√u, and u^(−2n) is (uⁿ)^−2."""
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
        """The same number, after using what the field itself does not know, such as that (√2)² is 2."""
        return self.element(coefficient.as_expr()) if self._has_relations else coefficient

    def rate(self, coefficient: Coefficient) -> Coefficient:
        """The derivative in t."""
        total = self.zero
        for generator, element in self._generators.items():
            if generator.has(T) and (partial := coefficient.diff(element)):
                total += partial * self._rate_of(generator)
        return total

    def _rate_of(self, generator: sp.Expr) -> Coefficient:
        if generator.is_Pow and not generator.exp.has(T):
            return self.element(generator.exp * generator.base.diff(T) / generator.base) * self._generators[generator]
        return self.element(generator.diff(T))


def with_coefficient_field(symbols: Iterable[sp.Symbol], work: Callable[[CoefficientField], Outcome]) -> Outcome:
    """Do `work` over the field of these symbols, starting again whenever it turns out to need another generator."""
    generators = sorted({T, *symbols}, key=str)
    while len(generators) <= _MAX_GENERATORS:
        try:
            return work(CoefficientField(generators))
        except _MissingGenerator as missing:
            generators.append(missing.args[0])
    raise Refused("its coefficients hold too many different roots and functions")


class SeriesTooShort(Exception):
    """Cancellation used up the terms that were carried."""


@dataclass(frozen=True)
class Laurent:
    """Σ terms[n]·hⁿ + O(h^unknown). No term is zero."""

    terms: Mapping[int, Coefficient]
    unknown: float = math.inf

    @property
    def lowest(self) -> float:
        return min(self.terms, default=self.unknown)

    def times(self, factor: Coefficient) -> "Laurent":
        """The product with a coefficient that is not zero."""
        return Laurent({n: c * factor for n, c in self.terms.items()}, self.unknown)


def laurent_sum(parts: Iterable[Laurent]) -> Laurent:
    parts = list(parts)
    unknown = min((part.unknown for part in parts), default=math.inf)
    total: dict[int, Coefficient] = {}
    for part in parts:
        for n, c in part.terms.items():
            if n < unknown:
                total[n] = total[n] + c if n in total else c
    return Laurent({n: c for n, c in total.items() if c}, unknown)


class LaurentExpander:
    """Expands expressions in h, carrying `length` terms from the first that is not zero."""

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
            return self._composed(sp.exp, expr.exp * sp.log(expr.base))
        if expr.is_Pow:
            return self.power(self.series(expr.base), expr.exp)
        if expr.is_Function and len(expr.args) == 1 and not isinstance(expr, sp.Abs):
            return self._composed(expr.func, expr.args[0])
        raise Refused(_NO_SERIES)

    def reduced(self, a: Laurent) -> Laurent:
        terms = {n: self.field.reduced(c) for n, c in a.terms.items()}
        return Laurent({n: c for n, c in terms.items() if c}, a.unknown)

    def product(self, a: Laurent, b: Laurent) -> Laurent:
        unknown = min(a.unknown + b.lowest, b.unknown + a.lowest)
        if len(a.terms) > 1 and len(b.terms) > 1:
            unknown = min(unknown, a.lowest + b.lowest + self.length)
        rows = [{n + m: c * d for m, d in b.terms.items() if n + m < unknown} for n, c in a.terms.items()]
        return laurent_sum(Laurent(row, unknown) for row in [{}, *rows])

    def power(self, a: Laurent, exponent: sp.Expr) -> Laurent:
        if not a.terms:
            raise SeriesTooShort if a.unknown < math.inf else Refused("one of its coefficients divides by zero")
        lowest = min(a.terms)
        if not (lowest * exponent).is_Integer:
            raise Refused(_NO_SERIES)
        first, start = a.terms[lowest], int(lowest * exponent)
        if exponent.is_Integer:
            terms = [first ** int(exponent)]
        else:
            terms = [self.field.element(sp.factor(first.as_expr()) ** exponent)]
        if len(a.terms) == 1 and a.unknown == math.inf:
            return Laurent({start: terms[0]})
        length = int(min(self.length, a.unknown - lowest))
        for n in range(1, length):  # b = aᵉ obeys a·b' = e·a'·b, which gives each term from the earlier ones
            total = self.field.zero
            for j in range(1, n + 1):
                if lowest + j in a.terms:
                    total += self.field.element(exponent * j - n + j) * a.terms[lowest + j] * terms[n - j]
            terms.append(total / (first * n))
        return Laurent({start + n: c for n, c in enumerate(terms) if c}, start + length)

    def _composed(self, function: type[sp.Function], argument: sp.Expr) -> Laurent:
        """Taylor's series of the function about the limit of its argument."""
        inner = self.series(argument)
        if inner.unknown < 1:
            raise SeriesTooShort
        if inner.lowest < 0:
            raise Refused(_NO_SERIES)
        centre = inner.terms.get(0, self.field.zero).as_expr()
        offset = Laurent({n: c for n, c in inner.terms.items() if n}, inner.unknown)
        variable = sp.Dummy()
        derivative, power, parts = function(variable), self.series(sp.S.One), [Laurent({}, self.length)]
        for n in range(self.length):
            value = derivative.subs(variable, centre)
            if value.has(sp.zoo, sp.nan):
                raise Refused(_NO_SERIES)
            parts.append(self.product(self.series(value), power))
            derivative, power = sp.expand(derivative.diff(variable) / (n + 1)), self.product(power, offset)
        return laurent_sum(parts)
