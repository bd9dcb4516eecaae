"""A certificate as a person would have written it: with textbook inequalities, and with short squares."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import permutations

import sympy as sp
from sympy.polys.fields import FracElement

from nsa_ode.symbolic.lyapunov import signs
from nsa_ode.symbolic.lyapunov.algebra import Square, squares
from nsa_ode.symbolic.lyapunov.certificate import Certificate, check
from nsa_ode.symbolic.lyapunov.claims import Claim, atoms_of, gram
from nsa_ode.symbolic.lyapunov.inequalities import TEXTBOOK_KINDS
from nsa_ode.symbolic.lyapunov.numbers import common_denominator
from nsa_ode.symbolic.tracing import Atom, Quantity

_TERM_BITS = 10  # a term takes some room in print, however short its coefficient
_MOST_ORDERED = 4  # atoms, of which every order is tried: 24 factorisations


@lru_cache(maxsize=16)  # a proof is often written twice, as text and as LaTeX
def with_textbook_inequalities(certificate: Certificate) -> Certificate:
    """The same multipliers, on convexity or the descent lemma wherever the exact check passes with that alone."""
    identity = certificate.identity
    if identity.claim.functions.L is sp.oo:
        return certificate
    for place in identity.multipliers:
        tangent = identity.claim.inequalities[place].tangent
        if tangent is None or tangent.function != "f":
            continue
        claim = certificate.identity.claim
        weaker = (claim.with_tangent(place, tangent._replace(kind=kind)) for kind in TEXTBOOK_KINDS)
        certificate = next(filter(None, (check(each, identity.multipliers) for each in weaker)), certificate)
    return certificate


def shortest_squares(claim: Claim, form: Mapping[Quantity, FracElement]) -> tuple[list[Atom], list[Square]] | None:
    """The inner products of a form as squares, in the order of atoms that gives the shortest.

    If the weights are ≥ 0 in one order they are in all, since either says that the matrix is semidefinite.
    """
    atoms = atoms_of([form])
    orders: Iterable[Sequence[Atom]] = permutations(atoms) if len(atoms) <= _MOST_ORDERED else (atoms, atoms[::-1])
    options = []
    for order in orders:
        if (found := squares(gram(form, order, claim.field.zero))) is not None:
            options.append((list(order), [cleared(claim, square) for square in found]))
    return min(options, key=lambda option: _untidiness(claim, option[1]), default=None)


def cleared(claim: Claim, square: Square) -> Square:
    """With the denominators that hold the time taken out of its vector."""
    if claim.case.span.end is not sp.oo:  # then u is no polynomial in t, and its denominators mean nothing
        return square
    moving = common_denominator(claim.field, square.row)
    return Square(square.weight / moving**2, tuple(entry * moving for entry in square.row))


def has_pole(claim: Claim, found: Sequence[Square]) -> bool:
    """Whether a weight has one in the range of times, as 1/k has."""
    return not all(signs.is_finite(claim.field, square.weight, closed=claim.case.span.discrete) for square in found)


def _untidiness(claim: Claim, found: Sequence[Square]) -> tuple[bool, int]:
    """A pole is worst. After that comes the length of it all in print."""
    polynomials = (part for each in found for entry in (each.weight, *each.row) for part in (entry.numer, entry.denom))
    length = sum(_TERM_BITS + claim.field.length(value) for polynomial in polynomials for value in polynomial.values())
    return has_pole(claim, found), length
