"""The vectors, forms and identities of one case, written with names for its points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy as sp
from sympy.polys.fields import FracElement

from nsa_ode.printing.notation import Line, Notation
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.algebra import Square
from nsa_ode.symbolic.lyapunov.certificate import Identity
from nsa_ode.symbolic.lyapunov.claims import Claim, Curvature, split_hessian
from nsa_ode.symbolic.lyapunov.inequalities import Inequality, Tangent, between
from nsa_ode.symbolic.lyapunov.plain import cleared, has_pole, shortest_squares
from nsa_ode.symbolic.lyapunov.statements import Case, Form, FunctionClass
from nsa_ode.symbolic.lyapunov.substitution import common_factor
from nsa_ode.symbolic.lyapunov.tidying import factored, oriented
from nsa_ode.symbolic.tracing import (
    CONSTANT,
    SLOPE,
    X0,
    X_STAR,
    Atom,
    Free,
    Gap,
    Gradient,
    HessianTimes,
    Inner,
    Quantity,
    Vector,
    vector,
)

_POINT_LETTERS = "uqbcoj"  # for points that are no variable; the first that no variable has is taken
_SMALL_DENOMINATOR = 12  # up to this, |3v + 2x|²/9 reads better than |v + 2x/3|²


class Writer:
    def __init__(self, case: Case, notation: Notation) -> None:
        self.case, self.notation = case, notation
        self._is_composite = any(point.function == "penalty" for point in case.asked.values())
        self._labels: dict[Atom, str] = {}  # of points, when they stand in an inequality as vectors
        self._unnamed: list[int] = []  # points that are no variable, and so need a definition
        self._defined = 0
        self._letter = next(letter for letter in _POINT_LETTERS if letter not in case.rule)

    def tidy(self, coefficient: sp.Expr) -> sp.Expr:
        """Before a final time T, its factors are turned to be positive, as T − t is."""
        span = self.case.span
        if span.end is sp.oo or span.discrete:
            return coefficient
        return oriented(coefficient, {span.time: (span.start + span.end) / 2})

    def point(self, number: int | None) -> str:
        notation = self.notation
        if number is None:
            return notation.minimiser
        at = self.case.asked[number].at
        if list(at.terms.values()) == [1] and isinstance(atom := next(iter(at.terms)), Free):
            return self.atom(atom)
        known = [(notation.name(name), value) for name, value in self.case.state.items()]
        if self.case.span.discrete:
            known += [(notation.name(name) + notation.next, value) for name, value in self.case.rule.items()]
        for label, value in known:
            if value.equals(at):
                return label
        # f and the penalty may be asked at one place, which then has one name.
        first = next(other for other, point in self.case.asked.items() if point.at.equals(at))
        if first not in self._unnamed:
            self._unnamed.append(first)
        return notation.numbered(self._letter, self._unnamed.index(first) + 1)

    def definitions(self) -> list[Line]:
        """Of the points that have been written since the last call. Writing one may name another."""
        lines = []
        while self._defined < len(self._unnamed):
            number = self._unnamed[self._defined]
            lines.append(Line(self.point(number), self.vector_terms(self.case.asked[number].at)))
            self._defined += 1
        return lines

    def atom(self, atom: Atom) -> str:
        notation = self.notation
        if isinstance(atom, HessianTimes):
            return f"{notation.hessian}({self.point(atom.point)}){notation.times}{self.atom(atom.atom)}"
        if isinstance(atom, Gradient):
            is_penalty = self.case.asked[atom.point].function == "penalty"
            return f"{notation.subgradient if is_penalty else notation.gradient}({self.point(atom.point)})"
        special = {X0: notation.numbered("x", 0), X_STAR: notation.minimiser, SLOPE: notation.numbered("s", 0)}
        return (special | self._labels).get(atom) or notation.name(atom.name)

    def vector_terms(self, value: Vector) -> list[str]:
        weights = {atom: self.tidy(factored(weight)) for atom, weight in value.terms.items()}
        order = sorted(weights, key=lambda atom: (not isinstance(atom, Free), weights[atom].could_extract_minus_sign()))
        return [self.notation.term(weights[atom], self.atom(atom)) for atom in order if weights[atom] != 0]

    def vector(self, value: Vector) -> str:
        return self.notation.sum(sorted(self.vector_terms(value), key=_is_negative))

    def quantity(self, quantity: Quantity) -> str:
        if isinstance(quantity, Inner):
            atoms = sorted((quantity.left, quantity.right), key=lambda atom: isinstance(atom, Gradient), reverse=True)
            return self.notation.inner(*map(self.atom, atoms))
        if isinstance(quantity, Gap):
            letter = "f" if self._is_composite else "F"
            is_penalty = self.case.asked[quantity.point].function == "penalty"
            return f"{self.notation.penalty if is_penalty else letter}({self.point(quantity.point)})"
        return "" if quantity == CONSTANT else self.notation.least

    def expanded(self, form: Form) -> list[str]:
        weights = {quantity: self.tidy(factored(weight)) for quantity, weight in form.items()}
        order = sorted(weights, key=_gaps_first)
        return [self.notation.term(weights[q], self.quantity(q)) for q in order if weights[q] != 0]

    def with_squares(self, name: str, form: Form) -> Line:
        """Its gaps, and its inner products as squares where they can be completed."""
        scale, rest = common_factor(list(form.values()), self.case.span.time)
        outside = self._outside(scale)
        if outside != 1:
            form = dict(zip(form, rest, strict=True))
        products: Form = {quantity: weight for quantity, weight in form.items() if isinstance(quantity, Inner)}
        others: Form = {quantity: weight for quantity, weight in form.items() if quantity not in products}
        squares = self._as_squares(products)
        terms = self.expanded(form) if squares is None else self.expanded(others) + squares
        return Line(name, terms, factor=outside)

    def target(self, claim: Claim) -> Line:
        order = sorted(claim.target, key=_gaps_first)
        terms = [self.notation.term(self._weight(claim, claim.target[q]), self.quantity(q)) for q in order]
        return Line("", terms, factor=self._outside(claim.scale))

    def inequalities(self, identity: Identity, first: int) -> list[Line]:
        """Those that the identity uses, numbered from `first`, with each point under its name."""
        claim, notation = identity.claim, self.notation
        used = [claim.inequalities[place] for place in identity.multipliers]
        tangents = [inequality.tangent for inequality in used if inequality.tangent is not None]
        numbers = {n for tangent in tangents for n in (tangent.above, tangent.touching) if n is not None}
        self._labels |= {Free(f"point {number}"): self.point(number) for number in sorted(numbers)}
        named = {number: replace(point, at=vector(f"point {number}")) for number, point in claim.case.points.items()}
        case, lines = replace(claim.case, points=named), []
        for number, inequality in enumerate(used, first):
            tangent = inequality.tangent
            terms = self._inequality(inequality if tangent is None else between(case, claim.functions, tangent))
            reason = _reason(tangent, claim.functions)
            lines.append(Line(notation.numbered("I", number), terms, f"{notation.at_least} 0", reason))
        return lines

    def identity(self, identity: Identity, first: int, sign: int, rest: str | None = None) -> Line:
        """The terms that are each ≥ 0, all with this sign in front. `rest` is a name to put in place of the squares."""
        claim, notation = identity.claim, self.notation
        multipliers = enumerate(identity.multipliers.values(), first)
        parts = [(self._weight(claim, each), notation.numbered("I", number)) for number, each in multipliers]
        for curvature in claim.curvatures:
            parts += self._curved_squares(claim, curvature)
        if rest is None:
            atoms, squares = shortest_squares(claim, identity.left) or (claim.atoms, identity.squares)
            written = (self._square(claim, square, atoms) for square in squares)
            parts += [(weight, notation.inner(inside, inside)) for weight, inside in written]
        elif identity.squares:
            parts.append((sp.S.One, rest))
        if identity.constant:
            parts.append((self._weight(claim, identity.constant), ""))
        terms = [notation.term(weight, body, sign) for weight, body in parts]
        ending = f"{notation.at_most if sign < 0 else notation.at_least} 0" if terms else ""
        return Line("", terms, ending, factor=self._outside(claim.scale))

    def condition(self, fact: Form) -> str:
        """The outcome of a test, with the negative terms on the right."""
        negative = {quantity: -weight for quantity, weight in fact.items() if weight.could_extract_minus_sign()}
        positive = {quantity: weight for quantity, weight in fact.items() if quantity not in negative}
        left, right = (self.notation.sum(self.expanded(side)) for side in (positive, negative))
        return self.notation.inline(f"{left} {self.notation.at_least} {right}")

    def _outside(self, scale: sp.Expr) -> sp.Expr:
        """An exponential factor stands once, before a bracket. A power of the time reads better in each term."""
        is_exponential = any(factor.as_base_exp()[1].has(self.case.span.time) for factor in sp.Mul.make_args(scale))
        return scale if is_exponential else sp.S.One

    def _weight(self, claim: Claim, element: FracElement) -> sp.Expr:
        weight = claim.substitution.expression(element)
        return self.tidy(weight * claim.scale if self._outside(claim.scale) == 1 else weight)

    def _as_squares(self, products: Form) -> list[str] | None:
        try:
            if any(split_hessian(quantity)[0] is not None for quantity in products):
                return None
            claim = Claim(self.case.about(products), FunctionClass())
        except Refused:  # an energy may hold what its derivative does not, such as a logarithm
            return None
        if (found := shortest_squares(claim, claim.target)) is None:
            return None
        atoms, squares = found
        if has_pole(claim, squares):
            return None
        parts = (self._square(claim, square, atoms) for square in squares)
        outside = self._outside(claim.scale)
        return [self.notation.term(weight * outside, self.notation.inner(inside, inside)) for weight, inside in parts]

    def _curved_squares(self, claim: Claim, curvature: Curvature) -> Iterator[tuple[sp.Expr, str]]:
        """Terms such as <v, (H − μ)v>, each with its weight."""
        notation, functions = self.notation, claim.functions
        operator = f"{notation.hessian}({self.point(curvature.point)})"
        if curvature.upper:
            operator = notation.bracketed(f"{notation.scalar(functions.L)} {notation.minus} {operator}")
        elif functions.mu != 0:
            operator = notation.bracketed(f"{operator} {notation.minus} {notation.scalar(functions.mu)}")
        for square in curvature.squares or ():
            weight, inside = self._square(claim, cleared(claim, square), curvature.atoms)
            applied = inside if sum(map(bool, square.row)) == 1 else notation.bracketed(inside)
            yield weight, notation.inner(inside, f"{operator}{notation.times}{applied}")

    def _square(self, claim: Claim, square: Square, atoms: Sequence[Atom]) -> tuple[sp.Expr, str]:
        """Its weight and its vector, with small denominators taken out of the vector."""
        row = [claim.substitution.expression(entry) for entry in square.row]
        whole = math.lcm(*(entry.as_coeff_Mul(rational=True)[0].q for entry in row))
        scale = whole if whole <= _SMALL_DENOMINATOR else 1
        weight = self._weight(claim, square.weight / scale**2)
        return weight, self.vector(Vector(dict(zip(atoms, row, strict=True))) * scale)

    def _inequality(self, inequality: Inequality) -> list[str]:
        terms = [self.notation.term(weight, self.quantity(quantity)) for quantity, weight in inequality.values.items()]
        for weight, left, right in inequality.products:
            if all(coefficient.could_extract_minus_sign() for coefficient in right.terms.values()):
                weight, left, right = (weight, -left, -right) if left == right else (-weight, left, -right)
            terms.append(self.notation.term(weight, self.notation.inner(self.vector(left), self.vector(right))))
        return sorted(terms, key=_is_negative)


def _reason(tangent: Tangent | None, functions: FunctionClass) -> str:
    if tangent is None:
        return "this branch"
    if tangent.kind == "descent":
        return "smoothness"
    convexity = "strong convexity" if functions.mu != 0 and tangent.function == "f" else "convexity"
    return convexity if tangent.kind == "convexity" else f"{convexity} and smoothness"


def _is_negative(term: str) -> bool:
    return not term.startswith("+")


def _gaps_first(quantity: Quantity) -> tuple[bool, str]:
    return not isinstance(quantity, Gap), str(quantity)
