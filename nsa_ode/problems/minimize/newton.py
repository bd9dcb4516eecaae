"""Newton's method on the faces of a region, carried on until rounding ends it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from discretizations.core.arrays import Array, norm
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss
from nsa_ode.problems.minimize.certificate import SHOWN, fall_from
from nsa_ode.problems.minimize.faces import Region
from nsa_ode.problems.minimize.factored import Factored
from nsa_ode.problems.minimize.line import Point
from nsa_ode.problems.minimize.plan import TIGHTEST, VANISHED, Plan, Solver, plan_step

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


def has_run_away(x: Array, x0: Array) -> bool:
    return not abs(x).max() < _RUNAWAY * (1 + abs(x0).max())


@dataclass(frozen=True, eq=False)
class Descent:
    """Where Newton's method ended."""

    end: Point
    drop: float  # from the first value to the last
    last: Plan | None = None  # None if it was cut short
    error: float = np.inf  # how much lower the minimum may be
    is_settled: bool = False  # it was rounding that ended it
    is_unbounded: bool = False

    @property
    def stated_error(self) -> float:
        """A doubt that reaches no digit of f⋆, or of an f⋆ of zero, would raise the floor for nothing."""
        size = abs(self.end.value)
        return self.doubt if _CLEAR_OF_ZERO * self.error < size < self.doubt / SHOWN else self.error

    @property
    def doubt(self) -> float:
        """The error, with what may lie along directions that only measurements have shown to be flat."""
        if self.last is None or not self.last.model.here.is_measured:
            return self.error
        here = self.last.model.here
        return self.error + self.last.step.flat_slope * float(norm(here.roots * here.x))


def descend(
    loss: Loss,
    region: Region,
    start: Array,
    x0: Array,
    *,
    steps: int = MAX_STEPS,
    stop: Callable[[Array], bool] | None = None,
) -> Descent:
    """Minimise from `start`. The problem's own x0 says how fine a change of x can matter."""
    solver, point = Solver(loss), Point(start, loss.level(start) + region.penalty(start))
    first = max(point.value, loss.level(x0) + region.penalty(x0))
    tolerance = TIGHTEST if loss.quadratic else _LOOSEST
    last_decrement, polishes, meagre_steps = np.inf, 0, 0
    for _ in range(steps):
        if point.value == -np.inf or has_run_away(point.x, x0):
            return Descent(point, first - point.value, is_unbounded=True)
        if solver.unfinished > _MAX_UNFINISHED or meagre_steps > _MAX_MEAGRE or (stop and stop(point.x)):
            break
        here = loss.expand(point.x)
        if not np.isfinite(here.grad).all():
            break
        plan = plan_step(solver, region, here, tolerance)
        drop = fall_from(x0, first - plan.point.value, here)
        if plan.shows_no_bound:
            return Descent(point, drop, is_unbounded=True)

        decrement, size, is_settled = plan.step.decrement, abs(plan.point.value) + drop, plan.is_settled(x0)
        better = _clearly_lower(plan, size, is_settled=is_settled)
        if better is None and is_settled and polishes < _MAX_POLISHES:
            better, polishes = _polished(plan, x0, last_decrement), polishes + 1
        better = better or _off_the_saddle(plan)
        if better is None:
            end = (plan.newton_line.unless_higher(1.0) if is_settled else None) or plan.point
            return Descent(end, drop, plan, _error(plan, x0), is_settled or decrement <= _UNSEEN_NOISE * drop)

        is_whole_step_due = not is_settled and plan.newton_line.first_edge > 1
        is_meagre = is_whole_step_due and point.value - better.value < _MEAGRE * decrement
        point, last_decrement, meagre_steps = better, decrement, meagre_steps + 1 if is_meagre else 0
        if is_settled:
            tolerance = TIGHTEST
        elif not loss.quadratic:
            tolerance = float(np.clip(np.sqrt(decrement / (size or 1)), TIGHTEST, _LOOSEST))
    return Descent(point, first - point.value)


def _clearly_lower(plan: Plan, size: float, *, is_settled: bool) -> Point | None:
    """Along Newton's step, or along a slope that has no curvature. `size` is that of f and of its fall so far."""
    line, stray = plan.newton_line, plan.step.stray
    lower = None if is_settled else line.search(_LONGEST) or line.by_slopes(_HIDDEN_RISE * size)
    return lower if stray is None else _lowest(lower, plan.line(stray).explore())


def _polished(plan: Plan, x0: Array, last_decrement: float) -> Point | None:
    """A step whose gain no value can show, if it is still worth taking."""
    line, step = plan.newton_line, plan.step
    is_gaining = plan.blur(x0) + VANISHED < step.decrement < _PROGRESS * last_decrement
    if is_gaining or plan.leaves_kink or line.first_edge < 1 or not step.is_complete:
        return line.unless_higher(min(line.first_edge, 1.0))
    return None


def _off_the_saddle(plan: Plan) -> Point | None:
    concave = plan.step.concave
    return None if concave is None else _lowest(plan.line(concave).explore(), plan.line(-concave).explore())


def _lowest(*points: Point | None) -> Point | None:
    return min(filter(None, points), key=lambda point: point.value, default=None)


def _error(plan: Plan, x0: Array) -> float:
    """The whole decrement and not half of it, which also bounds the gap at a flat minimum such as that of x⁸."""
    step = plan.step
    error = step.decrement + step.deferred + step.noise + plan.blur()
    if step.stray is not None and isinstance(plan.curvature, Factored):  # a clear slope that could not be followed
        return error + step.flat_slope**2 / plan.model.here.resolution
    if step.stray is not None or not step.is_complete:
        slope = max(step.flat_slope, 0.0 if step.is_complete else float(norm(plan.model.grad / plan.model.scales)))
        error += slope * reach(plan.model.here, x0)
    return error


def reach(here: Expansion, x0: Array) -> float:
    """How far, in scaled variables, a slope is taken to run on where no curvature ends it."""
    return float(norm(here.scales * (abs(here.x) + abs(here.x - x0)))) or 1.0
