"""The base of every method."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias, cast

import numpy as np

from discretizations.core.arrays import Array, Indices, Scalar
from discretizations.core.dynamics import Dynamics
from discretizations.core.objective import Objective
from discretizations.core.parameters import Positive
from discretizations.core.state import StateSpec

State: TypeAlias = dict[str, Array]
Count: TypeAlias = Scalar | Indices  # one step number k, or several

WITH_MOMENTUM, WITHOUT_MOMENTUM = 0.5, 1.0  # the power of η that one step lasts


@dataclass(frozen=True)
class Method(Dynamics):
    """A discrete method. A subclass needs only `step`.

    The state is a dict of scalars and flat vectors of any length, in which "x" is the iterate. By default it holds
    "x" and "y", both at x0. A subclass sets `momentum = False` if one step lasts η, and not √η.

    Args:
        eta: The step size η.

    Example:
        >>> import discretizations as dz
        >>> from nsa_ode import problems
        >>> class Halving(dz.Method):
        ...     momentum = False
        ...     def initial_state(self, problem):
        ...         return {"x": problem.x0}
        ...     def step(self, k, state, problem):
        ...         return {"x": state["x"] - self.eta * problem.grad(state["x"])}
        >>> dz.iterate(Halving(0.5), problems.quadratic([[1.0]]), 2).x.ravel().tolist()
        [1.0, 0.5, 0.25]
    """

    eta: Positive
    _: KW_ONLY

    momentum: ClassVar[float] = True  # read by `clock_power` alone, and only for its truth
    stable_step: ClassVar[float] = 4 / 3  # η·L beyond which the method diverges on a quadratic
    # Ways to shorten the time step other than `refined`, each a function of (method, factor) named for what it holds.
    refinements: ClassVar[Mapping[str, Callable[[Any, float], "Method"]]] = {}
    _rule_name = "step"

    @property
    def valid_from(self) -> int:
        """The step from which the energy does not rise."""
        return 0

    def initial_state(self, problem: Objective) -> State:
        """The state at k = 0."""
        return {"x": problem.x0, "y": problem.x0}

    def step(self, k: Scalar, state: State, problem: Objective) -> State:
        """The state at k + 1."""
        raise NotImplementedError

    def energy(self, k: Scalar, state: State, problem: Objective) -> Scalar | None:
        """A quantity that should not rise from one step to the next, if one is known."""
        return None

    def bound(self, k: Indices, start: Array, problem: Objective) -> Array | None:
        """The guaranteed ceiling on the gap, where `start` is the energy at k = `valid_from`."""
        return None

    @property
    def clock_power(self) -> float:
        """One step lasts η to this power."""
        return WITH_MOMENTUM if self.momentum else WITHOUT_MOMENTUM

    def clock(self, k: Count) -> Array:
        """The plain clock: the time of iterate k."""
        return cast(Array, k * self.eta**self.clock_power)

    def planned(self, steps: int) -> Self:
        """The method as it runs for this many steps. Most do not care."""
        return self

    def refined(self, factor: float) -> Self:
        """The same method with a time step that is `factor` times shorter."""
        return replace(self, eta=self.eta / factor ** (1 / self.clock_power))

    def implied_parameters(self) -> dict[str, float]:
        """Parameters for a flow that is matched to this method, where they are not the method's own by that name."""
        return {}

    @classmethod
    def default_step(cls, L: float, share: float) -> float:
        """The η to take if none is given: the fraction `share` of the longest that is usually safe."""
        return share / L

    def _candidate_arguments(self, clock: Scalar, state: State, problem: Objective, slope: object) -> tuple[Any, ...]:
        return clock, state, problem, self.eta

    def _variables(self, clock: Scalar, state: State, problem: Objective) -> list[tuple[str, Array]]:
        return list(state.items())

    def _state_spec(self, problem: Objective) -> StateSpec:
        return StateSpec(self.initial_state(problem))

    def _trial_clocks(self, count: int) -> Array:
        return cast(Array, 3 ** np.arange(count))  # whole numbers, from the first steps on


def number(value: Scalar) -> Array:
    """A scalar as an entry of a state. It is left as it is: the loop makes an array of no dimensions of it."""
    return cast(Array, value)
