"""A typed objective as a function with exact derivatives. SymPy is imported only when the formula is first used."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from discretizations.core.arrays import Array, Scalar, is_numpy, namespace
from discretizations.core.errors import InputError
from nsa_ode.formulas.syntax import FUNCTIONS, Parsed, parse
from nsa_ode.formulas.typeset import typeset

if TYPE_CHECKING:
    from nsa_ode.formulas.derivatives import Derivatives, StraightLineProgram


_LONGEST_JOINED_NAME = 100  # a longer name is not a typo, and splitting it would take quadratic time

_PIECEWISE_OPERATIONS = {"abs", "maximum", "minimum", "side"}  # the derivative of huber is made of these


class QuadraticCoefficients(NamedTuple):
    """f = ½xᵀQx − bᵀx + c."""

    Q: Array
    b: Array
    c: float


@dataclass(frozen=True)
class Formula:
    """A function of a point or a batch, whose entries are the `variables`. It runs under NumPy and JAX."""

    text: str
    takes_batches: ClassVar[bool] = True  # a problem may pass all its samples in one call
    has_exact_derivatives: ClassVar[bool] = True  # so they are not checked against finite differences

    def __reduce__(self) -> tuple[type[Formula], tuple[str]]:
        return Formula, (self.text,)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(sorted(self._parsed.names, key=_natural_order))

    @cached_property
    def latex(self) -> str:
        return typeset(self._parsed.tree)

    @cached_property
    def smooth(self) -> bool:
        """Whether abs, max and min leave the gradient continuous and the curvature finite."""
        from nsa_ode.formulas.algebra import is_smooth

        return is_smooth(self._derivatives.expression)

    @cached_property
    def has_unbounded_curvature(self) -> bool:
        """Whether the formula is not `smooth` and has a term such as |x|^1.5, whose curvature is infinite at 0."""
        from nsa_ode.formulas.algebra import has_low_power

        return not self.smooth and has_low_power(self._derivatives.expression)

    @cached_property
    def quadratic(self) -> QuadraticCoefficients | None:
        """The coefficients, or None if f is no quadratic."""
        if not self._derivatives.is_quadratic():
            return None
        n = len(self.variables)
        Q, zero = self.hvp(np.zeros((n, n)), np.eye(n)), np.zeros(n)
        return QuadraticCoefficients((Q + Q.T) / 2, 0.0 - self.grad(zero), float(self.value(zero)))

    def value(self, x: Array) -> Array:
        value: Array = self._evaluate(self._derivatives.value, x)[0]
        return value

    def grad(self, x: Array) -> Array:
        return self._evaluate(self._derivatives.grad, x)

    def hvp(self, x: Array, v: Array) -> Array:
        """The Hessian at x times v."""
        return self._evaluate(self._derivatives.hvp, x, v)

    @cached_property
    def _parsed(self) -> Parsed:
        return parse(self.text)

    @cached_property
    def _derivatives(self) -> Derivatives:
        from nsa_ode.formulas.derivatives import Derivatives

        return Derivatives(self._parsed.tree, self.variables)

    def _evaluate(self, program: StraightLineProgram, *vectors: Array) -> Array:
        n = len(self.variables)
        for vector in vectors:
            if vector.shape[:1] != (n,):
                raise InputError(f"The variables {', '.join(self.variables)} need shape ({n},), not {vector.shape}.")
        entries = program([vector[i] for vector in vectors for i in range(n)])
        batch = vectors[-1].shape[1:]  # an entry that is constant must fill it too
        if batch and is_numpy(*vectors):  # in place, which is twice as fast as broadcasting
            result: Array = np.empty((len(entries), *batch))
            for position, entry in enumerate(entries):
                result[position] = entry
        else:
            xp = namespace(*vectors)  # x may be fixed while v is traced
            result = xp.asarray([xp.broadcast_to(entry, batch) for entry in entries] if batch else entries, dtype=float)
        return result


def parse_formula(text: str) -> Formula:
    """An objective as it is typed, such as "x^2 + 10y^2"."""
    formula = Formula(text)
    if not formula.variables:
        raise InputError(f"The formula {text!r} has no variable. Note that e and pi are constants.")
    _refuse_joined_names(formula.variables)
    _ = formula._derivatives  # refuse an undefined formula now, and not in the middle of a run
    return formula


def _natural_order(name: str) -> tuple[list[str | float], str]:
    """Alphabetical, with x2 before x10."""
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [float(piece) if position % 2 else piece for position, piece in enumerate(pieces)], name


def _refuse_joined_names(variables: Collection[str]) -> None:
    """Refuse names such as xy and sinx, which are more likely typos than new variables."""
    known = {*variables, "pi", "x", "y", "z"}
    for name in variables:
        if factors := _factors(name, known):
            product = "*".join(factors)
            raise InputError(f"{name!r} may be one variable or the product {product}. Write the *, or rename it.")
        for function in FUNCTIONS:
            if name.startswith(function) and (rest := name.removeprefix(function)) in known:
                call = f"{function}({rest})"
                raise InputError(f"{name!r} may be one variable or {call}. Write the brackets, or rename it.")


def _factors(name: str, known: Collection[str]) -> list[str]:
    """Two or more known names whose concatenation is this one, or an empty list."""
    spelled: dict[int, list[str]] = {0: []}  # by how far into the name they reach
    for end in range(1, min(len(name), _LONGEST_JOINED_NAME) + 1):
        for start in list(spelled):
            if name[start:end] in known and end - start < len(name):
                spelled[end] = [*spelled[start], name[start:end]]
    return spelled.get(len(name), [])


def is_piecewise(formula: Formula) -> bool:
    """Whether the gradient involves abs, max, min or huber."""
    return not _PIECEWISE_OPERATIONS.isdisjoint(formula._derivatives.grad.operations)


class FormulaPiece:
    """The formula's "grad" or "hvp" on one smooth piece, extended beyond the boundary of that piece.

    Each abs, max, min and huber switches on a surface u = 0. The first call, which must be at a single point, fixes the
    side of every such surface. A solver can then integrate a smooth field, and locate the exit from the piece by
    `overshoot`.
    """

    def __init__(self, formula: Formula, derivative: str) -> None:
        self._formula, self._full_program = formula, getattr(formula._derivatives, derivative)
        self._program = self._full_program.replacing(
            {
                "side": self._side,
                "abs": lambda u: self._side(u) * u,
                "maximum": lambda u, v: u if self._side(u - v) > 0 else v,
                "minimum": lambda u, v: v if self._side(u - v) > 0 else u,
            }
        )
        self._sides: list[float] = []  # for each surface u = 0, in the order in which the program meets them
        self._violations: list[Scalar] = []  # −side·u for each of them, in the last call

    @property
    def is_chosen(self) -> bool:
        return bool(self._sides)

    def __call__(self, *vectors: Array) -> Array:
        self._violations = []
        result = self._formula._evaluate(self._program, *vectors)
        is_finite = np.isfinite(result)
        if is_finite.all():
            return result
        # A piece such as u^2.5 has no real extension to u < 0, so use the true formula there.
        return np.where(is_finite, result, self._formula._evaluate(self._full_program, *vectors))

    def overshoot(self) -> Array:
        """For each point of the last call, a number that is positive if it lies outside the piece."""
        worst: Array = np.fmax.reduce(np.broadcast_arrays(-np.inf, *self._violations))
        return worst

    def _side(self, u: Array) -> np.float64:
        index = len(self._violations)
        if index == len(self._sides):
            self._sides.append(-1.0 if u < 0 else 1.0)
        self._violations.append(-self._sides[index] * u)
        return np.float64(self._sides[index])
