"""A coefficient in the form in which it is easiest to read: by powers of t, factored, with its sign in front."""

from typing import NamedTuple

import sympy as sp

from nsa_ode.symbolic.tracing import T

_LONGEST_NUMBER = 10**7  # a fraction with a longer term came from a float that is no simple number
_DIGITS = 7  # shown of such a number
_MOST_FACTORED = 150  # operations; a longer formula is slow to factor, and no easier to read for it


class _Product(NamedTuple):
    """number·rest. They are kept apart, since SymPy would multiply a number into a sum."""

    number: sp.Expr
    rest: sp.Expr

    def times(self, sign: int) -> sp.Expr:
        number = sign * self.number
        if self.rest.is_Add and number != 1:
            return sp.Mul(number, self.rest, evaluate=False)
        return number * self.rest


def signed(coefficient: sp.Expr) -> tuple[bool, sp.Expr]:
    """Whether a coefficient is written with a minus in front, and what follows the sign."""
    parts = [_factored(factor, power) for power, factor in _by_power_of_time(coefficient)]
    is_negative = all(part.number < 0 for part in parts)
    return is_negative, sp.Add(*(part.times(-1 if is_negative else 1) for part in parts))


def _by_power_of_time(coefficient: sp.Expr) -> list[tuple[int, sp.Expr]]:
    """The factor of each power of t; or if it is no such sum, the whole as that of t⁰."""
    numerator, denominator = sp.fraction(sp.together(coefficient))
    if not (numerator.is_polynomial(T) and denominator.is_polynomial(T) and sp.Poly(denominator, T).is_monomial):
        return [(0, coefficient)]
    (((lowest,), divisor),) = sp.Poly(denominator, T).terms()
    return [(n - lowest, c / divisor) for (n,), c in sp.Poly(numerator, T).terms()]


def _factored(expr: sp.Expr, power_of_time: int) -> _Product:
    if any(max(abs(number.p), number.q) > _LONGEST_NUMBER for number in expr.atoms(sp.Rational)):
        factored = sp.nfloat(sp.expand(expr), _DIGITS)
    elif sp.count_ops(expr) > _MOST_FACTORED:
        factored = sp.factor_terms(expr)
    else:
        factored = sp.factor(expr)
    number, product = factored.as_coeff_Mul()
    factors = [T**power_of_time]
    for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(product)):
        if base.is_Add and exponent.is_Integer and _hides_its_sign(base, is_divisor=bool(exponent < 0)):
            number, base = number * (-1) ** abs(exponent), -base
        factors.append(base**exponent)
    return _Product(number, sp.Mul(*factors))


def _hides_its_sign(total: sp.Expr, is_divisor: bool) -> bool:
    """Whether a sum reads better negated: it opens with a minus, or is a divisor 1 − β that has become β − 1."""
    if total.as_ordered_terms()[0].could_extract_minus_sign():
        return True
    return is_divisor and len(total.args) == 2 and total.as_coeff_Add()[0] == -1
