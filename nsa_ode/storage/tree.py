"""A nested record as named arrays and a manifest in JSON, and back."""

import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np


class Record:
    """A frozen dataclass that may be saved. Its class name and its field names are part of the format."""

    def _axes(self) -> dict[str, np.ndarray]:
        """The leading axes of this record's arrays, with their coordinates."""
        return {}


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray


class Flattened:
    """The `variables` of a record, and the `manifest` that holds everything else."""

    def __init__(self, record: Record) -> None:
        self.variables = {name: Variable((name,), values) for name, values in record._axes().items()}
        self.axes = tuple(self.variables)
        self.manifest = self._encode(record, "", self.axes)

    def _encode(self, node: Any, path: str, axes: tuple[str, ...]) -> Any:
        below = lambda key, child: self._encode(child, f"{path}.{key}" if path else str(key), axes)
        if is_dataclass(node):
            if path and isinstance(node, Record) and not node._axes():
                axes = ()
            return {
                "record": type(node).__name__,
                "fields": {f.name: below(f.name, getattr(node, f.name)) for f in fields(node)},
            }
        if isinstance(node, Mapping):
            return {"dict": [[below(key, key), below(key, value)] for key, value in node.items()]}
        if isinstance(node, tuple | list):
            return {"tuple": [below(i, value) for i, value in enumerate(node)]}
        if isinstance(node, np.ndarray):
            name = self._store(node, path, axes) if node.size else None
            return {"array": name, "dtype": node.dtype.name, "shape": node.shape}
        return node.item() if isinstance(node, np.generic) else node

    def _store(self, values: np.ndarray, path: str, axes: tuple[str, ...]) -> str:
        name = re.sub(r"^(?![A-Za-z])", "_", re.sub(r"[^A-Za-z0-9_.+-]", "_", path))[:200]
        if (axis := name.rpartition(".")[2]) in self.axes and np.array_equal(values, self.variables[axis].values):
            return axis
        while name in self.variables:
            name += "_"
        shared = 0
        while shared < min(len(axes), values.ndim) and values.shape[shared] == len(self.variables[axes[shared]].values):
            shared += 1
        others = (f"axis{i}_{size}" for i, size in enumerate(values.shape[shared:]))
        self.variables[name] = Variable((*axes[:shared], *others), values)
        return name


def rebuild(manifest: Any, arrays: Mapping[str, np.ndarray], kinds: Mapping[str, type]) -> Any:
    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "record" in node:
            return kinds[node["record"]](**{name: decode(child) for name, child in node["fields"].items()})
        if "dict" in node:
            return {decode(key): decode(value) for key, value in node["dict"]}
        if "tuple" in node:
            return tuple(map(decode, node["tuple"]))
        values = np.empty(0) if node["array"] is None else arrays[node["array"]]
        return values.astype(node["dtype"]).reshape(node["shape"])

    return decode(manifest)
