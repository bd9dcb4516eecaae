"""The operations that a formula may hold, as plain arithmetic on numbers, arrays or symbols."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from discretizations.core.arrays import Array, Scalar, namespace

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_NAME = (*_CIRCULAR, "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "huber")

# Each function as it may be typed, with the name of its operation.
FUNCTIONS = {
    **{name: name for name in _SAME_NAME},
    **{prefix + name: "a" + name for prefix in ("a", "arc") for name in _CIRCULAR},
    "ln": "log",
    "max": "maximum",
    "min": "minimum",
}

# Beyond this, log cosh u and |u| − log 2 differ by exp(−40), which is under the rounding of either.
_LOGCOSH_IS_STRAIGHT = 20.0


def _logcosh(u: Array) -> Array:
    """Accurate near 0, and finite where cosh overflows."""
    xp = namespace(u)
    near = xp.clip(u, -_LOGCOSH_IS_STRAIGHT, _LOGCOSH_IS_STRAIGHT)
    value: Array = xp.log1p(2 * xp.sinh(near / 2) ** 2) + abs(u - near)
    return value


def _sech2(u: Array) -> Array:
    """The slope of tanh. As 1 − tanh² it would have no digit left from |u| = 19 on."""
    decay: Array = namespace(u).exp(-2 * u * _side(u))
    return 4 * decay / (1 + decay) ** 2


def _huber(u: Array, width: Array) -> Array:
    """u²/2 within the width, and straight beyond it."""
    near: Array = namespace(u).clip(u, -width, width)
    return near * (u - near / 2)


def _side(u: Array) -> Array:
    """The sign, with 0 counted as positive, so that a derivative at a joint is that of one of its two pieces."""
    side: Array = namespace(u).where(u < 0, -1.0, 1.0)
    return side


_OWN: dict[str, Callable[..., Array]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "logcosh": _logcosh,
    "sech2": _sech2,
    "huber": _huber,
    "side": _side,
}


def implementation(operation: str, like: Sequence[Scalar]) -> Callable[..., Array]:
    """The operation as a function of one or two operands, which are of the same kind as the values `like`."""
    function: Callable[..., Array] = _OWN.get(operation) or getattr(namespace(*like), operation)
    return function


def apply(operation: str, operands: Sequence[Any]) -> Array:
    """An operation of two operands also takes more, as in a + b + c."""
    function = implementation(operation, operands)
    result: Array = function(*operands) if len(operands) == 1 else reduce(function, operands)
    return result
