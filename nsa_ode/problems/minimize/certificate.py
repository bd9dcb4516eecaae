"""The verdict on a search: what it must have shown for its result to be called solved.

Along a direction in which f follows its quadratic model, the model is believed. Along any other, f is walked
outward until it rises. If it falls first, the point was no minimum. If it does neither, it must be truly constant.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array, norm, squared
from nsa_ode.problems.losses import Loss, Minimum, QuadraticModel, no_minimiser
from nsa_ode.problems.minimize.hessian_solvers import EigenSolver
from nsa_ode.problems.minimize.lbfgs import lbfgs
from nsa_ode.problems.minimize.line_search import EvaluatedPoint, SearchPath
from nsa_ode.problems.minimize.newton import PRINTED_RTOL, NewtonResult, NewtonStep
from nsa_ode.problems.user_code import or_nan

_ENOUGH = 1e-8  # the share of f⋆ that may be left open
_COARSE_MARGIN = 1e3  # or this many roundings, for a function that works in float32
_SAMPLING_MARGIN = 3  # noise is estimated from only a few samples

UNBOUNDED = no_minimiser("f falls without bound")
KEEPS_FALLING = no_minimiser("f keeps falling as x goes to infinity")

_AT_REST = 1e-10  # a step under this share of every entry of x is rounding
_MOVING = 1e-6  # the entries that a direction changes by more than this share are the ones that it is about
_CLEAR_RISE = 1e3  # in units of the noise of f
_LOOKS_BACK = 4.0 ** np.arange(16)  # multiples of the last step, up to a billion, at which a rise is looked for
_LOOKS_AHEAD = (1.0, 4.0, 16.0, 64.0)  # multiples of that distance, at none of which f may rise
_PAST_THE_END = 8.0  # Newton's steps that it takes to pass the point where max(u, 0)ᵖ reaches zero, for p up to 8

MAX_RESTARTS = 8  # each from a lower point that was found beside the end of the last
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


def is_accurate(loss: Loss, value: float, decrease: float, error: float, *, is_converged: bool) -> bool:
    """Whether the error is small beside f⋆, or beside the fall from x0 if rounding alone is to blame for it."""
    size = abs(value) + (decrease if is_converged else 0.0)
    return error <= max(_ENOUGH, _COARSE_MARGIN * loss.precision) * size


def solved(
    end: EvaluatedPoint, local: QuadraticModel, decrease: float, error: float, *, slope: Array | None = None
) -> Minimum:
    """The minimum at a point that `is_accurate`. A value that cannot be told from zero is given as zero."""
    rounding = _SAMPLING_MARGIN * local.value_noise
    found = Minimum(
        x=end.x, value=end.value, origin="solved", error=error, rounding=rounding, slope=slope, scales=local.scales
    )
    error_bound = error + rounding
    if abs(end.value) <= _SAMPLING_MARGIN * error_bound <= PRINTED_RTOL * decrease:
        return replace(found, value=0.0, error=max(error, abs(end.value) - rounding))
    if error_bound <= PRINTED_RTOL * abs(end.value):
        return found
    return replace(found, notes=(f"Rounding leaves f⋆ uncertain by {error_bound:.0e}, which is counted in the floor.",))


def not_found(value: float, error: float) -> Minimum:
    reason = f"could not rule out a value lower by {error:.0e}" if error < abs(value) else "did not converge"
    return Minimum(
        warning=f"No minimiser was found: the search reached {value:.7g} but {reason}, so x⋆, f⋆ and the energy are "
        "unknown. Pass x_star= if you know it, and any nonsmooth term as penalty=. On data, standardize=True "
        "(--standardize) or an l2 term helps.",
        reached=value,
    )


def on_plateau(value: float) -> Minimum:
    return Minimum(
        warning=f"No minimiser was found: the search ended on a plateau at {value:.7g}, where rounding hides the slope "
        "of f, so x⋆, f⋆ and the energy are unknown. Start nearer to a minimiser, or pass x_star=.",
        reached=value,
    )


def is_asymptote(last_step: NewtonStep, x0: Array) -> bool:
    """Whether f rises behind the last point and never ahead, along the last step or a direction that went flat."""
    model = last_step.model
    x, free = model.local.x, model.face.free
    size = (abs(x) + abs(x0))[free]
    if np.any(abs(last_step.solution.move) > _AT_REST * size):
        for move in (
            last_step.solution.move,
            -last_step.solution.move,
        ):  # a step that is made of noise may point either way
            if _is_one_sided(last_step, move) and _has_slope(last_step, move, size, _PAST_THE_END):
                return True
    travelled = last_step.solver.null_component((x - x0)[free], model.scales, with_weak=True)
    if travelled is None or not np.any(abs(travelled) > _MOVING * size):
        return False
    return _is_one_sided(last_step, travelled, furthest=1.0) and _has_slope(last_step, travelled, size, 0.0)


def _is_one_sided(last_step: NewtonStep, direction: Array, furthest: float = np.inf) -> bool:
    ahead, behind = last_step.line(direction), last_step.line(-direction)
    level = last_step.point.value + _CLEAR_RISE * last_step.value_noise
    for t in _LOOKS_BACK[furthest >= _LOOKS_BACK]:
        if ahead.at(t).value > level or t * _LOOKS_AHEAD[-1] > ahead.first_edge:
            return False
        if behind.at(t).value > level:
            return _never_rises(ahead, t, level)
    return False


def _never_rises(line: SearchPath, t: float, level: float) -> bool:
    return all(line.at(t * look).value <= level for look in _LOOKS_AHEAD)


def _has_slope(last_step: NewtonStep, direction: Array, size: Array, t: float) -> bool:
    """A function that turns exactly flat, as a squared hinge does, has its minimisers there."""
    face = last_step.model.face
    slopes = face.restrict(last_step.loss.grad(last_step.line(direction).at(t).x) + face.linear)
    return bool(slopes[abs(direction) > _MOVING * size].any())


def keeps_falling(loss: Loss, result: NewtonResult, x0: Array) -> bool:
    """Whether a search that did not converge was heading for infinity."""
    x, value = result.end
    return result.decrease > 0 and all(loss.precise_value(x + look * (x - x0)) <= value for look in _LOOKS_AHEAD)


class Neighbourhood(NamedTuple):
    lower: Array | None = None  # a point at which f is clearly lower
    is_plateau: bool = False  # f does not rise, and only rounding hides its slope
    is_isolated: bool = True  # no other minimiser was seen


def examine_neighbourhood(result: NewtonResult, x0: Array) -> Neighbourhood:
    """What f does around the end of a certified descent."""
    assert result.last_step is not None
    loss, solver = result.last_step.loss, result.last_step.solver
    if loss.modulus():
        return Neighbourhood()
    if loss.convex:
        return Neighbourhood(is_isolated=not (isinstance(solver, EigenSolver) and solver.flat.size))
    return _NeighbourhoodSearch(result, x0).run()


class _NeighbourhoodSearch:
    def __init__(self, result: NewtonResult, x0: Array) -> None:
        assert result.last_step is not None
        self.newton, self.loss, self.centre = result.last_step, result.last_step.loss, result.last_step.point
        self.size = float(norm(self.centre.x) + norm(x0)) or 1.0
        self.least_margin = _NOISE_MARGIN * (self.newton.value_noise + result.error_bound)
        self.rng = np.random.default_rng(0)

    def run(self) -> Neighbourhood:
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
                return Neighbourhood(lower=point.x)
            else:
                is_isolated &= not (self._is_level_at(line, t / 4) and self._is_level_at(line, t / 8))
                restarts.append(line.reached(max(_RESTART_DISTANCE * t, nearby)))

        # f may rise along every line and yet fall along a curve, as (y − x²)(y − 2x²) does from 0.
        for start in restarts[-_RESTARTS:] if self._may_restart() else []:
            if not np.isfinite(start.value):
                continue
            x = lbfgs(self.loss, start.x)
            end = EvaluatedPoint(x, self.loss.precise_value(x))
            if self._is_lower(end):
                return Neighbourhood(lower=x)
            is_isolated &= not self._is_another_minimiser(end, start)
        return Neighbourhood(is_plateau=is_plateau, is_isolated=is_isolated)

    def _may_restart(self) -> bool:
        """Only with no penalty, and with several variables but few enough for a descent to be cheap."""
        face = self.newton.model.face
        is_free = face.free.size == self.centre.x.size and np.isinf([face.lower, face.upper]).all()
        return bool(is_free and face.free.size > 1 and isinstance(self.newton.solver, EigenSolver))

    def _doubtful_lines(self) -> Iterator[SearchPath]:
        """Both ways along each direction that the model does not explain, and along random combinations of them."""
        directions = [direction / norm(direction) for direction in self._doubtful_directions()]
        if len(directions) > 1:
            combinations = self.rng.standard_normal((_DIRECTIONS, len(directions))) @ np.array(directions)
            directions = [*directions[:_DIRECTIONS], *(combinations / norm(combinations.T)[:, None])]
        for direction in directions:
            yield self.newton.line(direction)
            yield self.newton.line(-direction)

    def _doubtful_directions(self) -> list[Array]:
        solver, scales = self.newton.solver, self.newton.model.scales
        if isinstance(solver, EigenSolver):
            return [*solver.flat.T, *(column for column in solver.basis.T if not self._follows_model(column))]
        # With no eigenvectors to be had, a random flat direction and the softest variables stand in.
        flat = solver.null_component(self.rng.standard_normal(scales.size) / scales, scales)
        directions = [] if flat is None else [flat]
        for i in np.argsort(self.newton.model.local.root_curvatures[self.newton.model.face.free])[:_DIRECTIONS]:
            axis = np.eye(1, scales.size, i)[0]
            own = float(axis @ self.newton.model.hvp(axis))
            if not (own > 0 and self._follows_model(axis / own**0.5)):
                directions.append(axis)
        return directions

    def _follows_model(self, direction: Array) -> bool:
        """Whether f rises by t²/2 both ways, as it should along a direction d with dᵀHd = 1."""
        shortest = _SHORTEST * min(self.size, 1.0) / float(norm(direction))
        t = max((2 * _MODEL_RISE * self.least_margin) ** 0.5, shortest)
        line, back = self.newton.line(direction), self.newton.line(-direction)
        rises = np.array([each.reached(t).value - self.centre.value - t * each.slope for each in (line, back)])
        return bool(np.all(abs(rises / (t**2 / 2) - 1) < _MODEL_TOLERANCE))

    def _walk(self, line: SearchPath) -> tuple[float, EvaluatedPoint | None]:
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
                return t, EvaluatedPoint(point.x, np.inf)
            t *= 2
        return t, None

    def _margin(self, x: Array) -> float:
        """The least change of f that counts at x. Terms that cancel along a valley grow with the distance."""
        terms = float(squared(self.newton.model.local.root_curvatures * (x - self.centre.x)))
        return self.least_margin + _NOISE_MARGIN * self.loss.precision * terms

    def _is_lower(self, point: EvaluatedPoint) -> bool:
        fall = self.centre.value - point.value - self._margin(point.x)
        if not fall > 0:
            return False
        return point.value == -np.inf or fall > _NOISE_MARGIN * self.loss.quadratic_model(point.x).value_noise

    def _slope(self, line: SearchPath, x: Array) -> float:
        """The size of f's slope along the line, or NaN if it is 0 by underflow, as that of exp(−x²) is at 30."""
        gradient = self.loss.grad_if_defined(x)
        if not gradient[abs(line.direction) > _NEGLIGIBLE].any():
            gradient = or_nan(np.errstate(under="raise", over="raise")(self.loss.grad), x, x.shape)
        return abs(float((gradient + line.face.linear) @ line.direction))

    def _is_constant(self, line: SearchPath, t: float) -> bool:
        """Whether the slope at t is no more than the rounding of the gradient and of the point."""
        local, weights = self.loss.quadratic_model(line.reached(t).x), abs(line.direction)
        roots = self.newton.model.local.root_curvatures
        from_position = self.loss.precision * (roots @ weights) * (roots @ (abs(local.x) + t * weights))
        return bool(self._slope(line, local.x) <= _NOISE_MARGIN * (weights @ local.total_noise + from_position))

    def _is_level_at(self, line: SearchPath, t: float) -> bool:
        """Whether f is still constant just before it rises, as max(|x| − 1, 0)² is and x⁸ + 1 is not."""
        if t < _SLOPE_DISTANCES[1] * self.size:
            return False
        return self._slope(line, line.reached(t).x) * t <= _NEGLIGIBLE**2 * self.least_margin

    def _is_another_minimiser(self, end: EvaluatedPoint, start: EvaluatedPoint) -> bool:
        """Whether a descent came back to the same level with higher ground between, as in a curved valley."""
        level = self.centre.value + max(_NEGLIGIBLE * (start.value - self.centre.value), self._margin(end.x))
        return end.value <= level < self.loss.precise_value((end.x + self.centre.x) / 2)
