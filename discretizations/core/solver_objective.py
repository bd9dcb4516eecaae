"""A problem as a solver sees it.

`prepare` fixes a user's `Problem` for one study, as a `PreparedProblem`. That gives a `SolverObjective`, plain or
centred on x⋆, which is the `Objective` that hooks get, with the costs and the noise levels that a solver needs.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from discretizations.core.arrays import Array
from discretizations.core.capabilities import Capabilities
from discretizations.core.dynamics import Dynamics, require_fit
from discretizations.core.errors import InputError
from discretizations.core.fingerprint import own_attributes
from discretizations.core.jax_setup import split, to_device
from discretizations.core.objective import MonotoneOperator, Objective
from discretizations.core.results import ProblemInfo
from discretizations.core.snapshot import is_pure

_EXPENSIVE_GRADIENT = 10**6  # multiplications


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverObjective(Objective):
    """An objective with what it takes to plan a run on it, and to say how far the results can be trusted."""

    start: Array  # x0 in the user's coordinates
    gap_noise: float  # the uncertainty of every gap, however exact the position
    convex: bool | None  # None: assumed until seen otherwise
    width: int  # the memory that one evaluation takes, in numbers
    cost: int  # multiplications in one gradient
    steepness: float = 0.0  # how fast the gap rises off a penalty's kink, which the gradient mapping does not show
    origin_error: float = 0.0  # how far centring may have moved the path, in the user's coordinates
    is_random: bool = False  # two gradients at one point may differ
    scales: Array | None = None  # the square root of f's curvature along each axis, at x⋆
    # The size of x0 and x⋆, with each variable weighed by √(its curvature / the total curvature). On unscaled data
    # this is far under their length. It includes any other noise of a step, in units of the rounding. It is
    # infinite if there is no such bound, as for a function whose gaps are differences of its values.
    extent: float = math.inf

    @property
    def is_expensive(self) -> bool:
        """Whether a gradient costs so much that Python's overhead is negligible, and compiling saves nothing."""
        return self.cost >= _EXPENSIVE_GRADIENT

    def is_pure(self) -> bool:
        """Whether the user's functions in it are seen to draw nothing and to change nothing."""
        return is_pure(self, lambda: (self.value(self.x0), self.forward_backward(self.x0, 1 / self.L)))

    @cached_property
    def _on_device(self) -> tuple[list[Any], object]:
        leaves, skeleton = split(self)
        return to_device(leaves), skeleton

    @cached_property
    def _programs(self) -> dict[Hashable, Callable[..., Any]]:
        """The compiled programs that are to be freed with this objective."""
        return {}

    @cached_property
    def _compiled_for(self) -> set[type]:
        """The classes of the flows and methods that have been compiled for this objective."""
        return set()

    def __getstate__(self) -> dict[str, object]:
        """The fields alone: what was compiled or moved to a device belongs to this process."""
        return own_attributes(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverOperator(MonotoneOperator, SolverObjective):
    """The same for an operator, which is never centred. `convex` says whether it is monotone."""

    decay: float  # the largest eigenvalue of (J + Jᵀ)/2 that was seen; the rest of L is rotation

    def is_pure(self) -> bool:
        return is_pure(self, lambda: self.grad(self.x0))


class Solvable(Protocol):
    """The part of `nsa_ode.Problem` that running a method takes."""

    name: str

    def objective(self, centred: bool = False) -> SolverObjective: ...

    def describe(self) -> ProblemInfo: ...

    def _frozen(self) -> "Solvable": ...

    @property
    def n(self) -> int: ...

    @property
    def traceable(self) -> bool: ...


class PreparedProblem:
    """A problem as it stands when a study begins, and what is known of the flows and methods that run on it.

    A `Problem` checks at every call whether the user's functions have changed, which means hashing all that they
    capture. A study does that once, here.
    """

    def __init__(self, problem: Solvable) -> None:
        self._problem = problem._frozen()
        self.name, self.n = problem.name, problem.n
        self._capabilities: dict[int, tuple[Dynamics, Capabilities]] = {}  # each is held, so that no id is used again

    def objective(self, centred: bool = False) -> SolverObjective:
        """The problem on flat vectors. `centred` moves x⋆ to 0 where it can."""
        return self._centred if centred else self._plain

    def objective_for(self, dynamics: Dynamics, may_centre: bool = True) -> SolverObjective:
        """The problem as these hooks will see it, centred if they allow that. A wrong kind of problem is refused."""
        capabilities = self.capabilities(dynamics)
        require_fit(dynamics, self._plain, capabilities)
        return self.objective(centred=may_centre and capabilities.invariant)

    @property
    def original(self) -> Solvable:
        """The problem with the user's own form of x, as a tracked function is given it."""
        return self._problem

    def describe(self) -> ProblemInfo:
        return self._info

    def capabilities(self, dynamics: Dynamics) -> Capabilities:
        if id(dynamics) not in self._capabilities:
            self._capabilities[id(dynamics)] = dynamics, dynamics.capabilities(self._plain)
        return self._capabilities[id(dynamics)][1]

    @cached_property
    def traceable(self) -> bool:
        """Whether JAX can compile the problem."""
        return self._problem.traceable

    @cached_property
    def _plain(self) -> SolverObjective:
        return self._problem.objective()

    @cached_property
    def _centred(self) -> SolverObjective:
        return self._problem.objective(centred=True)

    @cached_property
    def _info(self) -> ProblemInfo:
        return self._problem.describe()


def require_problem(problem: object) -> None:
    if not hasattr(problem, "objective"):
        raise InputError(
            f"Expected a problem, not {type(problem).__name__}. Build one with nsa_ode.Problem(f, x0) "
            "or a function of nsa_ode.problems."
        )


def prepare(problem: Solvable) -> PreparedProblem:
    require_problem(problem)
    return PreparedProblem(problem)
