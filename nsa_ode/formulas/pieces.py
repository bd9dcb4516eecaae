"""A derivative of a formula on one smooth piece, continued past the joints of its abs, max, min and huber."""

import numpy as np

from discretizations.core.arrays import Array, Scalar
from nsa_ode.formulas.formula import Formula

_JOINTED = {"abs", "maximum", "minimum", "side"}  # the derivative of huber is made of these


def has_joints(formula: Formula) -> bool:
    return not _JOINTED.isdisjoint(formula._derivatives.grad.operations)


class FormulaPiece:
    """The formula's "grad" or "hvp". The first call, which is at one point, chooses the side of every joint."""

    def __init__(self, formula: Formula, derivative: str) -> None:
        self._formula, self._whole = formula, getattr(formula._derivatives, derivative)
        self._program = self._whole.replacing(
            {
                "side": self._side,
                "abs": lambda u: self._side(u) * u,
                "maximum": lambda u, v: u if self._side(u - v) > 0 else v,
                "minimum": lambda u, v: v if self._side(u - v) > 0 else u,
            }
        )
        self._sides: list[float] = []  # of the joints u = 0, in the order in which the program meets them
        self._beyond: list[Scalar] = []  # −side·u for each of them, in the last call

    @property
    def is_chosen(self) -> bool:
        return bool(self._sides)

    def __call__(self, *vectors: Array) -> Array:
        self._beyond = []
        result = self._formula._evaluate(self._program, *vectors)
        is_finite = np.isfinite(result)
        if is_finite.all():
            return result
        # A piece such as u^2.5 cannot be continued.
        return np.where(is_finite, result, self._formula._evaluate(self._whole, *vectors))

    def overshoot(self) -> Array:
        """For each point of the last call, a number that is positive if it lies outside the piece."""
        worst: Array = np.fmax.reduce(np.broadcast_arrays(-np.inf, *self._beyond))
        return worst

    def _side(self, u: Array) -> np.float64:
        joint = len(self._beyond)
        if joint == len(self._sides):
            self._sides.append(-1.0 if u < 0 else 1.0)
        self._beyond.append(-self._sides[joint] * u)
        return np.float64(self._sides[joint])
