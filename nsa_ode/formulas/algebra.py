"""From a syntax tree to a SymPy expression that can be differentiated, and evaluated without overflow."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import sympy

from discretizations.core.errors import InputError
from nsa_ode.formulas.functions import apply
from nsa_ode.formulas.syntax import UNDEFINED, Call, Name, Node

Expr: TypeAlias = Any  # SymPy has no types

LARGEST_WHOLE_EXPONENT = 2**31 - 1  # JAX holds a Python integer in 32 bits


def _function(name: str, *slopes: Callable[..., Expr]) -> Any:
    """A function of which SymPy knows only the derivative in each argument, and the value at numbers.

    Its own would turn exp(x − 800.0) into 0·exp(x), and give abs and max complex parts and Dirac deltas.
    """

    def fdiff(self: Expr, argindex: int = 1) -> Expr:
        return slopes[argindex - 1](*self.args)

    def at_numbers(cls: type, *arguments: Expr) -> Expr | None:
        return _constant(name, arguments) if all(argument.is_Number for argument in arguments) else None

    return type(name, (sympy.Function,), {"fdiff": fdiff, "eval": classmethod(at_numbers)})


def _constant(operation: str, numbers: Sequence[Expr]) -> Expr:
    if operation == "abs":  # these three keep every digit of their arguments
        return abs(numbers[0])
    if operation in ("maximum", "minimum") and sympy.nan not in numbers:
        return max(numbers) if operation == "maximum" else min(numbers)
    with np.errstate(all="ignore"):
        return sympy.Float(float(apply(operation, [np.asarray(float(number)) for number in numbers])))


def side_of(u: Expr) -> Expr:
    """The sign of u, written so that all multiples of u share one `side`, and so take the same piece at u = 0."""
    terms = {rest: factor for rest, factor in u.as_coefficients_dict().items() if rest.free_symbols}
    if not terms:
        return side(u)
    leading = terms[min(terms, key=sympy.default_sort_key)]
    scaled = sympy.Add(*(factor / leading * rest for rest, factor in u.as_coefficients_dict().items()))
    return side(scaled) if leading > 0 else -side(scaled)


def _zero(*arguments: Expr) -> Expr:
    return sympy.S.Zero


exp: Expr = _function("exp", lambda u: exp(u))
absolute = _function("abs", side_of)
side = _function("side", _zero)
maximum = _function("maximum", lambda u, v: (1 + side_of(u - v)) / 2, lambda u, v: (1 - side_of(u - v)) / 2)
minimum = _function("minimum", lambda u, v: (1 - side_of(u - v)) / 2, lambda u, v: (1 + side_of(u - v)) / 2)
logaddexp: Expr = _function("logaddexp", lambda u, v: exp(-logaddexp(0, v - u)), lambda u, v: exp(-logaddexp(0, u - v)))
tanh: Expr = _function("tanh", lambda u: sech2(u))
sech2: Expr = _function("sech2", lambda u: -2 * tanh(u) * sech2(u))
logcosh = _function("logcosh", tanh)
_OWN = {
    function.__name__: function
    for function in (
        exp,
        absolute,
        maximum,
        minimum,
        logaddexp,
        tanh,
        _function("expm1", exp),
        _function("log1p", lambda u: 1 / (1 + u)),
        _function("log2", lambda u: 1 / u / math.log(2)),
        _function("log10", lambda u: 1 / u / math.log(10)),
        _function("huber", lambda u, width: minimum(maximum(u, -width), width), _zero),  # the width is a number
    )
}


def symbol(name: str) -> Expr:
    return sympy.Symbol(name, real=True)


def to_expression(tree: Node) -> Expr:
    return _converted(tree).replace(sympy.Abs, absolute)  # SymPy makes its own Abs of sqrt(x^2)


@contextmanager
def refusing_deep_nesting() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError("The formula is nested too deeply to differentiate. Write it in Python.") from None


@refusing_deep_nesting()
def partials(expression: Expr) -> dict[Expr, Expr]:
    """The derivatives that are not zero, by symbol. They are taken term by term, so a long sum takes linear time."""
    terms = defaultdict(list)
    for term in sympy.Add.make_args(expression):
        for variable in term.free_symbols:
            terms[variable].append(term.diff(variable))
    return {variable: sympy.Add(*parts) for variable, parts in terms.items()}


def _converted(node: Node) -> Expr:
    if isinstance(node, Name):
        return symbol(node.name)
    if isinstance(node, Call) and node.constant is None:
        return _checked(_operation(node.operation, [_converted(operand) for operand in node.operands]))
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
    return (_OWN.get(name) or getattr(sympy, name))(*operands)


def _power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        return _checked(_constant("power", [base, exponent]))
    if base.is_Number:
        scale = _checked(_constant("log", [base]))
        return exp(exponent if float(scale) == 1 else scale * exponent)
    if not (exponent.is_Number and float(exponent).is_integer() and abs(exponent) <= LARGEST_WHOLE_EXPONENT):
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


def _checked(expression: Expr) -> Expr:
    """The expression with its coefficient as a float, in which a tower of powers cannot be worked out exactly."""
    coefficient, rest = expression.as_coeff_Mul()
    if expression.has(sympy.I, sympy.zoo) or not math.isfinite(coefficient):
        raise InputError(f"In the formula, once its terms are collected: {UNDEFINED}.")
    if coefficient.is_Rational and abs(coefficient) != 1:
        return float(coefficient) * rest
    return expression
