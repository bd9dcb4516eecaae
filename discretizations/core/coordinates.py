"""From the flat, centred coordinates of a run back to the user's own."""

from typing import Any

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.solver_objective import SolverObjective


def offset(problem: SolverObjective, is_point: bool) -> Scalar:
    """What takes a variable to the user's coordinates: x⋆ for a point of a centred problem, else 0."""
    return problem.origin if problem.origin is not None and is_point else 0.0


def in_user_coordinates(problem: SolverObjective, samples: Array, is_point: bool) -> Any:
    """Samples of one variable, time first, moved in place to the position and the shape of the user's x.

    A scalar, or a vector whose length is not that of x, stays as it is.
    """
    if samples.shape[1:] != problem.x0.shape:
        return samples
    if problem.origin is not None and is_point:
        begins_at_start = len(samples) > 0 and np.array_equal(samples[0], problem.x0)
        samples += problem.origin
        if begins_at_start:
            samples[0] = problem.start  # (x0 − x⋆) + x⋆ is not quite x0
    return problem.layout.restore(samples)
