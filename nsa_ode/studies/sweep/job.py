"""A sweep as a `Job`, of which any thread or process can compute a `Chunk`."""

import hashlib
import json
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import discretizations as dz
from discretizations.core.arrays import Array, Indices
from discretizations.core.errors import Error, InputError, RunError
from discretizations.core.fingerprint import Inspection, inspected
from discretizations.core.layout import rows
from discretizations.core.parameters import SCALARS_PER_SAMPLE
from discretizations.core.simulation import MEASURED, Quantity
from discretizations.core.snapshot import is_pure
from discretizations.core.solver_objective import prepare, require_problem
from nsa_ode.flows import Flow
from nsa_ode.problems import Problem
from nsa_ode.solvers.collocation import releases_the_gil
from nsa_ode.solvers.error_control import Settings
from nsa_ode.solvers.flow_simulation import FlowSimulation
from nsa_ode.solvers.system import System
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.sweep.grid import Grid, checked_axis

Swept: TypeAlias = Flow | dz.Method
Family: TypeAlias = Callable[..., Problem]  # of the parameters of f, by keyword

QUANTITIES = (*MEASURED, "x", "t")
BY_NAME = ("tracked", "tracked_floor")  # dicts of arrays, which a chunk holds under "tracked.NAME" and so on
COMPILED = ("diffrax", "jax")  # the backends whose members share one compilation

_MIN_CHUNKS = 32  # enough to keep several workers busy to the end
_MAX_CHUNK_MEMBERS = 64  # enough to hide the cost of sending it, and little to lose in a crash
_MAX_CHUNK_NUMBERS = 2**21  # 16 MB, since several chunks are in memory at once


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some members that were computed together. Each array has a row for each, which is NaN from where it stopped.

    `failures` has the cause for each member that failed. `retryable_failures` are those that may succeed on another
    attempt: memory ran out, a worker died, or the user's function raised an error.
    """

    members: Indices
    arrays: dict[str, Array] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    retryable_failures: set[int] = field(default_factory=set)

    def without_retryable(self) -> "Chunk":
        """The members whose outcome is deterministic, which are the ones worth storing."""
        kept = ~np.isin(self.members, list(self.retryable_failures))
        arrays = {name: values[kept] for name, values in self.arrays.items()}
        failures = {member: cause for member, cause in self.failures.items() if member not in self.retryable_failures}
        return Chunk(self.members[kept], arrays, failures, self.notes)

    def checksum_for(self, store: str) -> str:
        """A checksum of all that the chunk holds, and of the store that it was computed for."""
        checksum = hashlib.sha256(json.dumps([store, self.members.tolist(), self.failures, self.notes]).encode())
        for name, values in sorted(self.arrays.items()):
            checksum.update(repr((name, values.shape)).encode())
            checksum.update(values.astype("<f8").tobytes())
        return checksum.hexdigest()


def central_problem(
    family: Family, grid: Mapping[str, Sequence[Any]], names: Sequence[str]
) -> tuple[Problem, dict[str, float]]:
    """The problem in the middle of these axes, or else the next that can be built, and its parameters."""
    axes = Grid({name: checked_axis(name, grid[name]) for name in names})
    middle, errors = int(np.ravel_multi_index([length // 2 for length in axes.shape], axes.shape)), []
    for offset in range(axes.size):
        parameters = axes.parameters((middle + offset) % axes.size)
        try:
            problem = _built(family, parameters)
        except Exception as error:  # those members will be listed as failed
            errors.append(error)
        else:
            return problem, parameters
    raise errors[0]


def _built(family: Family, parameters: Mapping[str, float]) -> Problem:
    """A whole number is passed as an int, since it may be a size or a seed."""
    problem = family(**{name: int(value) if _is_count(value) else value for name, value in parameters.items()})
    require_problem(problem)
    return problem


def _is_count(value: float) -> bool:
    return value.is_integer() and 0 <= value < 2**53


class _LastProblem(threading.local):
    """The problem that this thread built last. Members with one f follow one another, so one is enough."""

    parameters: dict[str, float] | None = None
    problem: Problem

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _LastProblem, ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """`settings` are as the user gave them, and `backend` is the one that was chosen for the sweep.

    If f has parameters, `family` makes each member's problem, and `problem` is the one at the parameters `centre`.
    """

    base: Swept
    problem: Problem
    grid: Grid
    clock: NDArray[Any]  # the times of a flow, or the kept steps of a method
    settings: Settings
    keep: str
    backend: str = "auto"
    has_pure_hooks: bool = True  # found once, before any member runs
    track: Mapping[str, Quantity] = field(default_factory=dict)
    family: Family | None = None
    centre: Mapping[str, float] = field(default_factory=dict)
    _last: _LastProblem = field(default_factory=_LastProblem)

    @property
    def tracked_functions(self) -> dict[str, Callable[..., Any]]:
        return {name: quantity for name, quantity in self.track.items() if callable(quantity)}

    @cached_property
    def is_pure(self) -> bool:
        """Whether no function of the job draws random numbers, reads a file or changes anything."""
        objective = self.problem.objective()
        if not (self.has_pure_hooks and objective.is_pure()):
            return False
        if self.family is not None:
            build = partial(_built, self.family, self.centre)
            if not is_pure(self.family, lambda: build().digests()):
                return False
        functions, problem = list(self.tracked_functions.values()), self.problem
        if functions and not is_pure(functions, lambda: [f(1.0, problem.x0, problem) for f in functions]):
            return False
        if not isinstance(self.base, Flow) or (candidate := self.base.candidate) is None:
            return True
        t, x0 = self.base.t0 + 1.0, objective.x0
        return is_pure(candidate, lambda: candidate(t, x0.copy(), x0.copy(), objective))

    @property
    def inspection(self) -> Inspection:
        """What the job's functions capture. Not cached: it holds whole modules, which must not be pickled."""
        return inspected([self.base, self.problem, self.family, self.tracked_functions], with_data=False)

    def central_member(self) -> Swept:
        """The member in the middle of the grid. Unlike `base`, it does not depend on values that the grid replaces."""
        middle = np.ravel_multi_index([length // 2 for length in self.grid.shape], self.grid.shape)
        try:
            return self._with_parameters(self.grid.parameters(int(middle)))
        except Exception:  # that member will be listed as failed
            return self.base

    def runs_in_kernel(self) -> bool:
        """Whether a typical member spends its windows in the compiled kernel, which releases the GIL."""
        flow, problem = self.central_member(), prepare(self.problem)
        if self.backend != "collocation" or not isinstance(flow, Flow):
            return False
        return releases_the_gil(System(flow, problem.objective_for(flow), problem.capabilities(flow)))

    def chunks(self, wanted: Indices) -> list[Indices]:
        """Split the members into chunks, the most expensive first, so that the cores finish at about the same time.

        This is longest-processing-time-first scheduling, with stiffness as the estimate of cost. Members with
        the same f are kept together, so that it is built and minimised once.
        """
        if not len(wanted):
            return []
        stiffest_first = wanted[np.lexsort((-self._stiffness()[wanted], self.grid.problem_numbers()[wanted]))]
        per_sample = SCALARS_PER_SAMPLE + 2 * len(self.track) + (0 if self.keep == "scalars" else self.problem.n)
        fitting = _MAX_CHUNK_NUMBERS // (len(self.clock) * per_sample)
        size = max(min(len(wanted) // _MIN_CHUNKS, _MAX_CHUNK_MEMBERS, fitting), 1)
        return np.split(stiffest_first, range(size, len(wanted), size))

    def run(self, members: Indices) -> Chunk:
        """Compute these members. One that fails is listed with its cause, and the rest finish."""
        chunk = Chunk(members)
        for row, member in enumerate(members.tolist()):
            result: Trajectory | dz.Run | None = None
            try:
                result = self._solve(member)
            except Error as error:
                chunk.failures[member] = str(error)
                if isinstance(error.__cause__, MemoryError | OSError):
                    chunk.retryable_failures.add(member)
                if isinstance(error, RunError):
                    result = error.partial
            except Exception as error:  # a user's function may raise anything
                chunk.failures[member] = repr(error)
                chunk.retryable_failures.add(member)
            if result is not None and len(result.t):
                self._record(chunk, row, result)
        return chunk

    def _with_parameters(self, parameters: dict[str, float]) -> Swept:
        """`base` with other parameters. An int of `base` stays an int if it can, since it may be a count."""
        changes = {}
        for name, value in parameters.items():
            if name not in self.base.parameters():  # it is f's alone
                continue
            is_integer = isinstance(getattr(self.base, name), int) and value.is_integer()
            changes[name] = int(value) if is_integer else value
        member = replace(self.base, **changes)  # type: ignore[arg-type]
        if not self.has_pure_hooks:  # undoing a trial would also undo what members on other threads do meanwhile
            object.__setattr__(member, "pure", False)
        return member

    def _stiffness(self) -> Array:
        """An estimate for each member: the sum of the stiffnesses found by varying one parameter at a time."""
        total = np.zeros(self.grid.shape)
        for axis, (name, values) in enumerate(self.grid.axes.items()):
            if name in self.base.parameters():
                along = np.array([self._stiffness_at(name, value) for value in values.tolist()])
                np.moveaxis(total, axis, -1)[...] += along
        return total.ravel()

    def _stiffness_at(self, name: str, value: float) -> float:
        try:
            member = self._with_parameters({name: value})
            return float(member.stiffness(self.problem.objective())) if isinstance(member, Flow) else 0.0
        except Exception:  # such a member fails at once
            return 0.0

    def _problem_of(self, member: int) -> Problem:
        parameters, last = self.grid.problem_parameters(member), self._last
        if self.family is None or parameters == self.centre:
            return self.problem
        if last.parameters != parameters:
            last.problem, last.parameters = _built(self.family, parameters), parameters
        if self.keep != "scalars" and last.problem._layout != self.problem._layout:
            raise InputError("Its x has another shape than the other members' x. Sweep with keep='scalars'.")
        return last.problem

    def _solve(self, member: int) -> Trajectory | dz.Run:
        dynamics, problem = self._with_parameters(self.grid.parameters(member)), self._problem_of(member)
        if (start := self.grid.start(member)) is not None:
            problem = problem.starting_at(problem.objective().layout.restore(start))
        if isinstance(dynamics, dz.Method):
            every = int(self.clock[1]) if len(self.clock) > 1 else 1
            steps, backend = int(self.clock[-1]), self.backend
            return dz.iterate(dynamics, problem, steps, backend=backend, every=every, keep=self.keep, track=self.track)
        # SciPy and diffrax take any flow. The others take only some, so under "auto" each member chooses again.
        takes_any = self.backend in ("scipy", *COMPILED)
        settings = replace(self.settings, backend=self.backend) if takes_any else self.settings
        return FlowSimulation(dynamics, prepare(problem), self.clock, settings, self.keep, track=self.track).run()

    def _record(self, chunk: Chunk, row: int, result: Trajectory | dz.Run) -> None:
        notes = list(result.notes)
        if isinstance(result, Trajectory) and result.solver.backend != self.backend:
            notes.append(f"Some members ran on {result.solver.backend}, which suits their parameters better.")
        chunk.notes.extend(note for note in notes if note not in chunk.notes)
        found = {name: getattr(result, name) for name in QUANTITIES}
        found |= {f"{group}.{name}": values for group in BY_NAME for name, values in getattr(result, group).items()}
        for name, values in found.items():
            if values is None or (name == "t" and isinstance(result, Trajectory)):  # flows share their times
                continue
            if not isinstance(values, np.ndarray):
                values = rows(values)
            if name not in chunk.arrays:
                chunk.arrays[name] = np.full((len(chunk.members), len(self.clock), *values.shape[1:]), np.nan)
            chunk.arrays[name][row, : len(values)] = values
