"""The discrete side of a comparison: how many steps, and iterates that are stored, streamed or recorded elsewhere."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from discretizations import Method
from discretizations.core.arrays import Array, norm
from discretizations.core.errors import InputError
from discretizations.core.layout import finite_array, rows
from discretizations.core.limits import MAX_STEPS, require_at_most
from discretizations.core.objective import Objective
from discretizations.core.parameters import NON_NEGATIVE
from discretizations.core.samples import POINT_NAMES
from discretizations.loop import checked_steps
from discretizations.stepping import PythonLoop
from nsa_ode.problems import Problem
from nsa_ode.problems.linear import dense


def steps_for(method: Method, steps: Any, t_end: float | None) -> int:
    """The steps asked for, or as many as fit in the horizon on the method's plain clock."""
    if (steps is None) == (t_end is None):
        raise InputError("Give either steps or t_end (--steps or --t-end), and not both.")
    if t_end is None:
        return checked_steps(steps)
    count = NON_NEGATIVE.checked("t_end", t_end) / method.clock(1) * (1 + 1e-12)  # 0.3/0.1 is 2.999…
    require_at_most("steps", count, MAX_STEPS, "Shorten the horizon.")
    return int(count)


def recorded_points(source: Any, problem: Objective) -> Array:
    """Iterates from an array, a list of points or a file, as one flat point a row."""
    if isinstance(source, str | os.PathLike):
        from nsa_ode.problems.readers import read_matrix

        source = dense(read_matrix(source))
    layout = problem.layout
    if isinstance(source, Mapping) and layout.parts and source.keys() == layout.parts.keys():
        source = rows({key: source[key] for key in layout.parts})
    elif isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        source = [layout.flatten(point, "An iterate") for point in source]
    points = finite_array(source, "iterates")
    if not points.ndim or not len(points) or points[0].size != layout.size:
        raise InputError(f"iterates has shape {points.shape}, but needs one row of {layout.size} numbers for each k.")
    points = rows(points)
    if norm(points[0] - problem.x0) > 1e-6 * norm(problem.x0) + 1e-30:
        raise InputError(
            "The first recorded iterate is not the problem's x0. Record the start too, or start the problem "
            "there, with problem.starting_at(...) or --x0."
        )
    return points


def streamed(method: Method, problem: Problem, kept: Array, sequence: str) -> Iterator[Array]:
    """The rows of one sequence, computed afresh so that they need not be held."""
    objective = problem.objective(centred=method.invariant)
    shift = objective.origin if objective.origin is not None and sequence in POINT_NAMES else 0.0
    for _, states in PythonLoop(method.planned(int(kept[-1])), objective, None).batches(kept):
        yield from states[sequence] + shift
