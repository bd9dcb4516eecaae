"""Whether a coefficient is smooth on a range of times. An energy with a pole or a jump can rise while dE/dt ≤ 0."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov import signs
from nsa_ode.symbolic.lyapunov.substitution import Span, Substitution, common_factor
from nsa_ode.symbolic.tracing import quantity_of

_SMOOTH_EVERYWHERE = (sp.Add, sp.Mul, sp.exp, sp.sinh, sp.cosh, sp.tanh)


class _Need(NamedTuple):
    """An expression that must not be 0 anywhere on the range, and perhaps must be positive."""

    expression: sp.Expr
    positive: bool


def require_smooth(expressions: Iterable[sp.Expr], span: Span, what: str) -> list[sp.Expr]:
    """Refuse unless each is smooth on the span. Returns the denominators and radicands on which that rests."""
    expressions = list(expressions)
    if any(map(quantity_of, {symbol for expression in expressions for symbol in expression.free_symbols})):
        raise Refused(f"{what} has a coefficient that depends on the state, such as a norm, so it is not linear.")
    needs = {need for expression in expressions for need in _needs(expression, span, what)}
    for need in sorted(needs, key=str):
        if not _is_met(need, span):
            fault = "is not positive" if need.positive else "is 0"
            raise Refused(
                f"{what} has a pole or a branch point in the range of times, where {need.expression} {fault}. "
                "An energy can jump up there, whatever the sign of its derivative."
            )
    return [need.expression for need in needs]


def is_positive(expression: sp.Expr, span: Span) -> bool:
    """Whether a smooth expression is > 0 on the whole span."""
    _, (rest,) = common_factor([expression], span.time)
    return _is_met(_Need(rest, positive=True), span)


def _needs(expression: sp.Expr, span: Span, what: str) -> Iterator[_Need]:
    if not expression.has(span.time, *span.sample) or expression.is_Symbol:
        return
    if isinstance(expression, sp.log):
        yield _Need(expression.args[0], positive=True)
    elif expression.is_Pow:
        if not expression.exp.is_Integer:
            yield _Need(expression.base, positive=True)
        elif expression.exp < 0:
            yield _Need(expression.base, positive=False)
    elif not isinstance(expression, _SMOOTH_EVERYWHERE):
        raise Refused(f"{what} holds {expression}, which is not known to be smooth. Use powers, exp and log alone.")
    for argument in expression.args:
        yield from _needs(argument, span, what)


def _is_met(need: _Need, span: Span) -> bool:
    since_start = sp.Dummy(nonnegative=True) if span.discrete else sp.Dummy(positive=True)
    shifted = need.expression.xreplace({span.time: span.start + since_start}).xreplace(dict(span.sample))
    if shifted.is_positive:
        return True
    substitution = Substitution(span, [need.expression])
    field, element = substitution.field, substitution.element(need.expression)
    if not signs.is_nonzero(field, element, closed=span.discrete):
        return False
    return not need.positive or signs.is_nonnegative(field, element)
