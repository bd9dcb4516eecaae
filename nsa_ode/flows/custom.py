"""Flows from a user's right-hand side or coefficients."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.errors import InputError
from discretizations.core.objective import Objective
from discretizations.core.parameters import NON_NEGATIVE, Range, require_signature
from discretizations.core.records import DynamicsInfo
from discretizations.core.tracing import float64_if_loaded
from nsa_ode.flows.base import Constants, Flow, State
from nsa_ode.flows.inertial import singular_slope

Coefficient: TypeAlias = float | Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class _Custom(Flow):
    label: str = field(repr=False)
    start: float = field(repr=False)
    v0: Any = field(default=None, repr=False, compare=False)

    built_in = False

    @property
    def t0(self) -> Scalar:
        return self.start

    def velocity(self, problem: Objective) -> Array:
        return 0 * problem.x0 if self.v0 is None else problem.layout.flatten(self.v0, "v0")

    def describe(self) -> DynamicsInfo:
        return replace(super().describe(), name=self.label, title=self.label)


@dataclass(frozen=True, kw_only=True)
class _FromVelocity(_Custom):
    rhs: Callable[..., Array] = field(repr=False)

    built_in = False

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        return self.rhs(t, state, problem)


@dataclass(frozen=True, kw_only=True)
class _FromAcceleration(_FromVelocity):
    built_in = False
    variables = ("x", "v")

    def initial_state(self, problem: Objective) -> State:
        return problem.x0, self.velocity(problem)

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        return 1 * state[1], self.rhs(t, state[0], state[1], problem)


def from_rhs(rhs: Callable[..., Any], *, order: int = 1, t0: float = 0.0, v0: Any = None, name: str = "custom") -> Flow:
    """The flow X' = rhs(t, x, problem), or with `order=2` the flow X'' = rhs(t, x, v, problem) from X' = v0.

    x and v are flat vectors. `problem` offers grad, hvp, value, gap, distance, x0, x_star and L on them.
    """
    if order not in (1, 2) or (order == 1 and v0 is not None):
        raise InputError("from_rhs takes rhs(t, x, problem), or rhs(t, x, v, problem) with order=2 and perhaps v0.")
    arguments = "t, x, problem" if order == 1 else "t, x, v, problem"
    require_signature(rhs, arguments, f"With order={order}, rhs")
    kind = _FromVelocity if order == 1 else _FromAcceleration
    return kind(rhs=rhs, label=name, start=NON_NEGATIVE.checked("t0", t0), v0=_frozen(v0))


def _frozen(v0: Any) -> Any:
    return v0 if v0 is None or isinstance(v0, dict) else np.array(v0, dtype=float)


@dataclass(frozen=True, kw_only=True)
class _FromCoefficients(_Custom):
    functions: tuple[Callable[[Any], Any], ...] = field(repr=False)  # a, β, b and β'
    limits: Constants | None = field(repr=False)  # the behaviour at t = 0, if the flow starts there

    built_in = False
    invariant = True
    variables = ("x", "w")

    def initial_state(self, problem: Objective) -> State:
        if self.limits is None:
            return problem.x0, self.velocity(problem) + self.functions[1](self.t0) * problem.grad(problem.x0)
        return problem.x0, self.velocity(problem) + (self.limits.beta - self.limits.launch) * problem.grad(problem.x0)

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        (x, w), (a, beta, b, beta_rate) = state, (function(t) for function in self.functions)
        g = problem.grad(x)
        return w - beta * g, (a * beta + beta_rate - b) * g - a * w

    def initial_slope(self, state: State, problem: Objective) -> State | None:
        if self.limits is None:
            return None
        if not self.limits.r:
            return self.vector_field(1e-100, state, problem)
        v, w_rate = singular_slope(self.limits, state[0], problem)
        return v, w_rate + self.functions[3](1e-6) * problem.grad(state[0])

    def report(self, t: Scalar, state: State, problem: Objective) -> dict[str, Array]:
        return {"x": state[0], "v": state[1] - self.functions[1](t + 1e-100) * problem.grad(state[0])}

    def stiffness(self, problem: Objective) -> float:
        decay = float(self.functions[1](self.t0 + 1.0)) * problem.L
        return decay if decay**2 > 16 * problem.L else 0.0


def from_coefficients(
    a: Coefficient,
    beta: Coefficient = 0.0,
    b: Coefficient = 1.0,
    *,
    t0: float = 0.0,
    v0: Any = None,
    name: str = "custom",
) -> Flow:
    """The flow X'' + a(t)X' + β(t)∇²f(X)X' + b(t)∇f(X) = 0. Each coefficient is a number or a function of t.

    It is integrated with no Hessian. From t0 = 0, a and b may grow as r/t and c/t, which fixes X'(0).
    """
    t0 = NON_NEGATIVE.checked("t0", t0)
    functions = [_as_function(value, label) for label, value in (("a", a), ("beta", beta), ("b", b))]
    with float64_if_loaded():
        limits = None if t0 else _limits(*functions)
        beta_rate = _derivative(functions[1], t0 + 0.7) if callable(beta) else lambda t: 0.0
    if v0 is not None and limits is not None and limits.r:
        raise InputError("With a(t) ~ r/t the equation fixes X'(0). Leave v0 out, or start at t0 > 0.")
    return _FromCoefficients(functions=(*functions, beta_rate), limits=limits, label=name, start=t0, v0=_frozen(v0))


def _as_function(value: Coefficient, name: str) -> Callable[[Any], Any]:
    if callable(value):
        return value
    number = Range().checked(name, value)
    return lambda t: number


def _limits(a: Callable[[Any], Any], beta: Callable[[Any], Any], b: Callable[[Any], Any]) -> Constants:
    def limit(name: str, function: Callable[[Any], Any]) -> float:
        with np.errstate(all="ignore"):
            near, nearer = (float(function(np.float64(t))) for t in (1e-50, 1e-100))
        if not abs(near - nearer) < 1e-12 * (1 + abs(near)):
            raise InputError(f"{name} has no limit at t = 0, so the flow cannot start there. Pass t0 > 0.")
        return nearer if abs(nearer) > 1e-20 else 0.0

    r, c, step = limit("t·a(t)", lambda t: t * a(t)), limit("t·b(t)", lambda t: t * b(t)), 1e-6
    if r < 0 or (c and not r):
        raise InputError("No solution starts at t = 0 if a ~ r/t with r < 0, or b ~ c/t with r = 0. Pass t0 > 0.")
    regular = lambda function, pole: float(function(step)) - pole / step
    return Constants(regular(a, r), r, limit("beta(t)", beta), regular(b, c), c, c / r if r else 0.0)


def _derivative(function: Callable[[Any], Any], probe: float) -> Callable[[Any], Any]:
    """By a complex step, which is exact, if the function allows one. Neither way looks at an earlier time."""

    def forward(t: Any) -> Any:
        h = 5e-4 * (t + 1e-3)
        return sum(w * function(t + i * h) for i, w in enumerate((-25, 48, -36, 16, -3))) / (12 * h)

    exact = lambda t: function(t + 1e-150j).imag * 1e150
    try:
        with warnings.catch_warnings(action="error"):
            return exact if np.isclose(exact(probe), forward(probe), rtol=1e-5, atol=1e-9) else forward
    except (TypeError, ValueError, AttributeError, Warning):
        return forward
