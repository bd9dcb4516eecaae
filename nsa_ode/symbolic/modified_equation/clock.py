"""The time of an iterate: kh, or a power of a weight that the method carries, such as FISTA's A = t²/4."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation.laurent import (
    CoefficientField,
    H,
    LaurentExpander,
    SeriesTooShort,
    with_coefficient_field,
)
from nsa_ode.symbolic.modified_equation.steps import ETA, LinearSteps
from nsa_ode.symbolic.tracing import K, T

_POWERS = (
    1,
    2,
    -1,
    -2,
    3,
    -3,
)  # of k, as which a weight may go: θ, A, their reciprocals, and their like for cubic rates
_SERIES_LENGTH = 8  # of a weight's update, in which the leading terms cancel
_TRIAL_STEPS = 2000  # after which a weight must be keeping time
_MAX_DRIFT = 0.5  # of the time that a step then lasts, from h


@dataclass(frozen=True)
class Weight:
    """A scalar of the state that defines the time, by symbol = factor·t^power."""

    symbol: sp.Symbol
    factor: sp.Expr
    power: int

    @property
    def name(self) -> str:
        """As the method has it."""
        return str(self.symbol.name).strip("[]")

    def time(self, value: sp.Expr) -> sp.Expr:
        return sp.factor(value / self.factor) ** sp.Rational(1, self.power)


@dataclass(frozen=True)
class SymbolicClock:
    """η = h^eta_power, and iterate k falls at t = kh or at the time of its weight."""

    eta_power: int
    weight: Weight | None

    def in_time(self, expr: sp.Expr) -> sp.Expr:
        """A coefficient of the step from time t, in terms of t and h."""
        known = {ETA: H**self.eta_power, K: T / H}
        if self.weight is not None:
            known[self.weight.symbol] = self.weight.factor * T**self.weight.power
        return expr.xreplace(known)

    def replacing(self, symbols: Mapping[sp.Symbol, sp.Expr]) -> "SymbolicClock":
        if self.weight is None:
            return self
        return replace(self, weight=replace(self.weight, factor=self.weight.factor.xreplace(symbols)))

    def next_time(self, steps: LinearSteps) -> sp.Expr:
        """The time of the next iterate, in terms of t and h."""
        if self.weight is None:
            return T + H
        return self.weight.time(self.in_time(dict(steps.rule.scalars)[self.weight.symbol]))

    def starts_at_zero(self, steps: LinearSteps) -> bool:
        """Whether the time of x0 tends to 0 with h. A weight may be given a head start."""
        if self.weight is None:
            return True
        first = self.weight.time(dict(steps.initial.scalars)[self.weight.symbol].subs(ETA, H**self.eta_power))
        return bool(first.subs(H, 0) == 0)


def find_clock(steps: LinearSteps, eta_power: int, values: Mapping[sp.Symbol, float]) -> SymbolicClock:
    if not steps.rule.scalars:
        return SymbolicClock(eta_power, None)
    (symbol, update), *others = steps.rule.scalars
    if others or any(expr.has(K) for expr in (update, *steps.rule.coefficients())):
        raise Refused("its coefficients depend on several counters. Write them in terms of k or of one scalar")
    for power in _POWERS:
        pace = _growth_constant(symbol, update, power)
        if pace is None:
            continue
        weight = Weight(symbol, (pace.subs(ETA, H**eta_power) / H) ** power, power)
        if _follows_power_law(weight, steps, {**values, H: values[ETA] ** (1 / eta_power)}):
            return SymbolicClock(eta_power, weight)
    raise Refused(f"its scalar {symbol.name.strip('[]')} does not go as a power of k, so it gives no clock")


@lru_cache(maxsize=64)
def _growth_constant(symbol: sp.Symbol, update: sp.Expr, power: int) -> sp.Expr | None:
    """The c with which symbol ≈ (ck)^power, if there is one. A step then adds power·c·(ck)^(power − 1)."""
    increment = (update - symbol).xreplace({symbol: H**-power})  # here H is 1/(ck)

    def leading(field: CoefficientField) -> sp.Expr | None:
        series = LaurentExpander(field, _SERIES_LENGTH).series(increment)
        return series.terms[1 - power].as_expr() / power if series.terms and series.lowest == 1 - power else None

    try:
        return with_coefficient_field(increment.free_symbols - {H}, leading)
    except (Refused, SeriesTooShort):
        return None


def _follows_power_law(weight: Weight, steps: LinearSteps, values: Mapping[sp.Symbol, float]) -> bool:
    """Whether the real weight reaches the regime of its power. It may run the other way, or settle."""
    try:
        with np.errstate(all="ignore"):
            before, after = weight_times(weight, steps, values, _TRIAL_STEPS)[-2:]
    except (ArithmeticError, ValueError, TypeError):  # it left the domain of a root, or of floating point
        return False
    return bool(abs((after - before) / values[H] - 1) < _MAX_DRIFT)


def weight_times(weight: Weight, steps: LinearSteps, values: Mapping[sp.Symbol, float], last: int) -> Array:
    """The time that the weight gives to each iterate up to the `last`."""
    weights = [float(dict(steps.initial.scalars)[weight.symbol].xreplace(values))]
    for step in steps.special:
        weights.append(float(dict(step.scalars)[weight.symbol].xreplace({**values, weight.symbol: weights[-1]})))
    advance = _compiled((weight.symbol, *values), dict(steps.rule.scalars)[weight.symbol])
    while len(weights) <= last:
        weights.append(advance(weights[-1], *values.values()))
    times: Array = (np.array(weights, dtype=float) / float(weight.factor.xreplace(values))) ** (1 / weight.power)
    return times


@lru_cache(maxsize=64)
def _compiled(arguments: tuple[sp.Symbol, ...], formula: sp.Expr) -> Callable[..., float]:
    function: Callable[..., float] = sp.lambdify(arguments, formula, "math", dummify=True)
    return function
