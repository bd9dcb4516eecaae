"""The simplified Newton iteration for one window (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8).

With the contraction θ = |Δₖ|/|Δₖ₋₁| of the corrections Δ, the error that is left is about θ/(1 − θ)·|Δₖ|. The iteration
stops once that is within its goal.
"""

import math
from typing import NamedTuple, Protocol

from discretizations.core.arrays import TINY, Array

_MAX_ITERATIONS = 20
_STALLED = 0.5  # give up if two iterations together reduce the correction by less than this factor
_MAX_CONTRACTION = 0.7  # a larger θ is rounding if the correction is small, and divergence if it is not
# As in RADAU5, the first iteration is judged by the θ of the previous window. That θ is raised to this power each time,
# so that it drifts towards 1 and has to be measured again every few windows.
_INHERITED_POWER = 0.7
_MIN_CONTRACTION = 1e-8


class CollocationEquations(Protocol):
    """The equations of one window: all that Newton's method and the stepper know of a formulation."""

    initial: Array  # the value of the unknowns at the window's start
    unknowns: Array  # one row for each node: a guess at first, and corrected in place
    growth_rate: float  # the largest real part of an eigenvalue of the Jacobian
    min_contraction: float  # a smaller θ is not trusted
    jacobian_evaluations: int  # of the field, beside one for each node in each iteration
    unknowns_are_gradients: bool  # of f, at the first variable

    def correction(self) -> tuple[Array, Array]:
        """Newton's step, and a vector whose norm is the RMS change of the states. It costs one batch of gradients."""

    def states(self) -> Array:
        """The states at the window's start and at its nodes."""

    def matches_real_calls(self, states: Array) -> bool:
        """Whether the linear structure or the batches that replaced the field agree with plain calls of it."""

    def accept(self, states: Array, iterations: int) -> None:
        """Pass on to the next window whatever it can reuse."""


class Convergence(NamedTuple):
    """How an iteration went, which is also the forecast for the next window."""

    has_converged: bool = False
    iterations: int = 0
    contraction: float = 0.1  # the geometric mean of θ

    @property
    def measured_contraction(self) -> float:
        """0 after a single iteration, when `contraction` is only inherited."""
        return self.contraction if self.iterations > 1 else 0.0


def solve(equations: CollocationEquations, goal: float, previous: Convergence) -> Convergence:
    """Correct the unknowns until the states are within `goal` of their limit, or are seen not to converge."""
    contraction = min(max(previous.contraction, _MIN_CONTRACTION) ** _INHERITED_POWER, _MAX_CONTRACTION)
    sizes: list[float] = []
    while len(sizes) < _MAX_ITERATIONS:
        correction, change = equations.correction()
        size = math.sqrt(change.dot(change))
        if not size < math.inf:
            break
        if sizes:
            contraction = min(size / (sizes[-1] + TINY), _MAX_CONTRACTION)
        sizes.append(size)
        equations.unknowns += correction
        if size * max(contraction, equations.min_contraction) <= goal * (1 - contraction):
            if len(sizes) > 2:
                contraction = min((size / sizes[0]) ** (1 / (len(sizes) - 1)), _MAX_CONTRACTION)
            return Convergence(True, len(sizes), contraction)
        if len(sizes) > 2 and size > _STALLED * sizes[-3]:
            break
    return Convergence(False, len(sizes))
