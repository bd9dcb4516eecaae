"""One step of Newton's method: on which face it is taken, and how the Hessian is solved with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discretizations.core.arrays import EPS, Array, squared
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss
from nsa_ode.problems.matrices import DENSE_HESSIAN, MAX_SPECTRUM
from nsa_ode.problems.minimize.faces import Face, Model, Region
from nsa_ode.problems.minimize.factored import Factored
from nsa_ode.problems.minimize.iterative import Iterative
from nsa_ode.problems.minimize.line import Line, Point
from nsa_ode.problems.minimize.step import Curvature, Step

TIGHTEST = 1e-8  # the tolerance of an iterative solve near the minimum
_SETTLED = 100  # a decrement within this many times the noise shows no gain that a value could confirm
VANISHED = 1e-180  # nor does a decrement on its way to underflow, as that of exp(x) is
_PRODUCTS = (100, 5000)  # the least and the most that one solve is allowed
_SOLVE_WORK = 2e10  # multiplications, or some seconds, for one solve where no factorisation can stand in
_BATCH_SPEED = 10  # the products that form a Hessian run this many times as fast as single ones
_CALL_COST = 1e5  # the overhead of one product in Python, in multiplications


class Solver:
    """Picks the way to solve with each Hessian: a large one is factored only once iterating has failed on it."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.largest_factored = DENSE_HESSIAN
        self.unfinished = 0
        self._kept: dict[tuple[bytes, int | None], Factored] = {}

    def solve(
        self, model: Model, tolerance: float = TIGHTEST, *, factor_if_need_be: bool = True
    ) -> tuple[Curvature, Step]:
        size = model.face.free.size
        if size > self.largest_factored:
            iterative = Iterative(model, self._product_limit(model))
            step = iterative.step(model, tolerance)
            has_converged = not step.flat_slope
            if has_converged or size > MAX_SPECTRUM or not factor_if_need_be:
                self.unfinished += 0 if has_converged else 1
                return iterative, step
            self.largest_factored = MAX_SPECTRUM
        key = model.face.free.tobytes(), model.face.pivot
        if not (self.loss.quadratic and key in self._kept):
            self._kept = {key: Factored(model)}
        return self._kept[key], self._kept[key].step(model)

    def _product_limit(self, model: Model) -> int:
        """As many as take the time of a factorisation."""
        size, cost = model.face.free.size, self.loss.size(model.here.x.size).cost
        work = size * cost / _BATCH_SPEED + size**3 if size <= MAX_SPECTRUM else _SOLVE_WORK
        return int(np.clip(work / (cost + _CALL_COST), *_PRODUCTS))


@dataclass(frozen=True, eq=False)
class Plan:
    """Newton's step from one point, on the face where it is to be taken."""

    loss: Loss
    model: Model
    curvature: Curvature
    step: Step
    leaves_kink: bool = False

    @property
    def point(self) -> Point:
        here = self.model.here
        return Point(here.x, here.value + float(self.model.face.linear @ here.x))

    @property
    def move(self) -> Array:
        return self.model.face.lift(self.step.move)

    @property
    def value_noise(self) -> float:
        """With that of the penalty, and the change of value that comes from rounding a trial point."""
        here, face = self.model.here, self.model.face
        sensitivity = abs(face.linear) @ abs(here.x) + abs(self.model.grad) @ abs(here.x[face.free])
        return here.value_noise + EPS * float(sensitivity) + self.blur()

    def blur(self, x0: Array | float = 0.0) -> float:
        """The decrement of a point that is x⋆ but for its own rounding, and for that of x0."""
        here = self.model.here
        return float(squared(EPS * here.roots * (abs(here.x) + np.abs(x0))))

    def is_settled(self, x0: Array) -> bool:
        """Whether the gain that is left is of the size of rounding."""
        return self.step.decrement <= _SETTLED * (self.value_noise + self.blur(x0) + self.step.noise) + VANISHED

    @property
    def shows_no_bound(self) -> bool:
        """Whether f is a quadratic that falls along a direction with neither curvature nor an edge."""
        if self.step.stray is None or not self.loss.quadratic or not isinstance(self.curvature, Factored):
            return False
        return self.line(self.step.stray).first_edge == np.inf

    @cached_property
    def newton_line(self) -> Line:
        return self.line(self.step.move)

    def line(self, direction: Array) -> Line:
        """Along a direction in the free variables."""
        here, face = self.model.here, self.model.face
        return Line(
            loss=self.loss,
            face=face,
            start=self.point,
            gradient=here.grad + face.linear,
            direction=face.lift(direction),
            noise=self.value_noise,
            gradient_noise=here.total_noise,
        )


def plan_step(solver: Solver, region: Region, here: Expansion, tolerance: float) -> Plan:
    """The step on the present face or, if that would end off the minimum, on a face with more free variables."""

    def on(face: Face, leaves_kink: bool) -> Plan:
        model = Model(here, face)
        return Plan(solver.loss, model, *solver.solve(model, tolerance), leaves_kink)

    plan = on(region.face(here), leaves_kink=False)
    if not region.has_kink_at(here.x) or plan.step.stray is not None or plan.newton_line.first_edge < 1:
        return plan
    leaving = region.leaving(here, plan.model.face, here.grad + here.hvp(plan.move))
    while leaving.any():
        wider = on(region.face(here, leaving), leaves_kink=True)
        direction = wider.move if wider.step.stray is None else wider.model.face.lift(wider.step.stray)
        comes_back = (leaving != 0) & (leaving * direction <= 0)
        if not comes_back.any():
            return wider
        leaving = np.where(comes_back, 0.0, leaving)
    return plan
