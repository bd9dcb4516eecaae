"""The exact check. Nothing is called proved unless `check` has returned a certificate for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sympy.polys.fields import FracElement

from nsa_ode.symbolic.lyapunov import signs
from nsa_ode.symbolic.lyapunov.algebra import Square, combination, squares
from nsa_ode.symbolic.lyapunov.claims import Claim, ExactForm, gram
from nsa_ode.symbolic.tracing import CONSTANT


@dataclass(frozen=True)
class Identity:
    """target = −Σ multiplier·inequality − Σ squares − constant. It proves the claim if each of the `weights` is ≥ 0."""

    claim: Claim
    multipliers: Mapping[int, FracElement]  # by the place of the inequality
    left: ExactForm  # the squares and the constant together
    squares: Sequence[Square]  # in the atoms of the claim
    constant: FracElement

    @property
    def weights(self) -> list[FracElement]:
        curved = [square for curvature in self.claim.curvatures for square in curvature.squares or ()]
        return [*self.multipliers.values(), self.constant, *(square.weight for square in (*self.squares, *curved))]


@dataclass(frozen=True, eq=False)
class Certificate:
    """An identity whose weights have passed the exact check."""

    identity: Identity


def complete(claim: Claim, multipliers: Mapping[int, FracElement]) -> Identity | None:
    """The identity with these multipliers, whatever its signs. None if what is left is no weighted sum of squares."""
    field = claim.field
    used = {place: multiplier for place, multiplier in sorted(multipliers.items()) if multiplier}
    left = combination([(-field.one, claim.target), *((-weight, claim.forms[place]) for place, weight in used.items())])
    if any(value in left for value in claim.values) or any(curvature.squares is None for curvature in claim.curvatures):
        return None
    found = squares(gram(left, claim.atoms, field.zero))
    return None if found is None else Identity(claim, used, left, found, left.get(CONSTANT, field.zero))


def check(claim: Claim, multipliers: Mapping[int, FracElement]) -> Certificate | None:
    """A certificate, if these multipliers prove the claim at every time of its span."""
    identity = complete(claim, multipliers)
    if identity is None:
        return None
    # A square may have a pole where an earlier one vanishes. Their sum has none, and stays ≥ 0 there by continuity.
    closed = claim.case.span.discrete
    finite = (*identity.multipliers.values(), *claim.target.values())
    if not all(signs.is_finite(claim.field, element, closed=closed) for element in finite):
        return None
    if not all(signs.is_nonnegative(claim.field, weight) for weight in identity.weights):
        return None
    return Certificate(identity)
