"""The flows of SGD: at a fixed momentum, and as the momentum tends to 1."""

from dataclasses import dataclass, replace
from typing import Self

from discretizations.core.arrays import Array, Scalar, squared
from discretizations.core.dynamics import About
from discretizations.core.objective import Objective
from discretizations.core.parameters import Fraction, NonNegative, Positive
from nsa_ode.flows.base import Constants, Flow, State


def _decayed_grad(x: Array, weight_decay: float, problem: Objective) -> Array:
    return problem.grad(x) + weight_decay * x


def _decayed_gap(x: Array, weight_decay: float, problem: Objective) -> Array:
    return problem.gap(x) + weight_decay * squared(x) / 2


@dataclass(frozen=True, kw_only=True)
class SGD(Flow):
    """The limit of SGD as η shrinks at a fixed momentum: gradient flow, sped up by 1/(1 − momentum).

    Args:
        momentum: β, as in `dz.SGD`.
        weight_decay: λ, which adds λ|x|²/2 to what is minimised.
    """

    momentum: Fraction = 0.0
    weight_decay: NonNegative = 0.0

    analytic = True
    about = About(
        "SGD at fixed momentum",
        r"\dot X = -(\nabla f(X) + \lambda X)/(1 - \beta)",
        r"F + \tfrac\lambda2\|X\|^2",
        source="Kovachki and Stuart (2021)",
    )

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return not self.weight_decay

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        return -_decayed_grad(state, self.weight_decay, problem) / (1 - self.momentum)

    def energy(self, t: Scalar, state: State, problem: Objective) -> Scalar:
        return _decayed_gap(state, self.weight_decay, problem)

    def stiffness(self, problem: Objective) -> float:
        return (problem.L + self.weight_decay) / (1 - self.momentum)


@dataclass(frozen=True, kw_only=True)
class Momentum(Flow):
    """The flow that SGD with momentum follows at order 2, on the clock t = (k + ½)√η.

    Nesterov's look-ahead turns into Hessian damping, which the variable W = X' + c·g takes care of.

    Args:
        eta: The learning rate.
        momentum: β, as in `dz.SGD`.
        nesterov: Whether the method looks ahead.
        weight_decay: λ, which adds λ|x|²/2 to what is minimised.
    """

    eta: Positive
    momentum: Fraction = 0.9
    nesterov: bool = False
    weight_decay: NonNegative = 0.0

    variables = ("x", "w")
    analytic = True
    about = About(
        "SGD with momentum",
        r"\ddot X + a\dot X + c\dot g + bg = 0,\quad g = \nabla f(X) + \lambda X,\quad b = \tfrac{2}{1 + \beta},\quad "
        r"a = \tfrac{1 - \beta}{\sqrt\eta}b,\quad c = 0 \text{ or, with nesterov, } \beta\sqrt\eta\,b",
        r"F + \tfrac\lambda2\|X\|^2 + \tfrac{\|\dot X + cg\|^2}{2(b + ac)}",
        source="Derived here",
    )

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return not self.weight_decay

    def _coefficients(self) -> tuple[float, float, float]:
        """a, b and c."""
        h, b = self.eta**0.5, 2 / (1 + self.momentum)
        return (1 - self.momentum) / h * b, b, self.momentum * h * b if self.nesterov else 0.0

    def initial_state(self, problem: Objective) -> State:
        return problem.x0, 0 * problem.x0

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        (x, w), (a, b, c) = state, self._coefficients()
        g = _decayed_grad(x, self.weight_decay, problem)
        return w - c * g, (a * c - b) * g - a * w

    def energy(self, t: Scalar, state: State, problem: Objective) -> Scalar:
        (x, w), (a, b, c) = state, self._coefficients()
        return _decayed_gap(x, self.weight_decay, problem) + squared(w) / (2 * (b + a * c))

    def constants(self) -> Constants | None:
        a, b, c = self._coefficients()
        return None if self.weight_decay else Constants(a=a, b=b, beta=c, launch=c)

    def state_from(self, t: Scalar, x: Array, v: Array, problem: Objective) -> State:
        _, _, c = self._coefficients()
        return x, v + c * problem.grad(x)

    def refined(self, factor: float) -> Self:
        return replace(self, eta=self.eta / factor**2, momentum=1 - (1 - self.momentum) / factor)
