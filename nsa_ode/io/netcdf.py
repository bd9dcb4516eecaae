"""The saved format: classic NetCDF, written by SciPy so that saving needs neither xarray nor HDF5."""

import json
import os
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Literal

import numpy as np

from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, require_at_most
from nsa_ode.io.files import as_path
from nsa_ode.io.tree import Flattened, Values, rebuild

FORMAT_VERSION = 1

_OFFSETS_OF_64_BITS = 2  # NetCDF's own number for this variant of the classic format
_SIGNS_OF_DAMAGE = (AttributeError, LookupError, MemoryError, OverflowError, TypeError, ValueError)


@cache
def _versions() -> str:
    found = {"python": platform.python_version()}
    for package in ("nsa-ode", "numpy", "scipy", "jax", "diffrax"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return json.dumps(found)


def attributes(flat: Flattened) -> dict[str, int | str]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": flat.manifest["record"],
        "versions": _versions(),
        "manifest": json.dumps(flat.manifest, default=str),  # a key of the user's own type is saved as its text
    }


def write(flat: Flattened, path: Path) -> None:
    from scipy.io import netcdf_file

    stored = {
        name: variable for name, variable in flat.variables.items() if variable.values.size and variable.is_numeric
    }
    for name, (_, values) in stored.items():
        remedy = "Keep fewer samples (every=) or only the scalars (keep='scalars')."
        require_at_most(f"The count of numbers in {name}", values.size, MAX_ARRAY_ENTRIES, remedy)
    with path.open("wb") as stream, netcdf_file(stream, "w", version=_OFFSETS_OF_64_BITS) as file:
        for name, value in attributes(flat).items():
            setattr(file, name, value)
        for name, (dimensions, values) in stored.items():
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable: Any = file.createVariable(name, _type_code(values), dimensions)
            variable[...] = values
            if name in flat.labels:
                variable.long_name = flat.labels[name].encode()


def _type_code(values: Values) -> Literal["b", "i", "d"]:
    """The classic format has no integer beyond 32 bits, so a larger one is stored as a double."""
    if values.dtype.kind == "b":
        return "b"
    integers = np.iinfo(np.int32)
    if values.dtype.kind in "iu" and integers.min <= values.min() and values.max() <= integers.max:
        return "i"
    return "d"


def read(path: str | os.PathLike[str], kinds: Mapping[str, type]) -> Any:
    """The result in a file, made of the classes in `kinds`."""
    from scipy.io import netcdf_file

    path = as_path(path)
    try:
        with path.open("rb") as stream, netcdf_file(stream, mmap=False) as file:
            found = vars(file)  # SciPy makes the file's attributes its own
            written = int(found["format_version"])
            if written <= FORMAT_VERSION:
                arrays = {name: np.asarray(variable.data) for name, variable in file.variables.items()}
                return rebuild(json.loads(found["manifest"]), arrays, kinds)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except _SIGNS_OF_DAMAGE:
        raise InputError(
            f"{path} is not a result saved by nsa-ode, or it is damaged. Give a .nc file from save()."
        ) from None
    raise InputError(
        f"{path} has format version {written}, and this release reads up to {FORMAT_VERSION}. Upgrade nsa-ode."
    )
