"""A case and the inequalities of a class, over one field of exact numbers."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp
from sympy.polys.fields import FracElement

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov import signs
from nsa_ode.symbolic.lyapunov.algebra import Exact, Square, combination, squares
from nsa_ode.symbolic.lyapunov.inequalities import Inequality, Tangent, between, inequalities
from nsa_ode.symbolic.lyapunov.statements import Case, Form, FunctionClass
from nsa_ode.symbolic.lyapunov.substitution import Substitution, common_factor
from nsa_ode.symbolic.tracing import CONSTANT, Atom, Gradient, HessianTimes, Inner, Quantity

ExactForm: TypeAlias = dict[Quantity, FracElement]


@dataclass(frozen=True)
class Curvature:
    """The terms in the Hessian H at one point, after μ has been put for H, or L if the bound is `upper`.

    That raised the form by Σ weight·<row, (H − μ) row>, or Σ weight·<row, (L − H) row>, over the `squares`.
    """

    point: int
    upper: bool
    atoms: Sequence[Atom]
    squares: Sequence[Square] | None


class Claim:
    """That the form of a case is ≤ 0 over its span, for each function of the class.

    The form is `scale` times `target`, less what the `curvatures` took. Each of `forms` is the inequality at the same
    place in `inequalities`. `others` are further expressions for which the field must have room.
    """

    def __init__(self, case: Case, functions: FunctionClass, others: Iterable[sp.Expr] = ()) -> None:
        self.case, self.functions = case, functions
        self.inequalities = inequalities(case, functions)
        self.scale, coefficients = common_factor(list(case.form.values()), case.span.time)
        bounds = [bound for bound in (functions.mu, functions.L) if bound is not sp.oo]
        self.substitution = Substitution(case.span, [*coefficients, *case.coefficients(), *bounds, *others])
        self.field = self.substitution.field
        self.curvatures: list[Curvature] = []
        self.target = self._without_hessians(self.exact(dict(zip(case.form, coefficients, strict=True))))
        self.forms = [self._expanded(inequality) for inequality in self.inequalities]
        self.atoms = atoms_of([self.target, *self.forms])
        self.values = values_of([self.target, *self.forms])

    def exact(self, form: Form) -> ExactForm:
        elements = {quantity: self.substitution.element(coefficient) for quantity, coefficient in form.items()}
        return {quantity: element for quantity, element in elements.items() if element}

    def with_tangent(self, place: int, tangent: Tangent) -> "Claim":
        """The same claim, with another inequality of the class at this place."""
        other = copy.copy(self)
        other.inequalities, other.forms = list(self.inequalities), list(self.forms)
        other.inequalities[place] = between(self.case, self.functions, tangent)
        other.forms[place] = self._expanded(other.inequalities[place])
        other.atoms = atoms_of([self.target, *other.forms])
        return other

    def is_nonnegative(self, found: Sequence[Square] | None) -> bool:
        return found is not None and all(signs.is_nonnegative(self.field, square.weight) for square in found)

    @property
    def is_unbounded(self) -> bool:
        """Whether a large enough Hessian makes the form positive."""
        return not all(self.is_nonnegative(curvature.squares) for curvature in self.curvatures)

    def _expanded(self, inequality: Inequality) -> ExactForm:
        element = self.substitution.element
        parts = [(self.field.one, self.exact(dict(inequality.values)))]
        for product in inequality.products:
            for a, first in product.left.terms.items():
                row: ExactForm = {Inner(a, b): element(second) for b, second in product.right.terms.items()}
                parts.append((element(product.weight) * element(first), row))
        return combination(parts)

    def _without_hessians(self, form: ExactForm) -> ExactForm:
        plain: ExactForm = {}
        by_point: dict[int, list[tuple[FracElement, ExactForm]]] = {}
        for quantity, coefficient in form.items():
            point, inner = split_hessian(quantity)
            if point is None:
                plain[quantity] = coefficient
            else:
                by_point.setdefault(point, []).append((coefficient, {inner: self.field.one}))
        parts = [(self.field.one, plain)]
        for point, terms in sorted(by_point.items()):
            if inside := combination(terms):
                curvature = self._curvature(point, inside)
                self.curvatures.append(curvature)
                bound = self.functions.L if curvature.upper else self.functions.mu
                parts.append((self.substitution.element(bound), inside))
        return combination(parts)

    def _curvature(self, point: int, inside: ExactForm) -> Curvature:
        atoms = atoms_of([inside])
        negated = combination([(-self.field.one, inside)])
        lower = Curvature(point, False, atoms, squares(gram(negated, atoms, self.field.zero)))
        if self.functions.L is sp.oo or self.is_nonnegative(lower.squares):
            return lower
        upper = Curvature(point, True, atoms, squares(gram(inside, atoms, self.field.zero)))
        if not self.is_nonnegative(upper.squares):
            raise Refused(
                "The terms of dE/dt in the Hessian have no fixed sign, so neither μ nor L can be put in its place."
            )
        return upper


def split_hessian(quantity: Quantity) -> tuple[int | None, Quantity]:
    """For <a, H b>, the point of H and <a, b>. For any other quantity, None and itself."""
    if not isinstance(quantity, Inner):
        return None, quantity
    for one, other in ((quantity.left, quantity.right), (quantity.right, quantity.left)):
        if isinstance(one, HessianTimes):
            if isinstance(other, HessianTimes) or isinstance(one.atom, HessianTimes):
                raise Refused("A term holds the Hessian twice, and only terms that are linear in it are bounded.")
            return one.point, Inner(one.atom, other)
    return None, quantity


def atoms_of(forms: Iterable[Mapping[Quantity, Exact]]) -> list[Atom]:
    """Gradients come last, so that squares are completed in the variables first."""
    atoms = {atom for form in forms for q in form if isinstance(q, Inner) for atom in (q.left, q.right)}
    return sorted(atoms, key=lambda atom: (isinstance(atom, Gradient), str(atom)))


def values_of(forms: Iterable[Mapping[Quantity, Exact]]) -> list[Quantity]:
    """The gaps, and f⋆."""
    return sorted({q for form in forms for q in form if not isinstance(q, Inner) and q != CONSTANT}, key=str)


def gram(form: Mapping[Quantity, Exact], atoms: Sequence[Atom], zero: Exact) -> list[list[Exact]]:
    """The symmetric matrix M for which the inner products of the form add up to Σ Mᵢⱼ<aᵢ, aⱼ>."""
    return [[form.get(Inner(a, b), zero) / (1 if a == b else 2) for b in atoms] for a in atoms]
