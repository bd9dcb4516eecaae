"""The base of every flow."""

import math
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError
from discretizations.core.fingerprint import is_constant
from discretizations.core.layout import tree_map
from discretizations.core.objective import Objective
from discretizations.core.parameters import require_signature
from discretizations.core.state import HookState, StateSpec
from nsa_ode.flows.matching import FIRST_ORDER, SECOND_ORDER, Matching
from nsa_ode.formulas.energy import FlowEnergy

State: TypeAlias = HookState  # the one variable, or a sequence with a scalar or a flat vector for each of several
Pair: TypeAlias = tuple[Array, Array]
Candidate: TypeAlias = Callable[[float, Array, Array, Objective], Scalar]

_TRIAL_SPAN = 30.0  # the time over which hooks are tried: long enough to see a change, too short to overflow
_OVERDAMPED = 4.0  # friction counts as stiff at this many times the frequency, which is twice the critical friction


class Constants(NamedTuple):
    """X'' + (a + r/t)X' + β∇²f X' + (b + c/t)∇f = 0, from X' = −launch·∇f.

    A flow that starts at t = 0 with r > 0 has no choice of its launch, which must be c/r.
    """

    a: float = 0.0
    r: float = 0.0
    beta: float = 0.0
    b: float = 1.0
    c: float = 0.0
    launch: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Flow(Dynamics):
    """An ODE that minimises f. A subclass needs only `vector_field`.

    The state is the flat vector x, or a sequence with a scalar or a flat vector of any length for each name in
    `variables`. A subclass may state how it is compared with a method as its `matching`, and how it changes with the
    method's step in `refined`.

    Example:
        >>> import nsa_ode
        >>> from nsa_ode import flows, problems
        >>> class Hurried(flows.Flow):
        ...     def vector_field(self, t, x, problem):
        ...         return -2 * problem.grad(x)
        >>> nsa_ode.solve(Hurried(), problems.quadratic([[1.0]]), 1).x.round(6)
        array([[0.135335]])
    """

    candidate: Candidate | None = field(default=None, repr=False)
    stated_matching: Matching | None = field(default=None, repr=False)  # from `with_matching`; it beats the class's

    variables: ClassVar[tuple[str, ...]] = ("x",)
    switches: ClassVar[bool] = False
    analytic: ClassVar[bool] = False  # but for switches and a penalty's kinks; a subclass must state it anew
    matching: ClassVar[Matching] = Matching()
    left_at_default: ClassVar[tuple[str, ...]] = ()  # parameters that are never filled in when the flow is named
    _rule_name = "vector_field"

    @property
    def t0(self) -> float:
        """The time at which the flow starts."""
        return 0.0

    @property
    def valid_from(self) -> float:
        """The time from which the energy does not rise."""
        return self.t0

    def initial_state(self, problem: Objective) -> State:
        """The state at t₀. By default every variable starts at x0."""
        return problem.x0 if len(self.variables) == 1 else (problem.x0,) * len(self.variables)

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        """The derivative of the state."""
        raise NotImplementedError

    def initial_slope(self, state: State, problem: Objective) -> State | None:
        """The limit of the field at t₀, if the field itself is singular there."""
        return None

    def energy(self, t: Scalar, state: State, problem: Objective) -> Scalar | None:
        """A quantity that should not rise along the flow, if one is known."""
        return None

    def bound(self, t: Array, start: Array, problem: Objective) -> Array | None:
        """The guaranteed ceiling on the gap, where `start` is the energy at `valid_from`."""
        return None

    def with_energy(self, energy: Candidate | str) -> Self:
        """The same flow with a candidate energy in place of its own.

        Args:
            energy: A formula such as "F + VV/2", or a function `energy(t, x, v, problem)` of the time, the flat
                position and its derivative X'.

        Example:
            >>> import nsa_ode
            >>> from nsa_ode import flows, problems
            >>> mechanical = flows.HeavyBall().with_energy(lambda t, x, v, problem: problem.gap(x) + v @ v / 2)
            >>> nsa_ode.solve(mechanical, problems.quadratic([[1.0]]), 0).energy
            array([0.5])
        """
        if isinstance(energy, str):
            energy = FlowEnergy(energy, parameters=self.describe().parameters)
        require_signature(energy, "t, x, v, problem", "A candidate energy")
        return replace(self, candidate=energy)

    def report(self, t: Scalar, state: State, problem: Objective) -> dict[str, Array]:
        """The variables that a trajectory keeps. "x" is the solution, at which the gap is measured."""
        if len(self.variables) == 1:
            return {"x": state}
        return dict(zip(self.variables, state, strict=True))

    def energy_parts(self, t: Scalar, state: State, problem: Objective) -> dict[str, Scalar]:
        """The energy as a sum of named parts, where it has a telling split."""
        return {}

    def energy_rates(self, t: Scalar, state: State, problem: Objective) -> dict[str, Scalar]:
        """dE/dt as a sum of named terms, where it is known in closed form."""
        return {}

    # How the flow stands to a method.

    def with_matching(self, **changes: Any) -> Self:
        """The same flow, to be compared with a method in another way.

        Args:
            changes: New values for fields of its `Matching`, such as `clock`, `shift`, `sequence` or `variable`.

        Example:
            >>> from nsa_ode import flows
            >>> flows.HeavyBall().with_matching(clock="eta").clock_power
            1.0
        """
        return replace(self, stated_matching=replace(matching_of(self), **changes))

    def refined(self, factor: float) -> Self:
        """The flow for a method whose time step is `factor` times shorter. Most do not change."""
        return self

    @property
    def clock_power(self) -> float:
        """One step of a method lasts η to this power. Unless it is stated, several variables mean second order."""
        stated = matching_of(self).clock_power
        if stated is not None:
            return stated
        return FIRST_ORDER if len(self.variables) == 1 else SECOND_ORDER

    def default_horizon(self, eta: float, steps: int) -> float:
        """The time in which the flow gets about as far as a method does in so many steps of size η."""
        return steps * math.pow(eta, self.clock_power)

    # A switched flow runs in segments. A segment ends when its guard turns positive.

    def guard(self, t: Scalar, state: State, problem: Objective) -> Scalar:
        """A number that is negative for as long as the present segment lasts."""
        raise NotImplementedError

    def switch(self, t: float, state: State, problem: Objective) -> tuple[str, Self, State]:
        """The name of the event, and the flow and the state with which the next segment begins."""
        raise NotImplementedError

    # A flow that exists only up to a final time may need its last state to measure its energy.

    @property
    def t_end(self) -> float:
        """The time at which the flow ends."""
        return math.inf

    def ending_at(self, state: State) -> Self:
        """The same flow, told its state at `t_end`."""
        return self

    # What a solver may exploit.

    def constants(self) -> Constants | None:
        """The coefficients, if X obeys an equation that has closed forms on quadratics."""
        return None

    def state_from(self, t: Scalar, x: Array, v: Array, problem: Objective) -> State:
        """The state with position x and velocity v, for a flow that has `constants`."""
        raise NotImplementedError

    def stiffness(self, problem: Objective) -> float:
        """The fastest rate of pure decay, which limits an explicit solver's step."""
        constants = self.constants()
        if constants is not None:
            return stiff_decay(constants.a + constants.beta * problem.L, constants.b * problem.L)
        return problem.L if self.clock_power == FIRST_ORDER else 0.0

    def _checked_over(self, times: Array) -> "Flow":
        """The flow to integrate through these times: itself, unless it rests on something that fails there."""
        return self

    def _candidate(self) -> Candidate | None:
        return self.candidate

    def _trial_key(self) -> Hashable | None:
        """The members of a sweep are tried once between them, if they are of the library and have `constants`.

        Such a field is linear, with the coefficients a + r/t, so ordinary values of its parameters all behave alike.
        """
        if not is_constant(self) or self.switches or self.constants() is None:
            return None
        return type(self), *("ordinary" if _is_ordinary(value) else repr(value) for value in vars(self).values())

    def _candidate_arguments(self, clock: Scalar, state: State, problem: Objective, slope: State) -> tuple[Any, ...]:
        if slope is None:
            slope = self.vector_field(clock, tree_map(copy, state), problem)  # the field may overwrite its argument
        if len(self.variables) == 1:
            return clock, state, slope, problem
        return clock, state[0], slope[0], problem

    def _variables(self, clock: Scalar, state: State, problem: Objective) -> list[tuple[str, Array]]:
        parts = [state] if len(self.variables) == 1 else state
        return [*zip(self.variables, parts, strict=True), *self.report(clock, state, problem).items()]

    def _state_spec(self, problem: Objective) -> StateSpec:
        return StateSpec(self.initial_state(problem), self.variables)

    def _trial_clocks(self, count: int) -> Array:
        """Times that avoid both ends, where a field may be singular."""
        return self.t0 + min(self.t_end - self.t0, _TRIAL_SPAN) * np.geomspace(0.003, 0.9, count)


def matching_of(flow: Flow) -> Matching:
    """The instance's own matching, or else its class's."""
    matching = flow.stated_matching or flow.matching
    if not isinstance(matching, Matching):
        raise InputError(f'A flow\'s matching must be like flows.Matching(clock="eta"), not {matching!r}.')
    return matching


def stiff_decay(friction: float, curvature: float) -> float:
    """The fast rate of decay of x'' + friction·x' + curvature·x = 0 if it is well overdamped, and else 0."""
    return friction if friction**2 > _OVERDAMPED**2 * curvature else 0.0


def _is_ordinary(parameter: object) -> bool:
    """Whether it is not a whole number, which may select a special case, nor so extreme that it spoils a trial."""
    return type(parameter) is float and not parameter.is_integer() and 1e-4 < parameter < 1e2
