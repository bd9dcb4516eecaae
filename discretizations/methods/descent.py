"""Gradient descent and its proximal forms. They have no momentum, so iterate k is at time t = kη."""

import math
from dataclasses import dataclass

from discretizations.core.arrays import Array, Indices, Scalar
from discretizations.core.dynamics import SHORT_STEP, About
from discretizations.core.objective import Objective
from discretizations.core.parameters import Positive
from discretizations.methods.base import Method, State

_ENERGY, _BOUND = r"\eta k F(x_k) + \tfrac12\|x_k - x^\star\|^2", r"R^2/(2\eta k)"
FULL_PROX_STEP = {"γ = η": lambda self, problem: self.gamma in (None, self.eta)}


def mapped_step(x: Array, eta: Scalar, gamma: Scalar | None, problem: Objective) -> Array:
    """x − ηG(x), for the gradient map G(x) = (x − P(x))/γ. With γ = η, the default, that is P(x)."""
    if gamma is None:
        return problem.forward_backward(x, eta)
    return x + eta / gamma * (problem.forward_backward(x, gamma) - x)


@dataclass(frozen=True)
class _Descent(Method):
    momentum = False
    stable_step = 2.0

    def initial_state(self, problem: Objective) -> State:
        return {"x": problem.x0}

    def energy(self, k: Scalar, state: State, problem: Objective) -> Scalar:
        return self.eta * k * problem.gap(state["x"]) + problem.distance(state["x"]) ** 2 / 2

    def bound(self, k: Indices, start: Array, problem: Objective) -> Array:
        return start / (self.eta * k)


@dataclass(frozen=True)
class GradientDescent(_Descent):
    """Steepest descent with a fixed step.

    Args:
        eta: The step size η.
    """

    invariant = True
    about = About("Gradient descent", r"x^+ = x - \eta\nabla f(x)", _ENERGY, _BOUND, SHORT_STEP, "Cauchy (1847)")

    def step(self, k: Scalar, state: State, problem: Objective) -> State:
        return {"x": state["x"] - self.eta * problem.grad(state["x"])}


@dataclass(frozen=True)
class ProximalPoint(_Descent):
    """The implicit gradient step, stable at any η.

    Args:
        eta: The step size η.
    """

    takes = "composite"
    stable_step = math.inf
    invariant = True
    about = About("Proximal point", r"x^+ = \operatorname{prox}_{\eta f}(x)", _ENERGY, _BOUND, source="Martinet (1970)")

    def step(self, k: Scalar, state: State, problem: Objective) -> State:
        return {"x": problem.prox(state["x"], self.eta)}


@dataclass(frozen=True, kw_only=True)
class ISTA(_Descent):
    """The proximal gradient method. A `gamma` holds the prox step fixed while η varies.

    Args:
        eta: The step size η.
        gamma: The step γ of the gradient map; η if None.
    """

    gamma: Positive | None = None

    takes = "composite"
    invariant = True
    about = About(
        "ISTA",
        r"x^+ = x - \eta G(x)",
        _ENERGY,
        _BOUND,
        SHORT_STEP | FULL_PROX_STEP,
        "Daubechies, Defrise and De Mol (2004)",
    )

    def step(self, k: Scalar, state: State, problem: Objective) -> State:
        return {"x": mapped_step(state["x"], self.eta, self.gamma, problem)}
