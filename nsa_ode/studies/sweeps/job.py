"""A sweep as a picklable job, which any worker can run a chunk of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import discretizations as dz
from discretizations.core.arrays import Array
from discretizations.core.errors import Error, InputError, RunError, unknown
from discretizations.core.layout import real_array, rows
from discretizations.core.limits import MAX_SWEEP_MEMBERS, require_at_most
from nsa_ode.problems import Problem
from nsa_ode.solvers.solve import Settings, trace

QUANTITIES = ("value", "gap", "floor", "grad_norm", "energy", "bound", "x", "t")


class Chunk(NamedTuple):
    """Finished members, by their flat places in the grid. A failed one is NaN from where it stopped."""

    members: Array
    arrays: dict[str, Array]
    failures: dict[int, str]
    notes: list[str]


def checked_grid(base: Any, problem: Problem, grid: Mapping[str, Sequence[Any]]) -> dict[str, Array]:
    """Each axis as an array; the starts are flat, one a row."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError("grid must map names to values, as in grid={'p': [2, 3, 5]}.")
    known, axes = [*base.parameters(), "x0"], {}
    for name, values in grid.items():
        if name not in known:
            raise unknown(f"parameter of {base.describe().name}:", name, known)
        if not hasattr(values, "__len__") or not len(values):
            raise InputError(f"grid[{name!r}] must be a sequence with at least one value.")
    require_at_most("The number of members", math.prod(map(len, grid.values())), MAX_SWEEP_MEMBERS, "Coarsen the grid.")
    for name, values in grid.items():
        if name == "x0":
            axes[name] = np.array([problem.objective().layout.flatten(start, "A start") for start in values])
        else:
            axes[name] = real_array(values, f"grid[{name!r}]").copy()
            if axes[name].ndim != 1 or len(np.unique(axes[name])) < len(values):
                raise InputError(f"grid[{name!r}] must be a sequence of different numbers.")
    return axes


@dataclass(frozen=True, eq=False)
class Job:
    base: Any
    problem: Problem
    grid: dict[str, Array]
    clock: Array  # the times of a flow, or the kept steps of a method
    settings: Settings
    keep: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    def parameters(self, member: int) -> dict[str, Any]:
        places = np.unravel_index(member, self.shape)
        return {name: values[i] for (name, values), i in zip(self.grid.items(), places, strict=True)}

    def chunks(self) -> list[Array]:
        """Members of like cost together, the dearest first, so that no core is left with a long one at the end."""
        count = math.prod(self.shape)
        beta = self.grid.get("beta", np.zeros(1)).reshape([-1 if name == "beta" else 1 for name in self.grid])
        order = np.argsort(-np.broadcast_to(beta, self.shape).ravel(), kind="stable")  # β sets the stiffness
        numbers = len(self.clock) * (8 + self.problem.n * (self.keep != "scalars"))
        size = max(min(count // 32, 64, 2**21 // numbers), 1)
        return np.split(order, range(size, count, size))

    def run(self, members: Array) -> Chunk:
        chunk = Chunk(members, {}, {}, [])
        for row, member in enumerate(members.tolist()):
            try:
                result = self._member(self.parameters(member))
            except Exception as error:  # a user's callback may raise anything, and the rest must finish
                chunk.failures[member] = str(error) if isinstance(error, Error) else repr(error)
                result = error.partial if isinstance(error, RunError) else None
            if result is None or not len(result.t):
                continue
            chunk.notes.extend(note for note in result.notes if note not in chunk.notes)
            for name in QUANTITIES if isinstance(self.base, dz.Method) else QUANTITIES[:-1]:
                if (values := getattr(result, name)) is not None:
                    values = rows(values) if isinstance(values, dict) else values
                    if name not in chunk.arrays:
                        chunk.arrays[name] = np.full((len(members), len(self.clock), *values.shape[1:]), np.nan)
                    chunk.arrays[name][row, : len(values)] = values
        return chunk

    def _member(self, parameters: dict[str, Any]) -> Any:
        problem = self.problem
        if "x0" in parameters:
            problem = problem.starting_at(problem.objective().layout.restore(parameters.pop("x0")))
        dynamics = replace(self.base, **parameters)
        if not isinstance(dynamics, dz.Method):
            return trace(dynamics, problem, self.clock, self.settings, self.keep)[0]
        every = int(self.clock[1]) if len(self.clock) > 1 else 1
        return dz.iterate(
            dynamics, problem, int(self.clock[-1]), backend=self.settings.backend, every=every, keep=self.keep
        )
