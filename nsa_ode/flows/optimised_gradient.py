"""The continuous-time limits of the optimised gradient methods OGM and OGM-G."""

from dataclasses import dataclass, field, replace
from typing import Self

from discretizations.core.arrays import Array, Scalar, column, namespace, squared
from discretizations.core.dynamics import About
from discretizations.core.objective import Objective
from discretizations.core.parameters import Positive
from nsa_ode.flows.base import Constants, State
from nsa_ode.flows.inertial import Inertial, SecondOrder

_MIN_TIME_LEFT = 1e-8  # lower bound on (T − t)/T in the damping; X moves by only (1e-8·T)²·∇f after that
_ENERGY_CUTOFF = 0.02  # for (T − t)/T below this, dividing by (T − t)⁴ would lose seven digits of the energy or more


@dataclass(frozen=True, kw_only=True)
class OGM(Inertial):
    """Su-Boyd-Candès with twice the gradient, which halves the bound."""

    invariant = analytic = True
    about = About(
        "OGM flow",
        r"\ddot X + \tfrac3t\dot X + 2\nabla f(X) = 0",
        r"t^2F + \|X - x^\star + \tfrac t2\dot X\|^2",
        r"R^2/t^2",
        source="Suh, Roh and Ryu (2022), for the method of Kim and Fessler (2016)",
    )

    def constants(self) -> Constants:
        return Constants(r=3.0, b=2.0)

    def energy(self, t: Scalar, state: State, problem: Objective) -> Scalar:
        x, v = state
        return t**2 * problem.gap(x) + squared(problem.displacement(x) + t * v / 2)

    def bound(self, t: Array, start: Array, problem: Objective) -> Array:
        return start / t**2


@dataclass(frozen=True, kw_only=True)
class OGMG(SecondOrder):
    """Friction that grows without bound towards the time T, so that |∇f(X(T))|² ≤ 4(f(x0) − f(X(T)))/T².

    The energy divides by (T − t)⁴ and loses its digits near T: over the last 2% of the time it is NaN.

    Args:
        T: The time T at which the flow ends.
    """

    T: Positive
    end: Array | None = field(default=None, repr=False, compare=False)  # X(T), once it is known

    name = "ogm-g"
    invariant = analytic = True
    about = About(
        "OGM-G flow",
        r"\ddot X + \tfrac3\tau\dot X + 2\nabla f(X) = 0,\quad \tau = T - t",
        r"\tfrac{2}{\tau^2}(f(X) - f(X_T)) + \tfrac{1}{\tau^4}(\tfrac12\|\tau\dot X + 2d\|^2 - 2\|d\|^2),\quad "
        r"d = X - X_T",
        source="Suh, Roh and Ryu (2022)",
    )

    @property
    def t_end(self) -> float:
        return self.T

    def ending_at(self, state: State) -> Self:
        return replace(self, end=state[0])

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        x, v = state
        left = namespace(t, self.T).maximum(self.T - t, _MIN_TIME_LEFT * self.T)
        return v, -3 / left * v - 2 * problem.grad(x)

    def energy(self, t: Scalar, state: State, problem: Objective) -> Scalar | None:
        if self.end is None:
            return None
        x, v = state
        left, xp = self.T - t, namespace(t)
        d = x - column(self.end, x)
        drop = problem.gap(x) - problem.gap(self.end)
        energy = 2 * drop / left**2 + (squared(left * v + 2 * d) / 2 - 2 * squared(d)) / left**4
        near_the_end = xp.where(left > 0, xp.nan, squared(problem.grad(x)) / 2)  # at T itself, the limit
        return xp.where(left > _ENERGY_CUTOFF * self.T, energy, near_the_end)
