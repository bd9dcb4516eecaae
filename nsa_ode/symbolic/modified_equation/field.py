"""Exact coefficients: rational functions of t, of the parameters, and of whatever roots and functions of them occur.

Arithmetic here is many times quicker than on SymPy's expressions, and zero is recognised at once.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeAlias, TypeVar

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing import T

Coefficient: TypeAlias = Any  # an element of SymPy's field of fractions, which has no type
Outcome = TypeVar("Outcome")

_MOST_GENERATORS = 40  # FISTA needs 7; each one slows all arithmetic


class _Missing(Exception):
    """An expression needs a generator that the field lacks."""


class Field:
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
            raise _Missing(expr)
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


def over_a_field(symbols: Iterable[sp.Symbol], work: Callable[[Field], Outcome]) -> Outcome:
    """Do `work` over the field of these symbols, starting again whenever it turns out to need another generator."""
    generators = sorted({T, *symbols}, key=str)
    while len(generators) <= _MOST_GENERATORS:
        try:
            return work(Field(generators))
        except _Missing as missing:
            generators.append(missing.args[0])
    raise Refused("its coefficients hold too many different roots and functions")
