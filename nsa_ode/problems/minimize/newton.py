"""Newton's method on the faces of a region, carried on until rounding ends it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discretizations.core.arrays import EPS, Array, norm, squared
from nsa_ode.problems.losses import Loss, QuadraticModel
from nsa_ode.problems.minimize.faces import Face, PolyhedralPenalty, ReducedModel
from nsa_ode.problems.minimize.hessian_solvers import (
    TIGHTEST,
    EigenSolver,
    HessianSolver,
    NewtonSolution,
    SolverSelector,
)
from nsa_ode.problems.minimize.line_search import EvaluatedPoint, SearchPath

_SETTLED = 100  # a decrement within this many times the noise shows no gain that a value could confirm
VANISHED = 1e-180  # nor does a decrement on its way to underflow, as that of exp(x) is

PRINTED_RTOL = 1e-11  # results print ten digits of f⋆, so a larger error is stated
_LEAST_FALL = 1e-150  # from an x0 of zero: under any choice of units, and far above underflow

MAX_STEPS = 200  # a convex problem takes about ten, and one that escapes to infinity some dozens
_PROGRESS = 0.25  # once settled, steps go on while each cuts the decrement to this share. x⁴ gives 0.2, exp(x) 0.37
_MAX_POLISHES = 30  # steps after it has settled, in which a flat minimum gains twenty digits of f
_LONGEST = 8.0  # times Newton's step: enough for a flat minimum, and too little to reach underflow
_HIDDEN_RISE = 1e-9  # the share of f's whole fall that a cancellation inside f may amount to
_UNSEEN_NOISE = 1e-20  # a stall with a decrement under this share of the fall is rounding that no probe happened to see
_RUNAWAY = 1e40  # times the size of x0: further than any choice of units puts a minimiser
_LOOSEST = 0.1  # the tolerance of an iterative solve far from the minimum
_MAX_UNFINISHED = 4  # iterative solves that may run out of products before the search gives up
_CLEAR_OF_ZERO = 1e3  # a value this many times its error is not zero
_MEAGRE = 1e-3  # a step that gains less than this share of its decrement shows that the model is wrong
_MAX_MEAGRE = 12  # such steps in a row, after which the search gives up


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """Newton's step from one point, on the face where it is to be taken."""

    loss: Loss
    model: ReducedModel
    solver: HessianSolver
    solution: NewtonSolution
    leaves_kink: bool = False

    @property
    def point(self) -> EvaluatedPoint:
        local = self.model.local
        return EvaluatedPoint(local.x, local.value + float(self.model.face.linear @ local.x))

    @property
    def move(self) -> Array:
        return self.model.face.lift(self.solution.move)

    @property
    def value_noise(self) -> float:
        """With that of the penalty, and the change of value that comes from rounding a trial point."""
        local, face = self.model.local, self.model.face
        sensitivity = abs(face.linear) @ abs(local.x) + abs(self.model.grad) @ abs(local.x[face.free])
        return local.value_noise + EPS * float(sensitivity) + self.rounding_decrement()

    def rounding_decrement(self, x0: Array | float = 0.0) -> float:
        """The decrement of a point that is x⋆ but for its own rounding, and for that of x0."""
        local = self.model.local
        return float(squared(EPS * local.root_curvatures * (abs(local.x) + np.abs(x0))))

    def is_converged(self, x0: Array) -> bool:
        """Whether the gain that is left is of the size of rounding."""
        return (
            self.solution.decrement
            <= _SETTLED * (self.value_noise + self.rounding_decrement(x0) + self.solution.noise) + VANISHED
        )

    @property
    def shows_no_bound(self) -> bool:
        """Whether f is a quadratic that falls along a direction with neither curvature nor an edge."""
        if self.solution.null_direction is None or not self.loss.quadratic or not isinstance(self.solver, EigenSolver):
            return False
        return self.line(self.solution.null_direction).first_edge == np.inf

    @cached_property
    def newton_line(self) -> SearchPath:
        return self.line(self.solution.move)

    def line(self, direction: Array) -> SearchPath:
        """Along a direction in the free variables."""
        local, face = self.model.local, self.model.face
        return SearchPath(
            loss=self.loss,
            face=face,
            start=self.point,
            gradient=local.grad + face.linear,
            direction=face.lift(direction),
            noise=self.value_noise,
            gradient_noise=local.total_noise,
        )


def newton_step(
    selector: SolverSelector, polyhedral: PolyhedralPenalty, local: QuadraticModel, tolerance: float
) -> NewtonStep:
    """The step on the present face or, if that would end off the minimum, on a face with more free variables."""

    def on(face: Face, leaves_kink: bool) -> NewtonStep:
        model = ReducedModel(local, face)
        return NewtonStep(selector.loss, model, *selector.solve(model, tolerance), leaves_kink)

    newton = on(polyhedral.face(local), leaves_kink=False)
    if (
        not polyhedral.has_kink_at(local.x)
        or newton.solution.null_direction is not None
        or newton.newton_line.first_edge < 1
    ):
        return newton
    leaving = polyhedral.leaving(local, newton.model.face, local.grad + local.hvp(newton.move))
    while leaving.any():
        wider = on(polyhedral.face(local, leaving), leaves_kink=True)
        direction = (
            wider.move
            if wider.solution.null_direction is None
            else wider.model.face.lift(wider.solution.null_direction)
        )
        comes_back = (leaving != 0) & (leaving * direction <= 0)
        if not comes_back.any():
            return wider
        leaving = np.where(comes_back, 0.0, leaving)
    return newton


def has_diverged(x: Array, x0: Array) -> bool:
    return not abs(x).max() < _RUNAWAY * (1 + abs(x0).max())


@dataclass(frozen=True, eq=False)
class NewtonResult:
    """Where Newton's method ended."""

    end: EvaluatedPoint
    decrease: float  # from the first value to the last
    last_step: NewtonStep | None = None  # None if it was cut short
    error: float = np.inf  # how much lower the minimum may be
    is_converged: bool = False  # it was rounding that ended it
    is_unbounded: bool = False

    @property
    def stated_error(self) -> float:
        """A doubt that reaches no digit of f⋆, or of an f⋆ of zero, would raise the floor for nothing."""
        size = abs(self.end.value)
        return self.error_bound if _CLEAR_OF_ZERO * self.error < size < self.error_bound / PRINTED_RTOL else self.error

    @property
    def error_bound(self) -> float:
        """The error, with what may lie along directions that only measurements have shown to be flat."""
        if self.last_step is None or not self.last_step.model.local.is_sampled:
            return self.error
        local = self.last_step.model.local
        return self.error + self.last_step.solution.flat_slope * float(norm(local.root_curvatures * local.x))


def projected_newton(
    loss: Loss,
    polyhedral: PolyhedralPenalty,
    start: Array,
    x0: Array,
    *,
    steps: int = MAX_STEPS,
    stop: Callable[[Array], bool] | None = None,
) -> NewtonResult:
    """Minimise from `start`. The problem's own x0 says how fine a change of x can matter."""
    selector, point = SolverSelector(loss), EvaluatedPoint(start, loss.precise_value(start) + polyhedral.value(start))
    first = max(point.value, loss.precise_value(x0) + polyhedral.value(x0))
    tolerance = TIGHTEST if loss.quadratic else _LOOSEST
    last_decrement, polishes, meagre_steps = np.inf, 0, 0
    for _ in range(steps):
        if point.value == -np.inf or has_diverged(point.x, x0):
            return NewtonResult(point, first - point.value, is_unbounded=True)
        if selector.unfinished > _MAX_UNFINISHED or meagre_steps > _MAX_MEAGRE or (stop and stop(point.x)):
            break
        local = loss.quadratic_model(point.x)
        if not np.isfinite(local.grad).all():
            break
        newton = newton_step(selector, polyhedral, local, tolerance)
        decrease = total_decrease(x0, first - newton.point.value, local)
        if newton.shows_no_bound:
            return NewtonResult(point, decrease, is_unbounded=True)

        decrement, size, is_converged = (
            newton.solution.decrement,
            abs(newton.point.value) + decrease,
            newton.is_converged(x0),
        )
        better = _clearly_lower(newton, size, is_converged=is_converged)
        if better is None and is_converged and polishes < _MAX_POLISHES:
            better, polishes = _polished(newton, x0, last_decrement), polishes + 1
        better = better or _off_the_saddle(newton)
        if better is None:
            end = (newton.newton_line.unless_higher(1.0) if is_converged else None) or newton.point
            return NewtonResult(
                end, decrease, newton, _error(newton, x0), is_converged or decrement <= _UNSEEN_NOISE * decrease
            )

        is_whole_step_due = not is_converged and newton.newton_line.first_edge > 1
        is_meagre = is_whole_step_due and point.value - better.value < _MEAGRE * decrement
        point, last_decrement, meagre_steps = better, decrement, meagre_steps + 1 if is_meagre else 0
        if is_converged:
            tolerance = TIGHTEST
        elif not loss.quadratic:
            tolerance = float(np.clip(np.sqrt(decrement / (size or 1)), TIGHTEST, _LOOSEST))
    return NewtonResult(point, first - point.value)


def _clearly_lower(newton: NewtonStep, size: float, *, is_converged: bool) -> EvaluatedPoint | None:
    """Along Newton's step, or along a slope that has no curvature. `size` is that of f and of its fall so far."""
    line, null_direction = newton.newton_line, newton.solution.null_direction
    lower = None if is_converged else line.search(_LONGEST) or line.by_slopes(_HIDDEN_RISE * size)
    return lower if null_direction is None else _lowest(lower, newton.line(null_direction).explore())


def _polished(newton: NewtonStep, x0: Array, last_decrement: float) -> EvaluatedPoint | None:
    """A step whose gain no value can show, if it is still worth taking."""
    line, step = newton.newton_line, newton.solution
    is_gaining = newton.rounding_decrement(x0) + VANISHED < step.decrement < _PROGRESS * last_decrement
    if is_gaining or newton.leaves_kink or line.first_edge < 1 or not step.is_complete:
        return line.unless_higher(min(line.first_edge, 1.0))
    return None


def _off_the_saddle(newton: NewtonStep) -> EvaluatedPoint | None:
    concave = newton.solution.concave
    return None if concave is None else _lowest(newton.line(concave).explore(), newton.line(-concave).explore())


def _lowest(*points: EvaluatedPoint | None) -> EvaluatedPoint | None:
    return min(filter(None, points), key=lambda point: point.value, default=None)


def _error(newton: NewtonStep, x0: Array) -> float:
    """The whole decrement and not half of it, which also bounds the gap at a flat minimum such as that of x⁸."""
    step = newton.solution
    error = step.decrement + step.deferred + step.noise + newton.rounding_decrement()
    if step.null_direction is not None and isinstance(
        newton.solver, EigenSolver
    ):  # a clear slope that could not be followed
        return error + step.flat_slope**2 / newton.model.local.resolution
    if step.null_direction is not None or not step.is_complete:
        slope = max(step.flat_slope, 0.0 if step.is_complete else float(norm(newton.model.grad / newton.model.scales)))
        error += slope * distance_bound(newton.model.local, x0)
    return error


def distance_bound(local: QuadraticModel, x0: Array) -> float:
    """How far, in scaled variables, a slope is taken to run on where no curvature ends it."""
    return float(norm(local.scales * (abs(local.x) + abs(local.x - x0)))) or 1.0


def total_decrease(x0: Array, decrease: float, local: QuadraticModel) -> float:
    """The `drop` of f from x0, which is counted as if x0 were at least eight digits off: it may be x⋆ itself."""
    return max(decrease, EPS * float(squared(local.root_curvatures * x0)), _LEAST_FALL)
