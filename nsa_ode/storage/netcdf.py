"""The saved format: classic NetCDF, written by SciPy so that saving needs neither xarray nor HDF5."""

import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from discretizations.core.errors import InputError
from nsa_ode.storage.tree import Flattened, rebuild

FORMAT_VERSION = 1


@cache
def _versions() -> str:
    found = {"python": platform.python_version()}
    for package in ("nsa-ode", "numpy", "scipy", "jax", "diffrax"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return json.dumps(found)


def attributes(flat: Flattened) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": flat.manifest["record"],
        "versions": _versions(),
        "manifest": json.dumps(flat.manifest),
    }


def write(flat: Flattened, path: Path) -> None:
    from scipy.io import netcdf_file

    with path.open("wb") as stream, netcdf_file(stream, "w", version=2) as file:
        for name, value in attributes(flat).items():
            setattr(file, name, value)
        for name, (dimensions, values) in flat.variables.items():
            if not values.size:
                continue
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            kind = {"b": "b", "i": "i", "u": "i"}.get(values.dtype.kind, "d")
            file.createVariable(name, kind, dimensions)[...] = values


def read(path: Path, kinds: Mapping[str, type]) -> Any:
    from scipy.io import netcdf_file

    try:
        with path.open("rb") as stream, netcdf_file(stream, mmap=False) as file:
            written = int(file.format_version)
            if written <= FORMAT_VERSION:
                arrays = {name: np.array(variable.data) for name, variable in file.variables.items()}
                return rebuild(json.loads(file.manifest), arrays, kinds)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except (AttributeError, LookupError, MemoryError, OverflowError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a result saved by nsa-ode, or it is damaged. Give a .nc file from save()."
        ) from None
    raise InputError(
        f"{path} has format version {written}, and this release reads up to {FORMAT_VERSION}. Upgrade nsa-ode."
    )
