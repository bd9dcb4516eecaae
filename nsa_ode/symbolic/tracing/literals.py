"""Floats as the exact numbers that their author meant: 0.1 is 1/10, and 0.1 ** 0.5 is a square root."""

import math
import numbers
from fractions import Fraction

import numpy as np
import sympy as sp

from discretizations.core.arrays import EPS
from nsa_ode.symbolic import Refused

_LONGEST_TERM = 10**6  # a fraction with a larger numerator or denominator was not typed as one
_TYPED_DIGITS = 12  # a decimal with more significant digits came out of a computation
_ROUNDING = 2 * EPS  # of a few operations on numbers near 1, such as 1 − 0.99
_LARGEST_CHANGE = 1e-12  # relative; however small a number is, it is never moved by more


def exact(value: object) -> sp.Expr:
    """A real number as a fraction or the square root of one, where it is within rounding of a simple one."""
    if isinstance(value, sp.Expr):
        return value
    if isinstance(value, Fraction):
        return sp.Rational(value)
    number = _real(value)
    if not math.isfinite(number):
        return sp.sympify(number)
    simple = _simple(number)
    return sp.Rational(repr(number)) if simple is None else simple


class Literals:
    """`exact` with a memory, so that β and 1 + β differ by exactly 1 even when β is no simple number."""

    def __init__(self) -> None:
        self._long: dict[float, sp.Expr] = {}

    def __call__(self, value: object) -> sp.Expr:
        if isinstance(value, (sp.Expr, Fraction)):
            return exact(value)
        number = _real(value)
        if not math.isfinite(number) or _simple(number) is not None:
            return exact(number)
        for earlier, reading in self._long.items():
            for sign in (1, -1):
                whole = round(number - sign * earlier)
                if _within_rounding(whole + sign * earlier, number):
                    return whole + sign * reading
        self._long[number] = exact(number)
        return self._long[number]


def _real(value: object) -> float:
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if not isinstance(value, numbers.Real):
        kind = "an array of its own" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise Refused(f"it uses {kind} where only a real number can be read")
    return float(value)


def _simple(number: float) -> sp.Expr | None:
    if float(f"{number:.{_TYPED_DIGITS}g}") == number:
        return sp.Rational(repr(number))
    if not 1 / _LONGEST_TERM <= abs(number) <= _LONGEST_TERM:
        return None
    ratio = Fraction(number).limit_denominator(_LONGEST_TERM)
    if abs(ratio.numerator) <= _LONGEST_TERM and _within_rounding(float(ratio), number):
        return sp.Rational(ratio)
    square = Fraction(number**2).limit_denominator(_LONGEST_TERM)
    if square.numerator <= _LONGEST_TERM and _within_rounding(math.sqrt(square), abs(number)):
        return sp.sign(sp.Rational(number)) * sp.sqrt(sp.Rational(square))
    return None


def _within_rounding(candidate: float, number: float) -> bool:
    return abs(candidate - number) <= min(_ROUNDING * max(abs(number), 1), _LARGEST_CHANGE * abs(number))
