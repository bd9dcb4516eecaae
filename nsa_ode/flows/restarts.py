"""Su-Boyd-Candès, stopped and started afresh whenever a test holds."""

from dataclasses import dataclass, field, replace
from typing import Self

from discretizations.core.arrays import Array, Condition, Scalar, dot, squared, where
from discretizations.core.dynamics import About
from discretizations.core.objective import Objective
from nsa_ode.flows.base import State
from nsa_ode.flows.inertial import SecondOrder

_EQUATION = r"\ddot X + \tfrac3\tau\dot X + \nabla f(X) = 0,\quad \tau, \dot X \gets 0 \text{ when }"
_LEAST_LEG = 0.1  # times 1/√L. A leg lasts at least 0.8/√L; the margin is for an L that is only an estimate


def too_young(age: Scalar, problem: Objective) -> Condition:
    """Whether a leg has only just left rest, where every test is zero and rounding could trip it."""
    young: Condition = age * problem.L**0.5 < _LEAST_LEG
    return young


@dataclass(frozen=True, kw_only=True)
class _Restarted(SecondOrder):
    restarted_at: float = field(default=0.0, repr=False)

    switches = True

    @property
    def t0(self) -> float:
        return self.restarted_at

    def test(self, age: Scalar, g: Array, v: Array) -> Scalar:
        """What turns positive when a leg of this age should end."""
        raise NotImplementedError

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        x, v = state
        return v, -3 / (t - self.t0) * v - problem.grad(x)

    def initial_slope(self, state: State, problem: Objective) -> State:
        return state[1], -problem.grad(state[0]) / 4

    def guard(self, t: Scalar, state: State, problem: Objective) -> Scalar:
        age = t - self.t0
        return where(too_young(age, problem), -1.0, self.test(age, problem.grad(state[0]), state[1]))

    def switch(self, t: float, state: State, problem: Objective) -> tuple[str, Self, State]:
        return "restart", replace(self, restarted_at=t), (state[0], 0 * state[1])

    def energy(self, t: Scalar, state: State, problem: Objective) -> Scalar:
        return problem.gap(state[0])


@dataclass(frozen=True, kw_only=True)
class SpeedRestart(_Restarted):
    """Restarts when the speed peaks."""

    invariant = analytic = True
    about = About("Speed restart", rf"{_EQUATION} \|\dot X\| \text{{ peaks}}", "F", source="Su, Boyd and Candès (2016)")

    def test(self, age: Scalar, g: Array, v: Array) -> Scalar:
        return age * dot(g, v) + 3 * squared(v)


@dataclass(frozen=True, kw_only=True)
class GradientRestart(_Restarted):
    """Restarts when f would begin to rise."""

    invariant = analytic = True
    about = About(
        "Gradient restart",
        rf"{_EQUATION} \langle\nabla f, \dot X\rangle > 0",
        "F",
        source="O'Donoghue and Candès (2015); Su, Boyd and Candès (2016)",
    )

    def test(self, age: Scalar, g: Array, v: Array) -> Scalar:
        return dot(g, v)
