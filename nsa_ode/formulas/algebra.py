"""A formula as a SymPy expression that can be differentiated and evaluated without overflow, and its smoothness."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import sympy

from discretizations.core.errors import InputError
from nsa_ode.formulas.syntax import UNDEFINED, Name, Node, Operation, apply

Expr: TypeAlias = Any  # SymPy has no types

MAX_INTEGER_EXPONENT = 2**31 - 1  # JAX holds a Python integer in 32 bits


def _opaque_function(name: str, *derivatives: Callable[..., Expr]) -> Any:
    """A SymPy function that SymPy cannot simplify: it knows only the partial derivatives and the value at numbers.

    SymPy's own functions would turn exp(x − 800.0) into 0·exp(x), and would give the derivatives of abs and max complex
    parts and Dirac deltas.
    """

    def fdiff(self: Expr, argindex: int = 1) -> Expr:
        return derivatives[argindex - 1](*self.args)

    def at_numbers(cls: type, *arguments: Expr) -> Expr | None:
        return _constant(name, arguments) if all(argument.is_Number for argument in arguments) else None

    return type(name, (sympy.Function,), {"fdiff": fdiff, "eval": classmethod(at_numbers)})


def _constant(operation: str, numbers: Sequence[Expr]) -> Expr:
    if operation == "abs":  # abs, max and min are exact, and keep the precision of their arguments
        return abs(numbers[0])
    if operation in ("maximum", "minimum") and sympy.nan not in numbers:
        return max(numbers) if operation == "maximum" else min(numbers)
    with np.errstate(all="ignore"):
        return sympy.Float(float(apply(operation, [np.asarray(float(number)) for number in numbers])))


def side_of(u: Expr) -> Expr:
    """The sign of u, normalised so that all multiples of u use the same `side`, and so the same piece at u = 0."""
    terms = {rest: factor for rest, factor in u.as_coefficients_dict().items() if rest.free_symbols}
    if not terms:
        return side(u)
    leading = terms[min(terms, key=sympy.default_sort_key)]
    scaled = sympy.Add(*(factor / leading * rest for rest, factor in u.as_coefficients_dict().items()))
    return side(scaled) if leading > 0 else -side(scaled)


def _zero(*arguments: Expr) -> Expr:
    return sympy.S.Zero


exp: Expr = _opaque_function("exp", lambda u: exp(u))
absolute = _opaque_function("abs", side_of)
side = _opaque_function("side", _zero)
maximum = _opaque_function("maximum", lambda u, v: (1 + side_of(u - v)) / 2, lambda u, v: (1 - side_of(u - v)) / 2)
minimum = _opaque_function("minimum", lambda u, v: (1 - side_of(u - v)) / 2, lambda u, v: (1 + side_of(u - v)) / 2)
logaddexp: Expr = _opaque_function(
    "logaddexp", lambda u, v: exp(-logaddexp(0, v - u)), lambda u, v: exp(-logaddexp(0, u - v))
)
tanh: Expr = _opaque_function("tanh", lambda u: sech2(u))
sech2: Expr = _opaque_function("sech2", lambda u: -2 * tanh(u) * sech2(u))
logcosh = _opaque_function("logcosh", tanh)
_CUSTOM_FUNCTIONS = {
    function.__name__: function
    for function in (
        exp,
        absolute,
        maximum,
        minimum,
        logaddexp,
        tanh,
        _opaque_function("expm1", exp),
        _opaque_function("log1p", lambda u: 1 / (1 + u)),
        _opaque_function("log2", lambda u: 1 / u / math.log(2)),
        _opaque_function("log10", lambda u: 1 / u / math.log(10)),
        _opaque_function("huber", lambda u, width: minimum(maximum(u, -width), width), _zero),  # the width is a number
    )
}


def symbol(name: str) -> Expr:
    return sympy.Symbol(name, real=True)


def to_expression(tree: Node) -> Expr:
    return _convert(tree).replace(sympy.Abs, absolute)  # SymPy simplifies sqrt(x^2) to its own Abs


@contextmanager
def refusing_deep_nesting() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError("The formula is nested too deeply to differentiate. Write it in Python.") from None


@refusing_deep_nesting()
def partials(expression: Expr) -> dict[Expr, Expr]:
    """The nonzero partial derivatives, by symbol. They are taken term by term, so a long sum takes linear time."""
    terms = defaultdict(list)
    for term in sympy.Add.make_args(expression):
        for variable in term.free_symbols:
            terms[variable].append(term.diff(variable))
    return {variable: sympy.Add(*parts) for variable, parts in terms.items()}


def _convert(node: Node) -> Expr:
    if isinstance(node, Name):
        return symbol(node.name)
    if isinstance(node, Operation) and node.constant is None:
        return _require_finite(_operation(node.operation, [_convert(operand) for operand in node.operands]))
    return sympy.Float(node.constant)


def _operation(name: str, operands: Sequence[Expr]) -> Expr:
    if all(operand.is_Number for operand in operands):  # as when x − x has cancelled
        return _constant(name, operands)
    if name == "add":
        return sympy.Add(*operands)
    if name == "multiply":
        return sympy.Mul(*operands)
    if name == "negative":
        return -operands[0]
    if name == "divide":
        return operands[0] * _power(operands[1], sympy.Float(-1))
    if name == "power":
        return _power(*operands)
    if name == "log":
        return _logarithm(operands[0])
    if len(operands) > 2:  # in halves, so that a long max(...) is not a deep tree
        halves = operands[::2], operands[1::2]
        operands = [half[0] if len(half) == 1 else _operation(name, half) for half in halves]
    return (_CUSTOM_FUNCTIONS.get(name) or getattr(sympy, name))(*operands)


def _power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        return _require_finite(_constant("power", [base, exponent]))
    if base.is_Number:
        scale = _require_finite(_constant("log", [base]))
        return exp(exponent if float(scale) == 1 else scale * exponent)
    if not (exponent.is_Number and float(exponent).is_integer() and abs(exponent) <= MAX_INTEGER_EXPONENT):
        return base**exponent
    if int(exponent) % 2 == 0 and base.func is absolute:
        base = base.args[0]  # |u|² is u², which may be a quadratic
    return base ** int(exponent)


def _logarithm(u: Expr) -> Expr:
    """The logarithm, in a form that does not overflow where u is made of cosh or of exponentials."""
    if u.is_Number:
        return _constant("log", [u])
    if u.func is sympy.cosh:
        return logcosh(u.args[0])
    if u.func is exp:
        return u.args[0]
    if not _is_exponential(u):
        return sympy.log(u)
    if u.is_Pow:
        return u.exp * _logarithm(u.base)
    return _operation("logaddexp" if u.is_Add else "add", [_logarithm(part) for part in u.args])


def _is_exponential(u: Expr) -> bool:
    """Whether u is made of exp, cosh and positive numbers by sums, products and powers, as 1 + 2exp(x) is."""
    if u.is_Add or u.is_Mul:
        return all(map(_is_exponential, u.args))
    if u.is_Pow:
        return _is_exponential(u.base)
    return u.func in (exp, sympy.cosh) or bool(u.is_Number and u > 0)


def _require_finite(expression: Expr) -> Expr:
    """Refuse an infinite or complex expression. Its coefficient becomes a float, to avoid huge exact powers."""
    coefficient, rest = expression.as_coeff_Mul()
    if expression.has(sympy.I, sympy.zoo) or not math.isfinite(coefficient):
        raise InputError(f"In the formula, once its terms are collected: {UNDEFINED}.")
    if coefficient.is_Rational and abs(coefficient) != 1:
        return float(coefficient) * rest
    return expression


_PIECEWISE = (absolute, maximum, minimum)

# Smoothness is tested in 60 digits. A jump across a surface counts as zero if it is under 1e-40 of the difference
# between the two pieces at a generic point.
_DIGITS = 60
_JUMP_RTOL = 1e-40
# A typed 1/3 or 0.1 has been rounded to a float. It is read as a fraction if a simple one is this close to it.
_MAX_DENOMINATOR = 10**6
_ROUNDING = 1e-15


# Smoothness of piecewise formulas


def is_smooth(expression: Expr) -> bool:
    """Whether the gradient is continuous and the curvature finite, as for max(x, 0)² and not for |x|.

    Each abs, max and min switches between two pieces on a surface u = 0, and its derivative has the factor side(u) =
    ±1. The test compares the gradients of the two pieces on each such surface. What it cannot show to be smooth counts
    as a kink.
    """
    if not _may_have_kink(expression):
        return True
    precise = expression.xreplace(
        {number: _as_simple_fraction(float(number)) for number in expression.atoms(sympy.Float)}
    )
    for derivative in partials(precise).values():
        terms_at = defaultdict(list)
        for term in sympy.Add.make_args(derivative):
            for switch in term.atoms(side):
                terms_at[_surface_key(switch)].append(term)
        if not all(_is_smooth_across(sympy.Add(*terms), key) for key, terms in terms_at.items()):
            return False
    return True


def has_low_power(expression: Expr) -> bool:
    """Whether it holds |u|ᵖ, max(u, 0)ᵖ or min(u, 0)ᵖ with 1 < p < 2."""
    return any(_is_power_of_piece(power) and 1 < power.exp < 2 for power in expression.atoms(sympy.Pow))


def _is_power_of_piece(node: Expr) -> bool:
    """Whether it is |u|ᵖ, max(u, 0)ᵖ or min(u, 0)ᵖ for a number p."""
    if not (node.is_Pow and node.base.func in _PIECEWISE and node.exp.is_Number):
        return False
    return node.base.func is absolute or any(piece.is_zero for piece in node.base.args)


def _may_have_kink(node: Expr) -> bool:
    """Whether abs, max or min occurs other than as |u|ᵖ, max(u, 0)ᵖ or min(u, 0)ᵖ with p ≥ 2, which are smooth."""
    if _is_power_of_piece(node) and node.exp >= 2:
        return any(map(_may_have_kink, node.base.args))
    return node.func in _PIECEWISE or any(map(_may_have_kink, node.args))


def _as_simple_fraction(number: float) -> Expr:
    fraction = Fraction(number).limit_denominator(_MAX_DENOMINATOR)
    if abs(fraction - Fraction(number)) > _ROUNDING * abs(number):
        fraction = Fraction(repr(number))
    return sympy.Float(sympy.Rational(fraction), _DIGITS)


def _surface_key(switch: Expr) -> frozenset[tuple[Expr, float]]:
    """Identifies the surface of a `side`, even if two forms of it differ in the last of the 60 digits."""
    return frozenset((rest, float(factor)) for rest, factor in switch.args[0].as_coefficients_dict().items())


def _is_smooth_across(derivative: Expr, key: frozenset[tuple[Expr, float]]) -> bool:
    """Whether a partial derivative is continuous across one surface, with finite derivatives on both sides."""
    switches = [switch for switch in derivative.atoms(side) if _surface_key(switch) == key]
    above, below = (derivative.xreplace(dict.fromkeys(switches, sympy.Integer(sign))) for sign in (1, -1))
    jump = above - below
    on, away = _at_a_generic_point(_on_surface(jump, switches[0])), _at_a_generic_point(jump)
    if not (on.is_finite and away.is_finite and abs(on) <= _JUMP_RTOL * abs(away)):
        return False
    curvatures = [*partials(above).values(), *partials(below).values()]
    return all(_at_a_generic_point(_on_surface(curvature, switches[0])).is_finite for curvature in curvatures)


def _on_surface(expression: Expr, switch: Expr) -> Expr:
    """The expression restricted to the surface on which the argument of `switch` is zero."""
    tied = {}
    for piece in expression.atoms(*_PIECEWISE):
        first, second = piece.args if len(piece.args) == 2 else (piece.args[0], sympy.S.Zero)
        _sign, own_switch = side_of(first - second).as_coeff_Mul()
        if own_switch.func is side and _surface_key(own_switch) == _surface_key(switch):
            tied[piece] = first if first.is_Number else second
    expression = expression.xreplace(tied)

    # If u = 0 can be solved for one of its terms, as x − 1 = 0 and |x| − 1 = 0 can, substitute that term too.
    terms = switch.args[0].as_coefficients_dict()
    for unknown in sorted(terms, key=sympy.default_sort_key):
        others = sympy.Add(*(factor * rest for rest, factor in terms.items() if rest != unknown))
        if unknown.free_symbols and not others.has(unknown):
            return expression.xreplace({unknown: -others / terms[unknown]})
    return expression


def _at_a_generic_point(expression: Expr) -> Expr:
    """The value at a random point, where an analytic function is zero only if it is zero everywhere.

    Each remaining piecewise function gets a random value of its own, so that the test covers all of its pieces.
    """
    free = sorted(expression.atoms(sympy.Symbol, side, *_PIECEWISE), key=sympy.default_sort_key)
    draw = random.Random(0)
    return expression.xreplace({atom: sympy.Float(draw.random(), _DIGITS) for atom in free})
