"""A nested record as named arrays and a manifest in JSON, and back. docs/format.md describes the manifest."""

import re
import unicodedata
from collections import namedtuple
from collections.abc import Container, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Json: TypeAlias = Any
Values: TypeAlias = NDArray[Any]  # floats, counts, flags or words

_LONGEST_NAME = 200  # NetCDF allows 256 characters, and a repeated name is lengthened


class Record:
    """A frozen dataclass that may be saved. Its class name and its field names are part of the format."""

    def _axes(self) -> Mapping[str, Values]:
        """The leading axes of this record's arrays, with their coordinates."""
        return {}


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Values

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"


class Flattened:
    """The `variables` of a record, and the `manifest` that holds everything else.

    Variables have names that NetCDF allows. `axes` maps those of the record's axes to their true names, such as γ.
    `labels` has a readable name for each variable whose own has lost letters, as those of Cyrillic or Chinese.
    """

    def __init__(self, record: Record) -> None:
        self.variables: dict[str, Variable] = {}
        self.axes: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        for axis, values in record._axes().items():
            name = self._unused_name(axis, reserved=record._axes().keys() - {axis})
            self.variables[name] = Variable((name,), values)
            self.axes[name] = axis
        self.manifest = self._encode(record, "", tuple(self.axes))

    def _encode(self, node: object, path: str, axes: tuple[str, ...]) -> Json:
        """`path` is the node's dotted name, and `axes` are those that its arrays may lie along."""
        if path and isinstance(node, Record) and not node._axes():
            axes = ()

        def below(key: object, child: object) -> Json:
            return self._encode(child, f"{path}.{key}" if path else str(key), axes)

        if is_dataclass(node):
            members = {field.name: below(field.name, getattr(node, field.name)) for field in fields(node)}
            return {"record": type(node).__name__, "fields": members}
        if isinstance(node, Mapping):
            return {"dict": [[below(key, key), below(key, value)] for key, value in node.items()]}
        if isinstance(node, tuple | list):
            return {"tuple": [below(i, value) for i, value in enumerate(node)], **_kind_of_sequence(node)}
        if isinstance(node, np.ndarray):
            return self._encode_array(node, path, axes)
        return node.item() if isinstance(node, np.generic) else node

    def _encode_array(self, values: Values, path: str, axes: tuple[str, ...]) -> Json:
        if not Variable((), values).is_numeric:
            return {"words": values.tolist()}
        name = self._store(values, path, axes) if values.size else None
        return {"array": name, "dtype": values.dtype.name, "shape": values.shape}

    def _store(self, values: Values, path: str, axes: tuple[str, ...]) -> str:
        """The name of the variable that holds the values. A copy of an axis is not stored again."""
        for name, axis in self.axes.items():
            if path.rpartition(".")[2] == axis and np.array_equal(values, self.variables[name].values):
                return name
        dimensions = []
        for axis, size in zip(axes, values.shape, strict=False):
            if size != len(self.variables[axis].values):
                break
            dimensions.append(axis)
        dimensions += [f"axis{i}_{size}" for i, size in enumerate(values.shape[len(dimensions) :])]
        name = self._unused_name(path)
        self.variables[name] = Variable(tuple(dimensions), values)
        if any(_is_letter(character) and _in_ascii(character) == "_" for character in path):
            label = "".join(character if _is_letter(character) else _in_ascii(character) for character in path)
            while label in self.labels.values():
                label += "_"
            self.labels[name] = label
        return name

    def _unused_name(self, path: str, reserved: Container[str] = ()) -> str:
        name = "".join(map(_in_ascii, path))[:_LONGEST_NAME]
        if not name[:1].isalpha():
            name = "_" + name
        while name in self.variables or name in reserved:
            name += "_"
        return name


def _is_letter(character: str) -> bool:
    """In any script. Accents count, and so do the vowel signs of scripts such as Devanagari."""
    return unicodedata.category(character)[0] in "LM"


def _in_ascii(character: str) -> str:
    """A character that NetCDF allows as it is, a Greek letter by its name, and an underscore for anything else."""
    if re.fullmatch(r"[A-Za-z0-9_.+-]", character):
        return character
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek is None:
        return "_"
    name = greek[2].replace("LAMDA", "LAMBDA")  # Unicode's own spelling
    return name.lower() if greek[1] == "SMALL" else name.capitalize()


def _kind_of_sequence(node: object) -> dict[str, Json]:
    if isinstance(node, list):
        return {"list": True}
    if hasattr(node, "_fields"):
        return {"type": type(node).__name__, "names": node._fields}
    return {}


def rebuild(manifest: Json, arrays: Mapping[str, Values], kinds: Mapping[str, type]) -> Any:
    """The record of a manifest. Only the classes in `kinds` are ever made, by name."""

    def decode(node: Json) -> Any:
        if not isinstance(node, dict):
            return node
        if "record" in node:
            return kinds[node["record"]](**{name: decode(child) for name, child in node["fields"].items()})
        if "dict" in node:
            return {decode(key): decode(value) for key, value in node["dict"]}
        if "tuple" in node:
            return _sequence(node, [decode(child) for child in node["tuple"]])
        if "words" in node:
            return np.array(node["words"])
        values = np.empty(0) if node["array"] is None else arrays[node["array"]]
        return values.astype(node["dtype"]).reshape(node["shape"])

    return decode(manifest)


def _sequence(node: Json, members: list[Any]) -> list[Any] | tuple[Any, ...]:
    if "names" in node:  # the user's own class is not saved, so one with the same fields stands in
        made: tuple[Any, ...] = namedtuple(node["type"], node["names"], rename=True)(*members)
        return made
    return members if node.get("list") else tuple(members)
