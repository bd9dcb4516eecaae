"""The flows of Nesterov-Spokoiny acceleration."""

from dataclasses import dataclass

from discretizations.core.arrays import Array, Scalar
from discretizations.core.dynamics import PAPER, About, at_least
from discretizations.core.objective import Objective
from discretizations.core.parameters import NonNegative, Positive
from nsa_ode.flows.base import Constants, State
from nsa_ode.flows.inertial import Vanishing, vanishing

ENERGY = r"\tfrac{p^2}{2}\|Z - x^\star\|^2 + t^2 F"
BOUND = r"p^2R^2/(2t^2)"
_Z = r"Z = X + \tfrac tp(\dot X + \beta\nabla f)"


@dataclass(frozen=True, kw_only=True)
class Coupled(Vanishing):
    """A flow in the paper's variables, X and Z."""

    p: Positive = 3.0

    variables = ("x", "z")

    def initial_state(self, problem: Objective) -> State:
        return problem.x0, problem.x0

    def momentum(self, t: Scalar, state: State, problem: Objective) -> Array:
        return self.p * problem.displacement(state[1])

    def report(self, t: Scalar, state: State, problem: Objective) -> dict[str, Array]:
        return {"x": state[0], "z": state[1]}


@dataclass(frozen=True, kw_only=True)
class NSA(Coupled):
    """The first-order NSA system, the limit of proximal NSA with β = s/√η.

    Args:
        p: The damping p, which is r − 1.
        beta: The Hessian damping β.
    """

    beta: NonNegative

    invariant = analytic = True
    about = About(
        "NSA system",
        r"\dot X = \tfrac pt(Z - X) - \beta\nabla f(X),\quad \dot Z = -\tfrac tp\nabla f(X)",
        ENERGY,
        BOUND,
        at_least("p", 2),
        f"{PAPER}, Proposition 2",
    )

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        x, z = state
        g = problem.grad(x)
        return self.p / t * (z - x) - self.beta * g, -t / self.p * g

    def initial_slope(self, state: State, problem: Objective) -> State:
        return -self.beta / (self.p + 1) * problem.grad(state[0]), 0 * state[1]

    def constants(self) -> Constants:
        return vanishing(self.p + 1, self.beta, self.beta)

    def state_from(self, t: Scalar, x: Array, v: Array, problem: Objective) -> State:
        return x, x + t / self.p * (v + self._damping(x, problem))


@dataclass(frozen=True, kw_only=True)
class NSASecondOrder(Vanishing):
    """The same curve as one equation, integrated as written, with Hessian-vector products.

    Args:
        p: The damping p, which is r − 1.
        beta: The Hessian damping β.
    """

    p: Positive = 3.0
    beta: NonNegative

    variables = ("x", "v")
    invariant = analytic = True
    about = About(
        "Combined NSA ODE",
        r"\ddot X + \tfrac{p+1}{t}\dot X + \beta\nabla^2 f(X)\dot X + (1 + \tfrac\beta t)\nabla f(X) = 0",
        rf"{ENERGY},\quad {_Z}",
        BOUND,
        at_least("p", 2),
        f"{PAPER}, equation (25)",
    )

    def constants(self) -> Constants:
        return vanishing(self.p + 1, self.beta, self.beta)

    def initial_state(self, problem: Objective) -> State:
        return problem.x0, -self.beta / (self.p + 1) * problem.grad(problem.x0)

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        x, v = state
        return v, -(self.p + 1) / t * v - self.beta * problem.hvp(x, v) - (1 + self.beta / t) * problem.grad(x)

    def initial_slope(self, state: State, problem: Objective) -> State:
        x, v = state
        return v, -(problem.grad(x) + 2 * self.beta * problem.hvp(x, v)) / (self.p + 2)

    def momentum(self, t: Scalar, state: State, problem: Objective) -> Array:
        return super().momentum(t, super().state_from(t, state[0], state[1], problem), problem)

    def state_from(self, t: Scalar, x: Array, v: Array, problem: Objective) -> State:
        return x, v

    def report(self, t: Scalar, state: State, problem: Objective) -> dict[str, Array]:
        return {"x": state[0], "v": state[1]}


@dataclass(frozen=True, kw_only=True)
class NSAModified(Vanishing):
    """The flow that the NSA iterates follow at order 2, on the clock t = (k + (p − 1)/2)√η.

    Args:
        p: The damping p, which is r − 1.
        beta: The Hessian damping β.
        eta: The step size η of the method that the flow models.
    """

    p: Positive = 3.0
    beta: NonNegative
    eta: Positive

    invariant = analytic = True
    about = About(
        "Modified NSA",
        r"\ddot X + \tfrac{p+1}{t}\dot X + \beta\nabla^2 f(X)\dot X + (1 + \tfrac ct)\nabla f(X) = 0,\quad "
        r"c = \beta + \tfrac{p-1}{2}\sqrt\eta",
        rf"\tfrac{{p^2}}{{2}}\|Z - x^\star\|^2 + t(t + c - \beta)F,\quad {_Z}",
        r"p^2R^2/(2t(t + c - \beta))",
        at_least("p", 2),
        "Derived here",
    )

    def constants(self) -> Constants:
        return vanishing(self.p + 1, self.beta, self.beta + (self.p - 1) * self.eta**0.5 / 2)
