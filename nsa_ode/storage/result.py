"""What every result can do: save itself, export a table, and become an xarray Dataset."""

import csv
import os
from pathlib import Path
from typing import Any

import numpy as np

from discretizations.core.records import Summarised
from nsa_ode.storage import netcdf
from nsa_ode.storage.files import atomically
from nsa_ode.storage.tree import Flattened, Record


class Result(Record, Summarised):
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file that `nsa_ode.load` reads back whole. A path that ends in .csv exports a table."""
        if Path(path).suffix.lower() == ".csv":
            return self.to_csv(path)
        with atomically(Path(path)) as scratch:
            netcdf.write(Flattened(self), scratch)
        return Path(path)

    def to_xarray(self) -> Any:
        """Every array under its dotted name, with the parameters and the library versions as attributes."""
        import xarray

        flat = Flattened(self)
        return xarray.Dataset({name: tuple(v) for name, v in flat.variables.items()}, attrs=netcdf.attributes(flat))

    def to_csv(self, path: str | os.PathLike[str], *, vectors: bool = True) -> Path:
        """Write one row for each sample, at full precision. With `vectors`, each coordinate gets a column."""
        flat, columns = Flattened(self), {}
        shape = tuple(len(flat.variables[axis].values) for axis in flat.axes)
        for name, (dimensions, values) in flat.variables.items():
            leading = [axis for axis in dimensions if axis in flat.axes]
            trailing = values.shape[len(leading) :]
            if leading and (vectors or not trailing):
                spread = values.reshape(
                    [size if axis in leading else 1 for axis, size in zip(flat.axes, shape, strict=True)] + [*trailing]
                )
                for index in np.ndindex(trailing):
                    suffix = "".join(f"[{i}]" for i in index)
                    columns[name + suffix] = np.broadcast_to(spread[..., *index], shape).ravel()
        with atomically(Path(path)) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(columns)  # names begin with a letter, so a spreadsheet takes none for a formula
            for start in range(0, int(np.prod(shape)), 10_000):
                writer.writerows(
                    zip(*(values[start : start + 10_000].tolist() for values in columns.values()), strict=True)
                )
        return Path(path)
