"""From a method's steps to its modified equation.

Eliminating the state leaves linear recurrences among the iterates and the gradients alone. A shift by the time τ is the
operator exp(τD) = Σ τⁿDⁿ/n!, with D = d/dt, so each recurrence is a differential equation. Each is solved for its
leading derivative, and the right-hand sides are substituted into one another until they reach a fixed point.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation import b_series
from nsa_ode.symbolic.modified_equation.b_series import BSeries, D, TimeDerivative, X
from nsa_ode.symbolic.modified_equation.clock import SymbolicClock
from nsa_ode.symbolic.modified_equation.laurent import (
    Coefficient,
    CoefficientField,
    H,
    Laurent,
    LaurentExpander,
    SeriesTooShort,
    laurent_sum,
    with_coefficient_field,
)
from nsa_ode.symbolic.modified_equation.steps import ANCHOR, LinearSteps
from nsa_ode.symbolic.tracing import Free, Gradient, T, Vector

_MAX_SWEEPS_PER_POWER = 6  # a sweep fixes one more power of h, or one more gradient point of a step with several


@dataclass(frozen=True)
class GradientPoint:
    """The sequence of the points at which the step's gradient with this number is taken."""

    point: int


Unknown: TypeAlias = str | GradientPoint  # a string names the sequence whose equation is sought
Source: TypeAlias = Unknown | Gradient  # or ANCHOR, the sequence that stays at x0


class Shifted(NamedTuple):
    """A sequence at step k + ahead."""

    source: Source
    ahead: int


_Row: TypeAlias = dict[Free | Shifted, Coefficient]  # a Free atom is a vector of the present state


@dataclass(frozen=True)
class Recurrences:
    """For each unknown, a combination of shifted sequences that is zero. `lags[n]` is the duration of n steps."""

    rows: dict[Unknown, dict[Shifted, sp.Expr]]
    lags: list[sp.Expr]

    @property
    def symbols(self) -> set[sp.Symbol]:
        coefficients = [c for row in self.rows.values() for c in row.values()]
        return {symbol for expr in (*coefficients, *self.lags) for symbol in expr.free_symbols} - {H}


def eliminate_state(steps: LinearSteps, clock: SymbolicClock, sequence: str) -> Recurrences:
    """The recurrences for `sequence` and for each point at which a gradient is taken."""
    rule = steps.rule.map(clock.in_time)
    state = dict(rule.vectors)
    times = [T]
    for _ in state:  # n + 1 iterates suffice to eliminate a state of n vectors
        times.append(clock.next_time(steps).xreplace({T: times[-1]}))
    symbols = {H}.union(*(expr.free_symbols for expr in (*rule.coefficients(), *times)))
    points = {GradientPoint(number): row for number, row in rule.points}
    rows = with_coefficient_field(symbols, lambda field: _Elimination(field, state, points, times).relations(sequence))
    furthest = max(shifted.ahead for row in rows.values() for shifted in row)
    return Recurrences(rows, [time - T for time in times[: furthest + 1]])


class _Elimination:
    """Gaussian elimination of the state at step k from the later values of each unknown."""

    def __init__(
        self,
        field: CoefficientField,
        state: dict[str, Vector],
        points: dict[GradientPoint, Vector],
        times: list[sp.Expr],
    ) -> None:
        self._field = field
        self._state = state
        self._points = points
        self._times = times
        self._pivots: dict[Free, _Row] = {}
        self._later_state = cache(self._state_ahead)

    def relations(self, sequence: str) -> dict[Unknown, dict[Shifted, sp.Expr]]:
        unknowns: list[Unknown] = [sequence, *self._points]
        return {unknown: self._relation(unknown) for unknown in unknowns}

    def _relation(self, unknown: Unknown) -> dict[Shifted, sp.Expr]:
        """The shortest combination of the unknown's shifts and of earlier pivots from which the state cancels."""
        ahead = 0
        while True:
            if isinstance(unknown, GradientPoint):
                value = self._applied(self._points[unknown], ahead)
            else:
                value = self._later_state(unknown, ahead)
            row = value | {Shifted(unknown, ahead): -self._field.one}
            for atom, pivot in self._pivots.items():
                if atom in row:
                    row = self._combined([(self._field.one, row), (-row[atom] / pivot[atom], pivot)])
            remaining = [atom for atom in row if isinstance(atom, Free)]
            if not remaining:
                return {key: c.as_expr() for key, c in row.items() if isinstance(key, Shifted)}
            self._pivots[remaining[0]] = row
            ahead += 1

    def _state_ahead(self, name: str, ahead: int) -> _Row:
        return self._applied(self._state[name], ahead - 1) if ahead else {Free(name): self._field.one}

    def _applied(self, row: Vector, ahead: int) -> _Row:
        """A row of step k + ahead, in terms of the state at step k and of shifted gradients."""
        parts: list[tuple[Coefficient, _Row]] = []
        for atom, expr in row.terms.items():
            factor = self._field.element(expr.xreplace({T: self._times[ahead]}))
            if atom == Free(ANCHOR):
                parts.append((factor, {Shifted(ANCHOR, 0): self._field.one}))
            elif isinstance(atom, Free):
                parts.append((factor, self._later_state(atom.name, ahead)))
            elif isinstance(atom, Gradient):
                parts.append((factor, {Shifted(atom, ahead): self._field.one}))
        return self._combined(parts)

    def _combined(self, parts: Iterable[tuple[Coefficient, _Row]]) -> _Row:
        total: _Row = {}
        for factor, row in parts:
            for key, c in row.items():
                total[key] = total.get(key, self._field.zero) + factor * c
        return {key: c for key, c in total.items() if c}


# From the recurrences to the differential equation


class ClockMismatch(Refused):
    """On this clock the gradient term does not balance the leading derivative. Another clock may work."""


class _Derivative(NamedTuple):
    source: Source
    times: int


_Operator: TypeAlias = dict[_Derivative, Laurent]  # a sum of derivatives of sequences


@dataclass(frozen=True)
class ModifiedEquation:
    """X' = force if `time_order` is 1, and X'' = force if it is 2.

    `spurious` holds polynomials, highest power first, whose roots are the spurious (parasitic) roots of the recurrences
    at h = 0. `has_pole` says whether a coefficient of the step is singular at t = 0.
    """

    time_order: int
    force: BSeries
    spurious: list[list[Coefficient]]
    has_pole: bool


def modified_equation(relations: Recurrences, sequence: str, order: int, expander: LaurentExpander) -> ModifiedEquation:
    """The modified equation of `sequence`, with the powers of h below `order`."""
    operators, time_order = {}, 0
    for unknown, row in relations.rows.items():
        leading, operators[unknown] = _solve_for_leading_derivative(
            unknown, _differential_operator(row, relations.lags, expander), expander
        )
        if unknown == sequence:
            time_order = leading
            _require_balance(time_order, operators[unknown])
        elif leading:
            raise Refused("it takes a gradient at a point that moves by an equation of its own")
    coefficients = [c for operator in operators.values() for c in operator.values()]
    # A coefficient such as 1/h on a difference of gradients needs one more power of h in the gradients.
    depth = order - int(min(0, *(c.valuation for c in coefficients)))
    if min(c.precision for c in coefficients) < depth:
        raise SeriesTooShort
    return ModifiedEquation(
        time_order,
        _iterate_to_fixed_point(operators, sequence, time_order, order, depth, expander.field),
        [
            _spurious_polynomial(unknown, row, time_order if unknown == sequence else 0, expander)
            for unknown, row in relations.rows.items()
        ],
        any(is_singular(term) for c in coefficients for term in c.terms.values()),
    )


def is_singular(coefficient: Coefficient) -> bool:
    """Whether a coefficient fails to be a smooth function at t = 0."""
    expr = coefficient.as_expr()
    has_root = any(not power.exp.is_Integer and power.base.subs(T, 0) == 0 for power in expr.atoms(sp.Pow))
    return has_root or bool(expr.subs(T, 0).has(sp.zoo, sp.nan))


def _differential_operator(row: dict[Shifted, sp.Expr], lags: list[sp.Expr], expander: LaurentExpander) -> _Operator:
    """A recurrence with each shift replaced by its Taylor series."""
    parts: dict[_Derivative, list[Laurent]] = {}
    for (source, ahead), coefficient in row.items():
        term, lag = expander.series(coefficient), expander.series(lags[ahead])
        if ahead and lag.valuation != 1:
            raise ClockMismatch("its steps do not last a time of order h")
        if ahead:  # the remainder of the truncated Taylor series limits the precision
            remainder = Laurent({}, term.valuation + expander.length)
            term = laurent_sum([term, remainder])
        parts.setdefault(_Derivative(source, 0), []).append(term)
        for n in range(1, expander.length if ahead else 1):
            term = laurent_sum([expander.product(term, lag), remainder]).times(expander.field.one / n)
            parts.setdefault(_Derivative(source, n), []).append(term)
    return {derivative: expander.reduced(laurent_sum(terms)) for derivative, terms in parts.items()}


def _solve_for_leading_derivative(
    unknown: Unknown, operator: _Operator, expander: LaurentExpander
) -> tuple[int, _Operator]:
    """The order of the unknown's derivative that dominates as h → 0, and that derivative in terms of the rest."""
    own = {derivative.times: c.valuation for derivative, c in operator.items() if derivative.source == unknown}
    leading = max(times for times, lowest in own.items() if lowest == min(own.values()))
    rest = dict(operator)
    factor = expander.power(rest.pop(_Derivative(unknown, leading)), sp.S.NegativeOne).times(-expander.field.one)
    return leading, {derivative: expander.reduced(expander.product(c, factor)) for derivative, c in rest.items()}


def _require_balance(time_order: int, operator: _Operator) -> None:
    """Refuse unless the limit h → 0 is an equation of order 1 or 2 with a gradient term of size h⁰."""
    gradient_coefficient = laurent_sum(
        c for (source, times), c in operator.items() if isinstance(source, Gradient) and not times
    )
    if gradient_coefficient.valuation == gradient_coefficient.precision <= 0:
        raise SeriesTooShort
    if time_order == 0:
        raise ClockMismatch("its iterates jump by a distance that does not shrink with the step")
    if time_order > 2:
        raise ClockMismatch(f"its limit is an equation of order {time_order} in time, and only 1 and 2 are treated")
    if gradient_coefficient.valuation != 0:
        raise ClockMismatch(
            "the gradient does not balance its motion on either clock, t = kη or t = k√η, as happens if the step "
            "is η/k, or is 1/L and ignores η"
        )


def _iterate_to_fixed_point(
    operators: dict[Unknown, _Operator], sequence: str, time_order: int, order: int, depth: int, field: CoefficientField
) -> BSeries:
    """The force, by repeated substitution, one power of h at a time.

    The first guess has no force, and takes every gradient at X.
    """
    force: BSeries = {}
    known: dict[Unknown, BSeries] = {unknown: {(0, X): field.one} for unknown in operators}
    known[ANCHOR] = {(0, X): field.one, (0, D): -field.one}
    for cutoff in range(depth - order + 1, depth + 1):
        for _ in range(_MAX_SWEEPS_PER_POWER + len(operators)):
            d_dt, before = TimeDerivative(field, time_order, force), (force, dict(known))
            for unknown in (unknown for unknown in operators if unknown != sequence):
                known[unknown] = _apply_operator(operators[unknown], known, d_dt, field, cutoff)
            force = b_series.truncate(
                _apply_operator(operators[sequence], known, d_dt, field, cutoff), cutoff - depth + order
            )
            if any(n < 0 for n, _ in force):
                raise ClockMismatch("a term of its equation grows as the step shrinks")
            if (force, known) == before:
                break
        else:
            raise Refused("its expansion in the time step does not settle")
    return force


def _apply_operator(
    operator: _Operator, known: dict[Unknown, BSeries], d_dt: TimeDerivative, field: CoefficientField, cutoff: int
) -> BSeries:
    parts = []
    for source in dict.fromkeys(derivative.source for derivative in operator):
        lowest = {times: c.valuation for (of, times), c in operator.items() if of == source and c.valuation < cutoff}
        if not lowest:
            continue
        # Each derivative is computed from the one before, which therefore needs at least as many powers of h.
        cutoffs = [cutoff - min(low for n, low in lowest.items() if n >= times) for times in range(max(lowest) + 1)]
        if isinstance(source, Gradient):
            series = b_series.gradient_at(known[GradientPoint(source.point)], field, cutoffs[0])
        else:
            series = known[source]
        for times in range(max(lowest) + 1):
            if times:
                series = d_dt(series, cutoffs[times])
            if times in lowest:
                parts.append(b_series.multiply(operator[_Derivative(source, times)].terms, series, cutoff))
    return b_series.collect_terms((key, field.reduced(c)) for key, c in b_series.add(*parts).items())


def _spurious_polynomial(
    unknown: Unknown, row: dict[Shifted, sp.Expr], unit_roots: int, expander: LaurentExpander
) -> list[Coefficient]:
    """The characteristic polynomial of a recurrence at h = 0, divided by (z − 1)^unit_roots."""
    own = {ahead: expander.series(c) for (source, ahead), c in row.items() if source == unknown}
    lowest = min(c.valuation for c in own.values())
    zero = expander.field.zero
    polynomial = [own[n].terms.get(int(lowest), zero) if n in own else zero for n in range(max(own), -1, -1)]
    for _ in range(unit_roots):  # dividing by z − 1 leaves the partial sums of the coefficients
        polynomial = [sum(polynomial[: i + 1], zero) for i in range(len(polynomial) - 1)]
    return [expander.field.reduced(c) for c in polynomial]


def shift_time(force: BSeries, steps: Coefficient, field: CoefficientField, cutoff: int) -> BSeries:
    """The force in terms of the shifted time t + steps·h, by Taylor's formula in its coefficients."""
    parts, derivative = [], force
    for n in range(cutoff if steps else 1):
        factor = (-steps) ** n / math.factorial(n) if n else field.one
        parts.append(b_series.multiply({n: factor}, derivative, cutoff))
        derivative = {key: field.time_derivative(c) for key, c in b_series.truncate(derivative, cutoff - n - 1).items()}
    return b_series.add(*parts)
