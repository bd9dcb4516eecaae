"""The user's x, which may be a scalar, an array or a dict of arrays, as one flat float64 vector and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, namespace
from discretizations.core.errors import InputError
from discretizations.core.tracing import is_traced

MAX_NESTING = 20


class Layout:
    """The shape of x: a tuple for an array, or a dict of layouts."""

    def __init__(self, example: Any, depth: int = 0) -> None:
        if depth > MAX_NESTING:
            raise InputError(f"x0 is nested deeper than the limit of {MAX_NESTING} dicts. Flatten it.")
        self.parts: dict[Any, Layout] | None = None
        self.shape: tuple[int, ...] = ()
        if isinstance(example, Mapping):
            self.parts = {key: Layout(part, depth + 1) for key, part in example.items()}
            self.size: int = sum(part.size for part in self.parts.values())
        else:
            self.shape = real_array(example, "x0").shape
            self.size = math.prod(self.shape)

    def __repr__(self) -> str:
        return repr(self.shape if self.parts is None else self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def flatten(self, x: Any, what: str = "x") -> Array:
        """A fresh flat copy of `x`, which must have this layout."""
        if self.parts is None:
            array = x if is_traced(x) else real_array(x, what)
            if array.shape != self.shape and not (array.size == self.size == 1):
                raise InputError(f"{what} has shape {array.shape}, but x0 has shape {self}. Make them match.")
            return array.flatten()
        if not isinstance(x, Mapping) or x.keys() != self.parts.keys():
            raise InputError(f"{what} must be a dict with the keys of x0: {list(self.parts)}.")
        pieces = [part.flatten(x[key], f"{what}[{key!r}]") for key, part in self.parts.items()]
        return namespace(*pieces).concatenate(pieces)

    def restore(self, flat: Array) -> Any:
        """The inverse of `flatten`, along the last axis."""
        if self.parts is None:
            return flat.reshape(flat.shape[:-1] + self.shape)[()]
        restored, start = {}, 0
        for key, part in self.parts.items():
            restored[key] = part.restore(flat[..., start : start + part.size])
            start += part.size
        return restored


def rows(samples: Any) -> Array:
    """Samples in the user's layout, time first, as a matrix with one flat point a row."""
    if isinstance(samples, Mapping):
        return np.hstack([rows(part) for part in samples.values()])
    array = np.asarray(samples)
    return array.reshape(len(array), math.prod(array.shape[1:]))


def real_array(value: Any, what: str) -> np.ndarray:
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a real number or an array of them, not {str(value)[:60]!r}.")


def finite_array(value: Any, what: str) -> np.ndarray:
    array = real_array(value, what)
    if not np.isfinite(array).all():
        raise InputError(f"{what} contains NaN or infinity. Replace or remove those entries.")
    return array
