"""What a solver knows of a problem, beyond what a hook sees."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError
from discretizations.core.fingerprint import own_attributes
from discretizations.core.jax_setup import split, to_device
from discretizations.core.objective import Objective
from discretizations.core.results import ProblemInfo
from discretizations.core.snapshot import is_pure


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverObjective(Objective):
    """An objective with what it takes to plan a run on it, and to say how far the results can be trusted."""

    start: Array  # x0 in the user's coordinates
    gap_noise: float  # the uncertainty of every gap, however exact the position
    convex: bool | None  # None: assumed until seen otherwise
    width: int  # numbers that one evaluation holds at a time
    cost: int  # multiplications in one gradient
    steepness: float = 0.0  # how fast the gap rises off a penalty's kink, which the gradient mapping does not show
    origin_error: float = 0.0  # how far centring may have moved the path, in the user's coordinates
    is_random: bool = False  # two gradients at one point may differ
    scales: Array | None = None  # the square root of f's curvature along each axis, at x⋆
    # The size of x0 and x⋆, with each variable weighed by the root of its share of the curvature. On unscaled data
    # this is far under their length. It includes any other noise of a step, in units of the rounding. It is
    # infinite if there is no such bound, as for a function whose gaps are differences of its values.
    extent: float = math.inf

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
        """The flows and methods for which compiling has been paid already."""
        return set()

    def __getstate__(self) -> dict[str, object]:
        """The fields alone: what was compiled or moved to a device belongs to this process."""
        return own_attributes(self)


class Solvable(Protocol):
    """The part of `nsa_ode.Problem` that running a method takes."""

    def objective(self, centred: bool = False) -> SolverObjective: ...

    def describe(self) -> ProblemInfo: ...

    @property
    def n(self) -> int: ...

    @property
    def traceable(self) -> bool: ...


def require_problem(problem: object) -> None:
    if not hasattr(problem, "objective"):
        raise InputError(
            f"Expected a problem, not {type(problem).__name__}. Build one with nsa_ode.Problem(f, x0) "
            "or a function of nsa_ode.problems."
        )


def objective_to_run(dynamics: Dynamics, problem: Solvable) -> SolverObjective:
    """The objective centred on x⋆ if the flow or the method allows that, and else in true coordinates."""
    plain = problem.objective()
    if plain.is_random and dynamics._rule_name != "step":
        raise InputError(
            "f or its gradient differs from call to call, so it has no flow. Give the loss on all the data. "
            "For minibatches beside their SDE, use nsa_ode.ensemble(method, problem, steps, batch=...)."
        )
    return problem.objective(centred=True) if dynamics.capabilities(plain).invariant else plain
