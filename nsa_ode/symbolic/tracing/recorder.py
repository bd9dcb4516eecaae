"""The `problem` that a hook sees while it is read. It records each point at which f or the penalty is asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing.algebra import (
    F_STAR,
    SLOPE,
    X0,
    X_STAR,
    Gap,
    Gradient,
    HessianTimes,
    Vector,
    inner,
    symbol_of,
    vector,
)
from nsa_ode.symbolic.tracing.literals import exact
from nsa_ode.symbolic.tracing.setting import Function, Point, Prox, Setting
from nsa_ode.symbolic.tracing.standins import ScalarStandIn, Tape, VectorStandIn


class Recorder:
    """Has the methods of `Objective`, for any f, and for any penalty if the setting has one."""

    def __init__(self, tape: Tape, setting: Setting) -> None:
        self.points: list[Point] = []
        self.constants: dict[str, sp.Expr] = {}
        self._tape = tape
        self._setting = setting
        self._minimiser = Vector() if setting.centred else vector(X_STAR)
        self._slope = vector(SLOPE) if setting.composite else Vector()

        self.x_star = self._vector(self._minimiser)
        self.x0 = self._vector(self._minimiser + vector(X0))
        self.slope = self._vector(self._slope)
        self.f_star = self._scalar(symbol_of(F_STAR))
        self.excess = _Excess(self._excess_value, self._excess_grad)

    @property
    def mu(self) -> ScalarStandIn:
        self.constants["mu"] = exact(self._setting.mu)
        return self._scalar(self._setting.mu)

    @property
    def L(self) -> ScalarStandIn:
        if exact(self._setting.L) is sp.oo:
            raise Refused("it asks for problem.L, and no L is assumed")
        self.constants["L"] = exact(self._setting.L)
        return self._scalar(self._setting.L)

    @property
    def penalty(self) -> None:
        if self._setting.composite:
            raise Refused("it asks for problem.penalty. Call problem.penalty_prox or problem.gap")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise Refused(f"it asks for problem.{name}, which has no meaning for a whole class of problems")

    def value(self, x: object) -> ScalarStandIn:
        return self._scalar(self.f_star.expr + self.gap(x).expr)

    def gap(self, x: object) -> ScalarStandIn:
        gap = symbol_of(Gap(self._number("f", x)))
        if self._setting.composite:
            gap += symbol_of(Gap(self._number("penalty", x)))
        return self._scalar(gap)

    def penalty_value(self, x: object) -> float:
        if self._setting.composite:
            raise Refused("it asks for the value of the penalty alone. Call problem.gap")
        return 0.0

    def grad(self, x: object) -> VectorStandIn:
        return self._vector(vector(Gradient(self._number("f", x))) + self._slope)

    def hvp(self, x: object, v: object) -> VectorStandIn:
        point = self._number("f", x)
        return self._vector(Vector({HessianTimes(point, atom): c for atom, c in self._tape.vector(v).terms.items()}))

    def displacement(self, x: object) -> VectorStandIn:
        return self._vector(self._tape.vector(x) - self._minimiser)

    def distance(self, x: object) -> ScalarStandIn:
        displacement = self.displacement(x).vector
        return self._scalar(sp.sqrt(inner(displacement, displacement)))

    def is_lower(self, u: object, v: object) -> bool:
        return self.gap(u) < self.gap(v)

    def prox(self, v: object, step: object) -> VectorStandIn:
        return self._implicit("prox", v, step, ("f", "penalty") if self._setting.composite else ("f",), Vector())

    def smooth_prox(self, v: object, step: object) -> VectorStandIn:
        return self._implicit("smooth_prox", v, step, ("f",), self._slope)

    def penalty_prox(self, v: object, step: object) -> VectorStandIn:
        if not self._setting.composite:
            return self._vector(self._tape.vector(v))
        return self._implicit("penalty_prox", v, step, ("penalty",), -self._slope)

    def forward_backward(self, x: object, step: object) -> VectorStandIn:
        moved = self._tape.vector(x) - self.grad(x).vector * self._tape.scalar(step)
        return self.penalty_prox(moved, step)

    def _implicit(
        self, name: str, v: object, step: object, functions: tuple[Function, ...], tilt: Vector
    ) -> VectorStandIn:
        """The point u = v − step·(the gradients of `functions` at u), each a new atom."""
        prox = Prox(name, self._tape.vector(v), self._tape.scalar(step))
        for point in self.points:  # a prox has one value, so the same call gives the same point
            if point.prox is not None and point.prox.equals(prox):
                return self._vector(point.at)
        gradients = [vector(Gradient(len(self.points) + i)) for i in range(len(functions))]
        at = prox.centre - sum(gradients, tilt) * prox.step
        for function, gradient in zip(functions, gradients, strict=True):
            self.points.append(Point(function, at, gradient, prox))
        return self._vector(at)

    def _number(self, function: Function, x: object) -> int:
        """The number of the point x, which is recorded if it is asked for the first time."""
        at = self._tape.vector(x)
        for number, point in enumerate(self.points):
            if point.function == function and point.at.equals(at):
                return number
        number = len(self.points)
        self.points.append(Point(function, at, vector(Gradient(number)) if function == "f" else None))
        return number

    def _excess_value(self, displacement: object) -> ScalarStandIn:
        return self._scalar(symbol_of(Gap(self._number("f", self.x_star + displacement))))

    def _excess_grad(self, displacement: object) -> VectorStandIn:
        return self.grad(self.x_star + displacement) - self.slope

    def _scalar(self, value: object) -> ScalarStandIn:
        return ScalarStandIn(self._tape, self._tape.scalar(value))

    def _vector(self, value: Vector) -> VectorStandIn:
        return VectorStandIn(self._tape, value)


@dataclass(frozen=True)
class _Excess:
    """The tilted f as a function of x − x⋆, which a hook finds under `problem.excess`."""

    value: Callable[[object], ScalarStandIn]
    grad: Callable[[object], VectorStandIn]
