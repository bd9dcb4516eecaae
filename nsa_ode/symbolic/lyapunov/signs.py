"""The exact sign of a rational function for all u > 0, by Descartes' rule or by Sturm's theorem."""

from collections.abc import Iterable
from itertools import pairwise

from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from nsa_ode.symbolic.lyapunov.numbers import Constant, Field


def is_nonnegative(field: Field, element: FracElement) -> bool:
    """Whether it is ≥ 0 at every u > 0 that is no pole."""
    numerator, denominator = field.sampled(element.numer), field.sampled(element.denom)
    if not denominator:
        return False
    if not numerator:
        return True
    product = numerator * denominator
    if field.sign(product.LC) < 0:
        return False
    if not _sign_changes(field, product.coeffs()):
        return True
    # It is positive for large u, and can change its sign only at a root of odd multiplicity.
    _, factors = product.sqf_list()
    return not any(_has_positive_root(field, factor) for factor, multiplicity in factors if multiplicity % 2)


def is_finite(field: Field, element: FracElement, *, closed: bool) -> bool:
    """Whether it has no pole at any u > 0, nor at u = 0 if the range is `closed`."""
    return _has_no_root(field, field.sampled(element.denom), closed)


def is_nonzero(field: Field, element: FracElement, *, closed: bool) -> bool:
    return _has_no_root(field, field.sampled(element.numer), closed)


def _has_no_root(field: Field, polynomial: PolyElement, closed: bool) -> bool:
    if not polynomial or (closed and polynomial.tail_degree() > 0):
        return False
    return not _has_positive_root(field, polynomial)


def _has_positive_root(field: Field, polynomial: PolyElement) -> bool:
    if not _sign_changes(field, polynomial.coeffs()):
        return False
    (u,) = field.polynomials.gens
    chain = polynomial.exquo(u ** polynomial.tail_degree()).sturm()
    at_zero = _sign_changes(field, (member.coeff(1) for member in chain))
    at_infinity = _sign_changes(field, (member.LC for member in chain))
    return at_zero > at_infinity


def _sign_changes(field: Field, values: Iterable[Constant]) -> int:
    signs = [field.sign(value) for value in values if value]
    return sum(first != second for first, second in pairwise(signs))
