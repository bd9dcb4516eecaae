"""The grid of a sweep. A member is one point of it, identified by its index in the flattened grid."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, Indices
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError, unknown
from discretizations.core.layout import Layout, real_array
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, MAX_SWEEP_MEMBERS, require_at_most

START_AXIS = "x0"  # the only axis that is not a parameter


@dataclass(frozen=True, eq=False)
class Grid:
    """The values along each axis. Starts are flat, one a row. `problem_axes` are the parameters of f."""

    axes: dict[str, Array]
    problem_axes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def indices(self, member: int) -> list[int]:
        """The member's index along each axis."""
        return [int(index) for index in np.unravel_index(member, self.shape)]

    def parameters(self, member: int) -> dict[str, float]:
        along = zip(self.axes.items(), self.indices(member), strict=True)
        return {name: float(values[index]) for (name, values), index in along if name != START_AXIS}

    def problem_parameters(self, member: int) -> dict[str, float]:
        return {name: value for name, value in self.parameters(member).items() if name in self.problem_axes}

    def problem_numbers(self) -> Indices:
        """For each member, a number that it shares with those that have the same f."""
        shape = [len(values) if name in self.problem_axes else 1 for name, values in self.axes.items()]
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.shape).ravel()

    def start(self, member: int) -> Array | None:
        """The member's own start, if the grid has such an axis."""
        if START_AXIS not in self.axes:
            return None
        start: Array = self.axes[START_AXIS][self.indices(member)[list(self.axes).index(START_AXIS)]]
        return start

    def coordinates(self, clock: str) -> dict[str, Array]:
        """The result's axes. Starts are numbered, and a parameter named like `clock` (t or k) gets an underscore."""
        coordinates: dict[str, Any] = {}
        for name, values in self.axes.items():
            label = name
            if name == clock:
                while label in self.axes:
                    label += "_"
            coordinates[label] = np.arange(len(values)) if name == START_AXIS else values
        return coordinates


def arguments_among(function: Callable[..., object], names: Collection[str], taken: Collection[str]) -> tuple[str, ...]:
    """Those of the `names` that are arguments of the function. Its `**keywords` get any that are not `taken`."""
    signature = inspect.signature(function)
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in signature.parameters.values())
    found = tuple(name for name in names if name in signature.parameters or (takes_any and name not in taken))
    try:
        signature.bind(**dict.fromkeys(found))
    except TypeError as error:
        raise InputError(
            f"The function of {signature} cannot be called from the grid: {error}. Add that axis."
        ) from None
    return found


def require_axes(grid: Mapping[str, Sequence[Any]]) -> None:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError("grid must map names to values, as in grid={'p': [2, 3, 5]}.")
    for name, values in grid.items():
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0 or not len(values):
            raise InputError(f"grid[{name!r}] must be a sequence with at least one value.")
    members = math.prod(len(values) for values in grid.values())
    require_at_most("The number of members", members, MAX_SWEEP_MEMBERS, "Coarsen the grid.")


def checked_axis(name: str, values: Sequence[Any]) -> Array:
    axis = real_array(values, f"grid[{name!r}]").copy()
    if axis.ndim != 1 or len(np.unique(axis)) < len(values):
        raise InputError(f"grid[{name!r}] must be a sequence of different numbers.")
    return axis


def checked_grid(
    grid: Mapping[str, Sequence[Any]], base: Dynamics, layout: Layout, problem_axes: tuple[str, ...] = ()
) -> Grid:
    """Validate the user's grid. Its keys are parameters of `base` or of f, or "x0" for starts of this layout."""
    known = [*base.parameters(), *problem_axes, START_AXIS]
    for name in grid:
        if name not in known:
            raise unknown(f"parameter of {base.describe().name}:", name, known)
    in_starts = len(grid.get(START_AXIS, ())) * layout.size
    require_at_most("The count of numbers in the starts", in_starts, MAX_ARRAY_ENTRIES, "Give fewer starts.")

    axes = {}
    for name, values in grid.items():
        if name == START_AXIS:
            axes[name] = np.array([layout.flatten(start, "A start") for start in values])
        else:
            axes[name] = checked_axis(name, values)
    return Grid(axes, problem_axes)
