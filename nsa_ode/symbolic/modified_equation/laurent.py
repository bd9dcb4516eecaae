"""Laurent series in the time step h, each of which knows from which power on it is unknown."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation.field import Coefficient, Field

H = sp.Symbol("h", positive=True)

_NO_SERIES = "its coefficients have no series in the time step, as with a step of η/√k or of 0.99ᵏη"


class TooShort(Exception):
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


def added(parts: Iterable[Laurent]) -> Laurent:
    parts = list(parts)
    unknown = min((part.unknown for part in parts), default=math.inf)
    total: dict[int, Coefficient] = {}
    for part in parts:
        for n, c in part.terms.items():
            if n < unknown:
                total[n] = total[n] + c if n in total else c
    return Laurent({n: c for n, c in total.items() if c}, unknown)


class Expander:
    """Expands expressions in h, carrying `length` terms from the first that is not zero."""

    def __init__(self, field: Field, length: int) -> None:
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
            return self.reduced(added(map(self.series, expr.args)))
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
        return added(Laurent(row, unknown) for row in [{}, *rows])

    def power(self, a: Laurent, exponent: sp.Expr) -> Laurent:
        if not a.terms:
            raise TooShort if a.unknown < math.inf else Refused("one of its coefficients divides by zero")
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
            raise TooShort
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
        return added(parts)
