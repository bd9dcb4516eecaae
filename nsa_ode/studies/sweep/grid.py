"""The grid of a sweep. A member is one point of it, identified by its index in the flattened grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError, unknown
from discretizations.core.layout import Layout, real_array
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, MAX_SWEEP_MEMBERS, require_at_most

START_AXIS = "x0"  # the only axis that is not a parameter


@dataclass(frozen=True, eq=False)
class Grid:
    """The values along each axis. Starts are flat, one a row."""

    axes: dict[str, Array]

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


def checked_grid(grid: Mapping[str, Sequence[Any]], base: Dynamics, layout: Layout) -> Grid:
    """Validate the user's grid. Its keys are parameters of `base`, or "x0" for starts of this layout."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError("grid must map names to values, as in grid={'p': [2, 3, 5]}.")
    known = [*base.parameters(), START_AXIS]
    for name, values in grid.items():
        if name not in known:
            raise unknown(f"parameter of {base.describe().name}:", name, known)
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0 or not len(values):
            raise InputError(f"grid[{name!r}] must be a sequence with at least one value.")
    members = math.prod(len(values) for values in grid.values())
    require_at_most("The number of members", members, MAX_SWEEP_MEMBERS, "Coarsen the grid.")
    in_starts = len(grid.get(START_AXIS, ())) * layout.size
    require_at_most("The count of numbers in the starts", in_starts, MAX_ARRAY_ENTRIES, "Give fewer starts.")

    axes = {}
    for name, values in grid.items():
        if name == START_AXIS:
            axes[name] = np.array([layout.flatten(start, "A start") for start in values])
            continue
        axes[name] = real_array(values, f"grid[{name!r}]").copy()
        if axes[name].ndim != 1 or len(np.unique(axes[name])) < len(values):
            raise InputError(f"grid[{name!r}] must be a sequence of different numbers.")
    return Grid(axes)
