"""From relations among shifted sequences to a differential equation: backward error analysis.

A shift by a time τ is the operator Σ τⁿDⁿ/n!, with D = d/dt. Each relation is solved for its leading term, and the
right-hand sides are substituted into one another until nothing changes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation import trees
from nsa_ode.symbolic.modified_equation.field import Coefficient, Field
from nsa_ode.symbolic.modified_equation.laurent import Expander, Laurent, TooShort, added
from nsa_ode.symbolic.modified_equation.relations import Location, Relations, Shifted, Source, Unknown
from nsa_ode.symbolic.modified_equation.steps import ANCHOR
from nsa_ode.symbolic.modified_equation.trees import D, Motion, Series, X
from nsa_ode.symbolic.tracing import Gradient, T

_MOST_SWEEPS_A_POWER = 6  # a sweep settles one more power of h, or one more point of a step that has several


class Unbalanced(Refused):
    """On this clock the gradient is too strong or too weak to drive the motion."""


class _Derivative(NamedTuple):
    source: Source
    times: int


_Operator: TypeAlias = dict[_Derivative, Laurent]  # a sum of derivatives of sequences


@dataclass(frozen=True)
class Equation:
    """X' = force if `time_order` is 1, and X'' = force if it is 2.

    `spurious` holds polynomials, highest power first, whose roots are the recurrence's other modes at h = 0.
    `has_pole` says whether a coefficient of the step, as a function of t, is singular at t = 0.
    """

    time_order: int
    force: Series
    spurious: list[list[Coefficient]]
    has_pole: bool


def equation_of(relations: Relations, sequence: str, order: int, expander: Expander) -> Equation:
    """The equation that keeps the powers of h below `order`."""
    operators, time_order = {}, 0
    for unknown, row in relations.rows.items():
        leading, operators[unknown] = _solved(unknown, _operator(row, relations.lags, expander), expander)
        if unknown == sequence:
            time_order = leading
            _require_balance(time_order, operators[unknown])
        elif leading:
            raise Refused("it takes a gradient at a point that moves by an equation of its own")
    coefficients = [c for operator in operators.values() for c in operator.values()]
    # A coefficient such as 1/h, on a difference of gradients, calls for that many more powers inside.
    depth = order - int(min(0, *(c.lowest for c in coefficients)))
    if min(c.unknown for c in coefficients) < depth:
        raise TooShort
    return Equation(
        time_order,
        _force(operators, sequence, time_order, order, depth, expander.field),
        [
            _spurious(unknown, row, time_order if unknown == sequence else 0, expander)
            for unknown, row in relations.rows.items()
        ],
        any(is_singular(term) for c in coefficients for term in c.terms.values()),
    )


def is_singular(coefficient: Coefficient) -> bool:
    """Whether a coefficient fails to be a smooth function at t = 0."""
    expr = coefficient.as_expr()
    has_root = any(not power.exp.is_Integer and power.base.subs(T, 0) == 0 for power in expr.atoms(sp.Pow))
    return has_root or bool(expr.subs(T, 0).has(sp.zoo, sp.nan))


def _operator(row: dict[Shifted, sp.Expr], lags: list[sp.Expr], expander: Expander) -> _Operator:
    parts: dict[_Derivative, list[Laurent]] = {}
    for (source, ahead), coefficient in row.items():
        term, lag = expander.series(coefficient), expander.series(lags[ahead])
        if ahead and lag.lowest != 1:
            raise Unbalanced("its steps do not last a time of order h")
        if ahead:  # the derivatives that are left out are of this size, so no power beyond it can be known
            beyond = Laurent({}, term.lowest + expander.length)
            term = added([term, beyond])
        parts.setdefault(_Derivative(source, 0), []).append(term)
        for n in range(1, expander.length if ahead else 1):
            term = added([expander.product(term, lag), beyond]).times(expander.field.one / n)
            parts.setdefault(_Derivative(source, n), []).append(term)
    return {derivative: expander.reduced(added(terms)) for derivative, terms in parts.items()}


def _solved(unknown: Unknown, operator: _Operator, expander: Expander) -> tuple[int, _Operator]:
    """Which derivative of the unknown leads as h → 0, and that derivative in terms of all the rest."""
    own = {derivative.times: c.lowest for derivative, c in operator.items() if derivative.source == unknown}
    leading = max(times for times, lowest in own.items() if lowest == min(own.values()))
    rest = dict(operator)
    factor = expander.power(rest.pop(_Derivative(unknown, leading)), sp.S.NegativeOne).times(-expander.field.one)
    return leading, {derivative: expander.reduced(expander.product(c, factor)) for derivative, c in rest.items()}


def _require_balance(time_order: int, operator: _Operator) -> None:
    pull = added(c for (source, times), c in operator.items() if isinstance(source, Gradient) and not times)
    if pull.lowest == pull.unknown <= 0:
        raise TooShort
    if time_order == 0:
        raise Unbalanced("its iterates jump by a distance that does not shrink with the step")
    if time_order > 2:
        raise Unbalanced(f"its limit is an equation of order {time_order} in time, and only 1 and 2 are treated")
    if pull.lowest != 0:
        raise Unbalanced(
            "the gradient does not balance its motion on either clock, t = kη or t = k√η, as happens if the step "
            "is η/k, or is 1/L and ignores η"
        )


def _force(
    operators: dict[Unknown, _Operator], sequence: str, time_order: int, order: int, depth: int, field: Field
) -> Series:
    """Substitute, from no force and from every gradient taken at X, settling one power of h after another."""
    force: Series = {}
    known: dict[Unknown, Series] = {unknown: {(0, X): field.one} for unknown in operators}
    known[ANCHOR] = {(0, X): field.one, (0, D): -field.one}
    for cut in range(depth - order + 1, depth + 1):
        for _ in range(_MOST_SWEEPS_A_POWER + len(operators)):
            motion, before = Motion(field, time_order, force), (force, dict(known))
            for unknown in (unknown for unknown in operators if unknown != sequence):
                known[unknown] = _applied(operators[unknown], known, motion, field, cut)
            force = trees.below(_applied(operators[sequence], known, motion, field, cut), cut - depth + order)
            if any(n < 0 for n, _ in force):
                raise Unbalanced("a term of its equation grows as the step shrinks")
            if (force, known) == before:
                break
        else:
            raise Refused("its expansion in the time step does not settle")
    return force


def _applied(operator: _Operator, known: dict[Unknown, Series], motion: Motion, field: Field, cut: int) -> Series:
    parts = []
    for source in dict.fromkeys(derivative.source for derivative in operator):
        lowest = {times: c.lowest for (of, times), c in operator.items() if of == source and c.lowest < cut}
        if not lowest:
            continue
        # A derivative is needed to as many powers as any later one, which is made from it.
        cuts = [cut - min(low for n, low in lowest.items() if n >= times) for times in range(max(lowest) + 1)]
        if isinstance(source, Gradient):
            series = trees.gradient_at(known[Location(source.point)], field, cuts[0])
        else:
            series = known[source]
        for times in range(max(lowest) + 1):
            if times:
                series = motion.rate(series, cuts[times])
            if times in lowest:
                parts.append(trees.scaled(operator[_Derivative(source, times)].terms, series, cut))
    return trees.collected((key, field.reduced(c)) for key, c in trees.plus(*parts).items())


def _spurious(unknown: Unknown, row: dict[Shifted, sp.Expr], ones: int, expander: Expander) -> list[Coefficient]:
    """The characteristic polynomial of a relation at h = 0, less so many roots at 1."""
    own = {ahead: expander.series(c) for (source, ahead), c in row.items() if source == unknown}
    lowest = min(c.lowest for c in own.values())
    zero = expander.field.zero
    polynomial = [own[n].terms.get(int(lowest), zero) if n in own else zero for n in range(max(own), -1, -1)]
    for _ in range(ones):  # dividing by z − 1 leaves the partial sums of the coefficients
        polynomial = [sum(polynomial[: i + 1], zero) for i in range(len(polynomial) - 1)]
    return [expander.field.reduced(c) for c in polynomial]


def delayed(force: Series, steps: Coefficient, field: Field, cut: int) -> Series:
    """The force on the clock t + steps·h."""
    parts, derivative = [], force
    for n in range(cut if steps else 1):
        factor = (-steps) ** n / math.factorial(n) if n else field.one
        parts.append(trees.scaled({n: factor}, derivative, cut))
        derivative = {key: field.rate(c) for key, c in trees.below(derivative, cut - n - 1).items()}
    return trees.plus(*parts)
