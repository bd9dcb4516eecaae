"""The time of iterate k: either kh, or a power of a scalar weight that the method carries, such as FISTA's A = t²/4."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation.b_series import compile_formulas
from nsa_ode.symbolic.modified_equation.laurent import (
    CoefficientField,
    H,
    LaurentExpander,
    SeriesTooShort,
    with_coefficient_field,
)
from nsa_ode.symbolic.modified_equation.steps import ETA, LinearSteps
from nsa_ode.symbolic.tracing import K, T

# The powers of k with which a weight may grow: those of θ and A in accelerated methods, their reciprocals, and the like
# for cubic rates.
_POWERS = (1, 2, -1, -2, 3, -3)
_SERIES_LENGTH = 8  # terms carried in the expansion of a weight's update, whose leading terms cancel
_TRIAL_STEPS = 2000  # by this step a weight must have reached its power law
_MAX_DRIFT = 0.5  # the relative difference from h that is then allowed in the duration of a step


@dataclass(frozen=True)
class Weight:
    """A scalar of the state that defines the time t, through symbol = factor·t^power."""

    symbol: sp.Symbol
    factor: sp.Expr
    power: int

    @property
    def name(self) -> str:
        """Its key in the method's state."""
        return str(self.symbol.name).strip("[]")

    def time(self, value: sp.Expr) -> sp.Expr:
        return sp.factor(value / self.factor) ** sp.Rational(1, self.power)


@dataclass(frozen=True)
class SymbolicClock:
    """η = h^eta_power. Iterate k falls at t = kh, or at the time that its weight defines."""

    eta_power: int
    weight: Weight | None

    def in_time(self, expr: sp.Expr) -> sp.Expr:
        """A coefficient of the step that starts at time t, in terms of t and h."""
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
        """Whether the time of x0 tends to 0 with h. It does not if the weight's initial value is large."""
        if self.weight is None:
            return True
        first = self.weight.time(dict(steps.initial.scalars)[self.weight.symbol].subs(ETA, H**self.eta_power))
        return bool(first.subs(H, 0) == 0)


def find_clock(steps: LinearSteps, eta_power: int, values: Mapping[sp.Symbol, float]) -> SymbolicClock:
    """The clock t = kh if the state has no scalar, and otherwise the one that the scalar's growth defines."""
    if not steps.rule.scalars:
        return SymbolicClock(eta_power, None)
    (symbol, update), *others = steps.rule.scalars
    if others or any(expr.has(K) for expr in (update, *steps.rule.coefficients())):
        raise Refused("its coefficients depend on several counters. Write them in terms of k or of one scalar")
    for power in _POWERS:
        constant = _growth_constant(symbol, update, power)
        if constant is None:
            continue
        weight = Weight(symbol, (constant.subs(ETA, H**eta_power) / H) ** power, power)
        if _follows_power_law(weight, steps, {**values, H: values[ETA] ** (1 / eta_power)}):
            return SymbolicClock(eta_power, weight)
    raise Refused(f"its scalar {symbol.name.strip('[]')} does not grow like a power of k, so it gives no clock")


@lru_cache(maxsize=64)
def _growth_constant(symbol: sp.Symbol, update: sp.Expr, power: int) -> sp.Expr | None:
    """The c with symbol ≈ (ck)^power, or None. One step then adds power·c·(ck)^(power − 1) to leading order."""
    increment = (update - symbol).xreplace({symbol: H**-power})  # here H is 1/(ck)

    def leading(field: CoefficientField) -> sp.Expr | None:
        series = LaurentExpander(field, _SERIES_LENGTH).series(increment)
        return series.terms[1 - power].as_expr() / power if series.terms and series.valuation == 1 - power else None

    try:
        return with_coefficient_field(increment.free_symbols - {H}, leading)
    except (Refused, SeriesTooShort):
        return None


def _follows_power_law(weight: Weight, steps: LinearSteps, values: Mapping[sp.Symbol, float]) -> bool:
    """Whether the weight, run numerically, reaches its power law. It might diverge from it, or tend to a constant."""
    try:
        with np.errstate(all="ignore"):
            before, after = weight_times(weight, steps, values, _TRIAL_STEPS)[-2:]
    except (ArithmeticError, ValueError, TypeError):  # it left the domain of a root, or of floating point
        return False
    return bool(abs((after - before) / values[H] - 1) < _MAX_DRIFT)


def weight_times(weight: Weight, steps: LinearSteps, values: Mapping[sp.Symbol, float], last: int) -> Array:
    """The times that the weight gives to the iterates 0 to `last`."""
    weights = [float(dict(steps.initial.scalars)[weight.symbol].xreplace(values))]
    for step in steps.special:
        weights.append(float(dict(step.scalars)[weight.symbol].xreplace({**values, weight.symbol: weights[-1]})))
    advance = compile_formulas((weight.symbol, *values), (dict(steps.rule.scalars)[weight.symbol],), "math")
    while len(weights) <= last:
        weights.extend(advance(weights[-1], *values.values()))
    times: Array = (np.array(weights, dtype=float) / float(weight.factor.xreplace(values))) ** (1 / weight.power)
    return times
