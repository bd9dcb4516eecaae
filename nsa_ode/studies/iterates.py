"""The discrete side of a study: how many steps, and iterates that are held, made again, or recorded elsewhere."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from discretizations import Method, Run, iterate
from discretizations.core.arrays import Array
from discretizations.core.coordinates import offset
from discretizations.core.errors import InputError
from discretizations.core.layout import rows
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, MAX_STEPS, NON_NEGATIVE, require_at_most, whole_number
from discretizations.core.progress import Progress
from discretizations.core.solver_objective import SolverObjective, objective_to_run
from discretizations.iteration import checked_steps, replay
from discretizations.loops import PythonLoop
from discretizations.oracles import Oracle
from nsa_ode.problems import Problem
from nsa_ode.studies.recorded import recorded_points

_ROUNDED_UP = 1 + 1e-12  # a horizon of 0.3 holds three steps of 0.1, though 0.3/0.1 is 2.999…
_FEW_NUMBERS = 2**19  # a sequence of 4 MB is held even if only scalars are wanted, rather than made again


def steps_for(method: Method, steps: object, t_end: float | None) -> int:
    """The steps asked for, or as many as fit in the horizon on the method's plain clock."""
    if (steps is None) == (t_end is None):
        raise InputError("Give either steps or t_end (--steps or --t-end), and not both.")
    if t_end is None:
        return checked_steps(steps)
    horizon = NON_NEGATIVE.checked("t_end", t_end) * _ROUNDED_UP
    if np.ndim(method.eta):
        return _scheduled_steps(method, horizon)
    count = horizon / float(method.clock(1))
    require_at_most("steps", count, MAX_STEPS, "Shorten the horizon.")
    return int(count)


def _scheduled_steps(method: Method, horizon: float) -> int:
    """The steps that fit in the horizon, if each has an η of its own."""
    times = method.clock(np.arange(np.size(method.eta) + 1))
    if horizon >= 2 * times[-1] - times[-2]:  # one more step would fit
        raise InputError(f"eta has values up to t = {times[-1]:.4g} only. Give more, or shorten the horizon.")
    return int(times.searchsorted(horizon, side="right")) - 1


def recorded_for(method: Method, problem: Problem, source: Any, steps: object, t_end: float | None) -> Array:
    """The recorded iterates, cut to the steps or the horizon if one is given."""
    points = recorded_points(source, problem.objective(), variables=problem.describe().variables)
    if steps is None and t_end is None:
        return points
    count = steps_for(method, steps, t_end)
    if count >= len(points):
        raise InputError(f"iterates has {len(points)} rows, too few for {count} steps. Leave steps out.")
    return points[: count + 1]


def is_repeatable(method: Method, problem: SolverObjective) -> bool:
    """Whether a second run would give the same iterates, and go unnoticed by the user's code."""
    return method.capabilities(problem).pure and problem.is_pure()


def require_room_to_hold(samples: int, n: int) -> None:
    remedy = "A run that cannot be repeated is held whole to be compared. Take fewer steps, or keep fewer (every=)."
    require_at_most("The count of numbers to hold", samples * n, MAX_ARRAY_ENTRIES, remedy)


def loop_for(backend: str, method: Method, problem: Problem) -> str:
    """The backend of a method's loop that goes with this backend of the flows: both are compiled, or neither is."""
    if backend == "diffrax" and problem.traceable and method.capabilities(problem.objective()).traceable:
        return "jax"
    return "numpy" if backend == "scipy" else "auto"


def without_vectors(run: Run) -> Run:
    scalars = {name: values for name, values in run.state.items() if getattr(values, "ndim", None) == 1}
    return replace(run, x=None, state=scalars)


@dataclass(frozen=True, eq=False)
class Iterates:
    """A run that gives any of its sequences row by row, even if it holds only scalars."""

    method: Method
    problem: Problem
    run: Run

    @classmethod
    def made(
        cls,
        method: Method,
        problem: Problem,
        steps: int,
        *,
        oracle: Oracle | None,
        backend: str,
        every: int,
        keep: str,
        progress: Progress | None,
    ) -> "Iterates":
        """Run the method. `backend` is that of the flows."""
        method, objective = method.planned(steps), problem.objective()
        samples = steps // whole_number("every", every, least=1) + 1
        if keep == "scalars":
            if samples * problem.n <= _FEW_NUMBERS:
                keep = "all"
            elif oracle is not None or not is_repeatable(method, objective):
                require_room_to_hold(samples, problem.n)
                keep = "all"
        loop = loop_for(backend, method, problem) if oracle is None else "numpy"
        run = partial(iterate, method, problem, steps, oracle=oracle, backend=loop, every=every, progress=progress)
        if keep != "scalars" or method.pure:
            return cls(method, problem, run(keep=keep))
        with method.capabilities(objective).snapshot() as before:
            scalars = run(keep=keep)
        if not before.changed:
            return cls(method, problem, scalars)
        # The step has a memory that no trial reached. That is put back, and this time the run is held.
        require_room_to_hold(samples, problem.n)
        return cls(method, problem, run(keep="all"))

    @classmethod
    def recorded(cls, method: Method, problem: Problem, points: Array, *, every: int, keep: str) -> "Iterates":
        run = replay(method, problem, points, every, "all" if keep == "scalars" else keep)
        return cls(method.planned(len(points) - 1), problem, run)

    def rows(self, sequence: str) -> Iterable[Array]:
        """A matrix if the vectors are held, and else a stream. Recorded iterates stand for whichever is asked for."""
        if self.run.x is None:
            return self._made_again(sequence)
        if self.run.backend == "recorded" or sequence == "x":
            return rows(self.run.x)
        return rows(self.run.state[sequence])

    def _made_again(self, sequence: str) -> Iterator[Array]:
        objective = objective_to_run(self.method, self.problem)
        loop = PythonLoop(self.method, objective, None)
        for _, states in loop.batches(self.run.k):
            samples = states[sequence].reshape(len(states[sequence]), -1)
            yield from samples + offset(objective, sequence in loop.capabilities.points)
