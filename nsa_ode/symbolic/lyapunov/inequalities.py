"""What is true of every function of a class, at the points that a case refers to.

These are the interpolation conditions of Taylor, Hendrickx and Glineur. They are also sufficient: values and gradients
that obey them all belong to some function of the class.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Literal, NamedTuple, TypeAlias

import sympy as sp

from nsa_ode.symbolic.lyapunov.statements import Case, Form, FunctionClass
from nsa_ode.symbolic.tracing import Gap, Inner, Point, Quantity, Vector, vector
from nsa_ode.symbolic.tracing.setting import Function

# With a finite L, the tightest inequality between two points implies both convexity and the descent lemma.
Kind: TypeAlias = Literal["tightest", "convexity", "descent"]
TEXTBOOK_KINDS: tuple[Kind, ...] = ("convexity", "descent")


class Product(NamedTuple):
    """weight·<left, right>."""

    weight: sp.Expr
    left: Vector
    right: Vector


class Tangent(NamedTuple):
    """A lower bound on the value at the point `above`, less that at the point `touching`. None stands for x⋆."""

    function: Function
    above: int | None
    touching: int | None
    kind: Kind = "tightest"


@dataclass(frozen=True)
class Inequality:
    """Σ values + Σ products ≥ 0. Without a `tangent`, it is the outcome of a test that the method made."""

    values: Mapping[Quantity, sp.Expr]
    products: tuple[Product, ...]
    tangent: Tangent | None = None


def inequalities(case: Case, functions: FunctionClass) -> list[Inequality]:
    """Those of f, of the penalty, and of the branch."""
    found = []
    both: tuple[Function, ...] = ("f", "penalty")
    for function in both:
        numbers = [None, *(number for number, point in case.points.items() if point.function == function)]
        pairs = (pair for pair in permutations(numbers, 2) if _site(case, pair[1]).gradient is not None)
        found += [between(case, functions, Tangent(function, *pair)) for pair in pairs]
    return found + [as_inequality(fact) for fact in case.facts]


def between(case: Case, functions: FunctionClass, tangent: Tangent) -> Inequality:
    """With i above, j touching and d = pᵢ − pⱼ, one of these is ≥ 0. A penalty is only convex.

    convexity: Fᵢ − Fⱼ − <gⱼ, d> − (μ/2)|d|²
    tightest:  the same, less |gᵢ − gⱼ − μd|²/(2(L − μ))
    descent:   Fᵢ − Fⱼ + <gᵢ, −d> + (L/2)|d|²
    """
    its_class = functions if tangent.function == "f" else FunctionClass()
    mu, L = its_class.mu, its_class.L
    above, touching = _site(case, tangent.above), _site(case, tangent.touching)
    assert touching.gradient is not None
    signed = ((tangent.above, sp.S.One), (tangent.touching, sp.S.NegativeOne))
    values: Form = {Gap(number): sign for number, sign in signed if number is not None}
    d = above.at - touching.at
    products = [Product(sp.S.NegativeOne, touching.gradient, d), Product(-mu / 2, d, d)]
    if L is sp.oo:
        tangent = tangent._replace(kind="convexity")
    elif tangent.kind == "descent":
        assert above.gradient is not None
        products = [Product(sp.S.One, above.gradient, -d), Product(L / 2, -d, -d)]
    elif tangent.kind == "tightest":
        assert above.gradient is not None
        excess = above.gradient - touching.gradient - d * mu
        products.append(Product(-1 / (2 * (L - mu)), excess, excess))
    kept = tuple(product for product in products if product.weight != 0 and product.left.terms)
    return Inequality(values, kept, tangent)


def _site(case: Case, number: int | None) -> Point:
    return Point("f", Vector(), Vector()) if number is None else case.points[number]


def as_inequality(form: Form) -> Inequality:
    values: Form = {quantity: weight for quantity, weight in form.items() if not isinstance(quantity, Inner)}
    products = (Product(weight, vector(q.left), vector(q.right)) for q, weight in form.items() if isinstance(q, Inner))
    return Inequality(values, tuple(products))
