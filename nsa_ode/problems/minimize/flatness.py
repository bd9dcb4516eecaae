"""Telling a minimum from a plateau, an inflection or a degenerate saddle, where the second-order test is silent.

Along a direction in which f follows its quadratic model, the model is believed. Along any other, f is walked
outward until it rises. If it falls first, the point was no minimum. If it does neither, it must be truly constant.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array, norm, squared
from nsa_ode.problems.minimize.factored import Factored
from nsa_ode.problems.minimize.line import Line, Point
from nsa_ode.problems.minimize.newton import Descent
from nsa_ode.problems.minimize.quasi_newton import approach
from nsa_ode.problems.user_code import or_nan

MAX_DESCENTS = 8  # each from a lower point that was found beside the end of the last
_NOISE_MARGIN = 100  # a value or a slope counts from this many times its rounding
_MODEL_RISE = 100  # in margins: the rise at which f is compared with its model
_MODEL_TOLERANCE = 0.1  # relative to that rise
_SHORTEST, _LONGEST = 2.0**-30, 2.0**10  # a walk's range, relative to the size of x and to 1, whichever is wider
_DIRECTIONS = 6  # the most that are walked one by one, and the number of their random combinations
_RESTARTS = 4  # of those walks, so many are followed by a descent
_RESTART_DISTANCE = 16  # times the distance at which f first rose
_LEAST_RESTART = 0.01  # relative to the size of x, or to 1: far enough for a term of fourth order to show
_SLOPE_DISTANCES = (1e-6, 1e-3, 1.0)  # relative to the size of x: where a constant f must show no slope
_NEGLIGIBLE = 1e-6  # of a rise. At a quarter of the distance, a power under the 20th keeps more than its square


class Surroundings(NamedTuple):
    lower: Array | None = None  # a point at which f is clearly lower
    is_plateau: bool = False  # f does not rise, and only rounding hides its slope
    is_isolated: bool = True  # no other minimiser was seen


def surroundings(descent: Descent, x0: Array) -> Surroundings:
    """What f does around the end of a certified descent."""
    assert descent.last is not None
    loss, curvature = descent.last.loss, descent.last.curvature
    if loss.modulus():
        return Surroundings()
    if loss.convex:
        return Surroundings(is_isolated=not (isinstance(curvature, Factored) and curvature.flat.size))
    return _Probe(descent, x0).surroundings()


class _Probe:
    def __init__(self, descent: Descent, x0: Array) -> None:
        assert descent.last is not None
        self.plan, self.loss, self.centre = descent.last, descent.last.loss, descent.last.point
        self.size = float(norm(self.centre.x) + norm(x0)) or 1.0
        self.least_margin = _NOISE_MARGIN * (self.plan.value_noise + descent.doubt)
        self.rng = np.random.default_rng(0)

    def surroundings(self) -> Surroundings:
        is_plateau, is_isolated, restarts = False, True, []
        nearby = _LEAST_RESTART * min(self.size, 1.0)
        for line in self._doubtful_lines():
            t, point = self._walk(line)
            if point is None:
                distances = self.size * np.array(_SLOPE_DISTANCES)
                is_plateau |= not any(self._is_constant(line, distance) for distance in distances)
                is_isolated = False
                restarts.append(line.reached(nearby))
            elif point.value < self.centre.value - self._margin(point.x):
                return Surroundings(lower=point.x)
            else:
                is_isolated &= not (self._is_level_at(line, t / 4) and self._is_level_at(line, t / 8))
                restarts.append(line.reached(max(_RESTART_DISTANCE * t, nearby)))

        # f may rise along every line and yet fall along a curve, as (y − x²)(y − 2x²) does from 0.
        for start in restarts[-_RESTARTS:] if self._may_restart() else []:
            if not np.isfinite(start.value):
                continue
            x = approach(self.loss, start.x)
            end = Point(x, self.loss.level(x))
            if self._is_lower(end):
                return Surroundings(lower=x)
            is_isolated &= not self._is_another_minimiser(end, start)
        return Surroundings(is_plateau=is_plateau, is_isolated=is_isolated)

    def _may_restart(self) -> bool:
        """Only with no penalty, and with several variables but few enough for a descent to be cheap."""
        face = self.plan.model.face
        is_free = face.free.size == self.centre.x.size and np.isinf([face.lower, face.upper]).all()
        return bool(is_free and face.free.size > 1 and isinstance(self.plan.curvature, Factored))

    def _doubtful_lines(self) -> Iterator[Line]:
        """Both ways along each direction that the model does not explain, and along random combinations of them."""
        directions = [direction / norm(direction) for direction in self._doubtful_directions()]
        if len(directions) > 1:
            combinations = self.rng.standard_normal((_DIRECTIONS, len(directions))) @ np.array(directions)
            directions = [*directions[:_DIRECTIONS], *(combinations / norm(combinations.T)[:, None])]
        for direction in directions:
            yield self.plan.line(direction)
            yield self.plan.line(-direction)

    def _doubtful_directions(self) -> list[Array]:
        curvature, scales = self.plan.curvature, self.plan.model.scales
        if isinstance(curvature, Factored):
            return [*curvature.flat.T, *(column for column in curvature.basis.T if not self._follows_model(column))]
        # With no eigenvectors to be had, a random flat direction and the softest variables stand in.
        flat = curvature.flat_part(self.rng.standard_normal(scales.size) / scales, scales)
        directions = [] if flat is None else [flat]
        for i in np.argsort(self.plan.model.here.roots[self.plan.model.face.free])[:_DIRECTIONS]:
            axis = np.eye(1, scales.size, i)[0]
            own = float(axis @ self.plan.model.hvp(axis))
            if not (own > 0 and self._follows_model(axis / own**0.5)):
                directions.append(axis)
        return directions

    def _follows_model(self, direction: Array) -> bool:
        """Whether f rises by t²/2 both ways, as it should along a direction d with dᵀHd = 1."""
        shortest = _SHORTEST * min(self.size, 1.0) / float(norm(direction))
        t = max((2 * _MODEL_RISE * self.least_margin) ** 0.5, shortest)
        line, back = self.plan.line(direction), self.plan.line(-direction)
        rises = np.array([each.reached(t).value - self.centre.value - t * each.slope for each in (line, back)])
        return bool(np.all(abs(rises / (t**2 / 2) - 1) < _MODEL_TOLERANCE))

    def _walk(self, line: Line) -> tuple[float, Point | None]:
        """Double the distance until f has clearly changed, or an edge is met. None if neither happens."""
        t = _SHORTEST * min(self.size, 1.0)
        while t <= _LONGEST * max(self.size, 1.0):
            point = line.reached(t)
            if self._is_lower(point):
                while (further := line.reached(t := 2 * t)).value < point.value and t <= self.size:
                    point = further
                return t, point
            if point.value > self.centre.value + self._margin(point.x):
                return t, point
            if t >= line.first_edge:
                return t, Point(point.x, np.inf)
            t *= 2
        return t, None

    def _margin(self, x: Array) -> float:
        """The least change of f that counts at x. Terms that cancel along a valley grow with the distance."""
        terms = float(squared(self.plan.model.here.roots * (x - self.centre.x)))
        return self.least_margin + _NOISE_MARGIN * self.loss.precision * terms

    def _is_lower(self, point: Point) -> bool:
        fall = self.centre.value - point.value - self._margin(point.x)
        if not fall > 0:
            return False
        return point.value == -np.inf or fall > _NOISE_MARGIN * self.loss.expand(point.x).value_noise

    def _slope(self, line: Line, x: Array) -> float:
        """The size of f's slope along the line, or NaN if it is 0 by underflow, as that of exp(−x²) is at 30."""
        gradient = self.loss.grad_if_defined(x)
        if not gradient[abs(line.direction) > _NEGLIGIBLE].any():
            gradient = or_nan(np.errstate(under="raise", over="raise")(self.loss.grad), x, x.shape)
        return abs(float((gradient + line.face.linear) @ line.direction))

    def _is_constant(self, line: Line, t: float) -> bool:
        """Whether the slope at t is no more than the rounding of the gradient and of the point."""
        here, weights = self.loss.expand(line.reached(t).x), abs(line.direction)
        roots = self.plan.model.here.roots
        from_position = self.loss.precision * (roots @ weights) * (roots @ (abs(here.x) + t * weights))
        return bool(self._slope(line, here.x) <= _NOISE_MARGIN * (weights @ here.total_noise + from_position))

    def _is_level_at(self, line: Line, t: float) -> bool:
        """Whether f is still constant just before it rises, as max(|x| − 1, 0)² is and x⁸ + 1 is not."""
        if t < _SLOPE_DISTANCES[1] * self.size:
            return False
        return self._slope(line, line.reached(t).x) * t <= _NEGLIGIBLE**2 * self.least_margin

    def _is_another_minimiser(self, end: Point, start: Point) -> bool:
        """Whether a descent came back to the same level with higher ground between, as in a curved valley."""
        level = self.centre.value + max(_NEGLIGIBLE * (start.value - self.centre.value), self._margin(end.x))
        return end.value <= level < self.loss.level((end.x + self.centre.x) / 2)
