"""Searches along one direction, on a path that bends where it meets the edge of its face."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array, Scalar
from nsa_ode.problems.losses import Loss
from nsa_ode.problems.minimize.faces import Face

_SUFFICIENT = 1e-4  # Armijo's share of the fall that the slope promises
_SHRINK = 0.25  # of a step that failed
_MAX_SHRINKS = 500  # from the largest float to 1: where f is all but linear, Newton's step has any length
_STILL_FALLING = (
    0.55  # a whole Newton step gains half of what the slope promises on a quadratic, and more if f flattens
)
_FIRST_PROBE = 2.0**-40  # of a direction whose scaled length is 1
_MAX_PROBES = 150  # each four times as far as the last
_NOISE_MARGIN = 100  # a departure from convexity must be this many times the rounding
_FLATTER = 0.25  # the share of the slope that may be left after a step which is judged by slopes alone


class EvaluatedPoint(NamedTuple):
    x: Array
    value: float  # of the whole objective


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchPath:
    loss: Loss
    face: Face
    start: EvaluatedPoint
    gradient: Array  # of the whole objective on this face
    direction: Array
    noise: float  # of the values
    gradient_noise: Scalar = 0.0

    @cached_property
    def slope(self) -> float:
        return float(self.gradient @ self.direction)

    @cached_property
    def _edges(self) -> Array:
        return np.where(self.direction > 0, self.face.upper, self.face.lower)

    @cached_property
    def _arrivals(self) -> Array:
        """When each variable meets its edge."""
        return np.where(self.direction == 0, np.inf, (self._edges - self.start.x) / self.direction)

    @cached_property
    def first_edge(self) -> float:
        return float(self._arrivals[self._arrivals > 0].min(initial=np.inf))

    def at(self, t: float) -> EvaluatedPoint:
        """The point after a time t. Its value is infinite if it cannot be reached, or lies in another valley."""
        point = self.reached(t)
        return EvaluatedPoint(point.x, np.inf) if self._has_jumped(point) else point

    def reached(self, t: float) -> EvaluatedPoint:
        """The point after a time t, whatever lies between."""
        x = np.where(self._arrivals <= t, self._edges, self.start.x + t * self.direction)
        x, pivot = np.clip(x, self.face.lower, self.face.upper), self.face.pivot
        if pivot is not None and self._arrivals[pivot] != t:
            x[pivot] = 0.0
            x[pivot] = 1 - x.sum()
            if x[pivot] < 0:
                return EvaluatedPoint(x, np.inf)
        point = EvaluatedPoint(x, self.loss.precise_value(x) + float(self.face.linear @ x))
        return EvaluatedPoint(x, np.inf) if np.isnan(point.value) else point

    def _has_jumped(self, point: EvaluatedPoint) -> bool:
        """Where f curves upward, a value under the tangent lies beyond a pole or a ridge, in another valley."""
        if self.loss.convex:
            return False
        move = point.x - self.start.x
        tangent = self.start.value + float(self.gradient @ move)
        tangent_noise = self.loss.precision * abs(tangent) + float(np.sum(self.gradient_noise * abs(move)))
        margin = _NOISE_MARGIN * (self.noise + tangent_noise)
        return point.value < tangent - margin and self._curves_upward

    @cached_property
    def _curves_upward(self) -> bool:
        return bool(self.direction @ self.loss.hvp(self.start.x, self.direction) > 0)

    def _is_lower(self, point: EvaluatedPoint, than: EvaluatedPoint) -> bool:
        return point.value < than.value - self.noise

    def unless_higher(self, t: float) -> EvaluatedPoint | None:
        point = self.at(t)
        return point if point.value <= self.start.value + _NOISE_MARGIN * self.noise else None

    def search(self, longest: float) -> EvaluatedPoint | None:
        """A clearly lower point, for a direction that is meant to be taken whole, or else the first edge."""
        t = 1.0
        for _ in range(_MAX_SHRINKS):
            point = self.at(t)
            if self._is_lower(point, self.start) and point.value <= self.start.value + _SUFFICIENT * t * self.slope:
                if t < 1:
                    return self._improved(point, t, 0.5, longest)
                is_flattening = point.value < self.start.value + _STILL_FALLING * self.slope
                return self._improved(point, t, 2.0, longest) if is_flattening else point
            can_show_gain = -_SHRINK * t * self.slope > self.noise
            passes_edge = t > self.first_edge and (_SHRINK * t <= self.first_edge or not can_show_gain)
            if passes_edge and (edge := self.unless_higher(self.first_edge)):
                return edge
            if not can_show_gain:
                break
            t *= _SHRINK
        return None

    def _improved(self, best: EvaluatedPoint, t: float, factor: float, longest: float) -> EvaluatedPoint:
        """Go on multiplying t by `factor` for as long as that gains."""
        while factor * t <= longest and self._is_lower(point := self.at(factor * t), best):
            best, t = point, factor * t
        return best

    def by_slopes(self, allowed_rise: float) -> EvaluatedPoint | None:
        """The whole step, if it removes most of the slope. This sees a gain that cancellation in f hides."""
        point = self.at(1.0)
        if not point.value <= self.start.value + allowed_rise:
            return None
        slope = float((self.loss.grad(point.x) + self.face.linear) @ self.direction)
        return point if abs(slope) < _FLATTER * abs(self.slope) else None

    def explore(self) -> EvaluatedPoint | None:
        """The lowest point found along a direction that comes with no length."""
        edge = self.unless_higher(self.first_edge) if self.first_edge < np.inf else None
        best = edge or self.start
        t = self.first_edge if edge else _FIRST_PROBE
        for _ in range(_MAX_PROBES):
            t /= _SHRINK
            point = self.at(t)
            if self._is_lower(best, point):
                break
            if self._is_lower(point, best):
                best = point
        return None if best is self.start else best
