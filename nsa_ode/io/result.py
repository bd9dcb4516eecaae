"""What every result can do: save itself, export a table, and become an xarray Dataset."""

from __future__ import annotations

import csv
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from discretizations.core.results import Summarised
from nsa_ode.io import netcdf
from nsa_ode.io.files import as_path, atomically
from nsa_ode.io.tree import Flattened, Record, Values

if TYPE_CHECKING:
    import xarray

_CELLS_AT_A_TIME = 100_000  # each becomes a Python float on its way to the file, so this takes a few megabytes


class Result(Record, Summarised):
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file that `nsa_ode.load` reads back whole, and return its path.

        Args:
            path: Where to write. A file that is there is replaced only once the new one is complete.
                A path that ends in .csv exports a table, as `to_csv` does.

        Example:
            >>> import tempfile, nsa_ode
            >>> path = nsa_ode.solve(nsa_ode.flows.GradientFlow(), nsa_ode.problems.named("valley"), [0, 1])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     nsa_ode.load(path.save(f"{folder}/path.nc")).t
            array([0., 1.])
        """
        path = as_path(path)
        if path.suffix.lower() == ".csv":
            return self.to_csv(path)
        with atomically(path) as scratch:
            netcdf.write(Flattened(self), scratch)
        return path

    def to_xarray(self) -> xarray.Dataset:
        """Every array under its dotted name, with the parameters and the library versions as attributes.

        Example:
            >>> import nsa_ode
            >>> path = nsa_ode.solve(nsa_ode.flows.GradientFlow(), nsa_ode.problems.named("valley"), [0, 1])
            >>> path.to_xarray()["gap"].dims
            ('t',)
        """
        import xarray

        flat = Flattened(self)
        variables = {name: (variable.dimensions, variable.values) for name, variable in flat.variables.items()}
        dataset = xarray.Dataset(variables, attrs=netcdf.attributes(flat))
        for name, label in flat.labels.items():
            dataset[name].attrs["long_name"] = label
        return dataset.rename(_respelled_axes(flat))

    def to_csv(self, path: str | os.PathLike[str], *, vectors: bool = True) -> Path:
        """Write a table with one row for each sample, at full precision, and return its path.

        Args:
            path: Where to write.
            vectors: Whether each coordinate of a vector gets a column. Otherwise vectors are left out.

        Example:
            >>> import tempfile, nsa_ode
            >>> path = nsa_ode.solve(nsa_ode.flows.GradientFlow(), nsa_ode.problems.named("valley"), [0, 1])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     len(path.to_csv(f"{folder}/path.csv").read_text().splitlines())
            3
        """
        flat = Flattened(self)
        shape = tuple(len(flat.variables[axis].values) for axis in flat.axes)
        columns = _columns(flat, shape, vectors)
        rows_at_a_time = max(_CELLS_AT_A_TIME // len(columns), 1)
        with atomically(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(columns)  # no name begins with a sign, so a spreadsheet takes none for a formula
            for start in range(0, math.prod(shape), rows_at_a_time):
                block = [values.flat[start : start + rows_at_a_time].tolist() for values in columns.values()]
                writer.writerows(zip(*block, strict=True))
        return as_path(path)


def _respelled_axes(flat: Flattened) -> dict[str, str]:
    """The axes that NetCDF spells otherwise, such as gamma for γ, with the true names that memory and CSV allow."""
    return {name: axis for name, axis in flat.axes.items() if axis.isidentifier() and axis not in flat.variables}


def _columns(flat: Flattened, shape: tuple[int, ...], vectors: bool) -> dict[str, Values]:
    """Each array that lies along an axis, as views that are spread over all the axes, one for each coordinate."""
    columns, respelled = {}, flat.labels | _respelled_axes(flat)
    for name, (dimensions, values) in flat.variables.items():
        along = [axis for axis in dimensions if axis in flat.axes]
        coordinates = values.shape[len(along) :]
        if not along or (coordinates and not vectors):
            continue
        sizes = [size if axis in along else 1 for axis, size in zip(flat.axes, shape, strict=True)]
        spread = values.reshape(*sizes, *coordinates)
        for index in np.ndindex(coordinates):
            heading = respelled.get(name, name) + "".join(f"[{i}]" for i in index)
            columns[heading] = np.broadcast_to(spread[..., *index], shape)
    return columns
