"""The forces at a window's nodes, each time by the cheapest form of the gradient that is exact enough.

A loss on data has three forms: in float32, the same in float64, and one that keeps its digits however near x⋆. Once the
second has been taken, the small moves that are left need only its tangent, for which float32 is plenty.
"""

import math
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.objective import Smooth
from nsa_ode.problems.losses.on_data import CentredLoss, FloatArray

# The rounding of a plain gradient, as a share of its own size plus the root of the Hessian's trace.
_SINGLE_NOISE, _DOUBLE_NOISE = 2e-7, 4e-16
_MARGIN = 10  # by which the noise must undercut the goal
_TANGENT_ROUNDING = 1e-6  # as a share of the change that it predicts


class _Anchor(NamedTuple):
    """Where the gradient was taken in float64."""

    points: Array
    forces: Array
    weights: FloatArray


class Gradients:
    """`gain` takes a share of noise in the gradient to the states, which are to be within `goal`.

    `noise` is then how far a rough correction may be off. It is infinite if there is no rough form.
    """

    def __init__(self, smooth: Smooth, gain: float, goal: float) -> None:
        self._smooth, self._goal = smooth, goal
        self._excess = smooth if isinstance(smooth, CentredLoss) else None
        self.noise = math.inf if self._excess is None else _SINGLE_NOISE * gain
        self._may_be_plain = _MARGIN * _DOUBLE_NOISE * gain < goal
        self._anchor: _Anchor | None = None
        self._moved = 0.0  # in the states, since the anchor

    def at(self, points: Array, directions: Array | None, rough: bool, last_size: float) -> Array:
        """∇f + ∇²f·direction, one point a row. `last_size` is how far the last correction moved the states."""
        excess = self._excess
        if excess is None or not (rough or self._may_be_plain):
            forces = self._smooth.grad(points.T)
            return forces.T if directions is None else (forces + self._smooth.hvp(points.T, directions.T)).T
        if rough:
            return excess.single.force(excess.single.weights(points), points, directions)
        if self._anchor is not None:
            self._moved += last_size
            change = self._along_tangent(excess, self._anchor, points)
            if change is not None:
                return self._anchor.forces + change
        weights = excess.double.weights(points)
        if directions is not None:
            return excess.double.force(weights, points, directions)
        kept = weights.astype(np.float32)
        self._anchor, self._moved = _Anchor(points, excess.double.force(weights, points, None), kept), 0.0
        return self._anchor.forces

    def _along_tangent(self, excess: CentredLoss, anchor: _Anchor, points: Array) -> Array | None:
        share = self._goal / self._moved  # by which the tangent may be off
        if share < _TANGENT_ROUNDING:
            return None
        return excess.single.tangent(anchor.weights, points - anchor.points, share)
