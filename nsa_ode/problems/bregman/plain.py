"""A centred loss's gradient as the plain difference of two gradients, in a precision of one's choice.

That is several times cheaper than the form in which nothing cancels, and in float32 NumPy's exp is vectorised too. Its
error does not shrink towards x⋆, so the caller must know that it can bear it. A batch has one point a row.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from discretizations.core.arrays import Array, Scalar
from nsa_ode.problems.matrices import DataMatrix

Numbers: TypeAlias = NDArray[np.floating[Any]]


@dataclass(frozen=True, eq=False)
class Plain:
    """The gradient is Aᵀ(weights − weights at x⋆) + 2·l2·e, where the weights are a function of the scores."""

    A: DataMatrix
    l2: Scalar
    at_minimum: Numbers  # the weights at x⋆, in the precision of all the work
    rate: float  # the scores are this many times A·e

    def weights(self, points: Array) -> Numbers:
        raise NotImplementedError

    def hessian(self, e: Array) -> Array:
        raise NotImplementedError

    def force(self, weights: Numbers, points: Array, directions: Array | None) -> Array:
        """∇f + ∇²f·direction at points that have these `weights`, which it overwrites."""
        if directions is not None:
            weights += self._bent(weights, self._scores(directions))
            points = points + directions
        weights -= self.at_minimum
        return self._combined(weights, points)

    def tangent(self, weights: Numbers, moves: Array, share: float) -> Array | None:
        """∇²f·move, if that is the change of the gradient to within this share of it."""
        changes = self._scores(moves)
        if not max(changes.max(), -changes.min()) <= share:  # no weight bends by more than its score moves
            return None
        return self._combined(self._bent(weights, changes), moves)

    def _bent(self, weights: Numbers, changes: Numbers) -> Numbers:
        """How the weights change with the scores, to first order. It may overwrite the `changes`."""
        raise NotImplementedError

    def _scores(self, points: Array, sign: float = 1.0) -> Numbers:
        scaled = np.multiply(points, sign * self.rate, dtype=self.at_minimum.dtype)
        found: Numbers = scaled.dot(self.A.transpose) if self.A.rows is None else self.A.times(scaled.T).T
        return found

    def _combined(self, pulls: Numbers, points: Array) -> Array:
        total: Array = pulls.dot(self.A.transpose.T) if self.A.rows is None else (self.A.transpose @ pulls.T).T
        if isinstance(self.l2, float) and not self.l2:
            return total
        return total + 2 * self.l2 * points
