"""Lets a hook that calls `math.sqrt`, `jax.numpy`, `numpy.asarray` or `len` run on stand-ins.

Those functions cannot be taught a new type. So the hook's code is run, unchanged, among a copy of its names, in
which each of them stands for its exact meaning. Neither the user's module nor the library is touched.
"""

import builtins
import copy
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cached_property, partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

from discretizations.core.dynamics import Dynamics
from nsa_ode.symbolic.tracing.algebra import Vector
from nsa_ode.symbolic.tracing.standins import Dimension, StandIn, VectorStandIn

Entry = TypeVar("Entry", bound=Dynamics)

_LIBRARIES = ("math", "numpy", "jax")
_DECLARED = ("name", "about", "takes", "invariant", "pure")  # what a subclass would not inherit


def translated(twin: Entry) -> Entry:
    """A copy of a flow or a method whose hooks, and their helpers in the same module, take stand-ins."""
    translator, kind = _Translator(), type(twin)
    members = {name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()}
    hooks = {
        name: translator.translate(member)
        for name, member in members.items()
        if isinstance(member, (FunctionType, property, cached_property, staticmethod)) and not name.startswith("__")
    }
    declared = {name: getattr(kind, name) for name in _DECLARED}
    other: Entry = translator.translate(twin)
    object.__setattr__(other, "__class__", type(kind.__name__, (kind,), hooks | declared))
    return other


def translated_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Likewise for a function that belongs to no flow or method, such as a candidate energy."""
    translation: Callable[..., Any] = _Translator().translate(function)
    return translation


class _Translator:
    def __init__(self) -> None:
        self._copies: dict[int, object] = {}  # by the id of the original, since a helper may call itself

    def translate(self, value: Any, home: dict[str, object] | None = None) -> Any:
        """`home` holds the global names of the function that names the value."""
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, ModuleType) or _is_library_function(value):
            return _of_library(value, getattr(value, "__name__", ""))
        if isinstance(value, FunctionType):
            return self._function(value) if home is None or value.__globals__ is home else value
        if isinstance(value, property):
            return property(self.translate(value.fget))
        if isinstance(value, cached_property):
            return cached_property(self.translate(value.func))
        if isinstance(value, staticmethod):
            return staticmethod(self.translate(value.__func__))
        if isinstance(value, partial):
            return partial(self.translate(value.func), *value.args, **value.keywords)
        if type(value) is tuple:
            return tuple(map(self.translate, value))
        if home is None and is_dataclass(value) and not isinstance(value, type) and hasattr(value, "__dict__"):
            holder = self._copies[id(value)] = copy.copy(value)
            vars(holder).update({name: self.translate(item) for name, item in vars(value).items()})
            return holder
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        home, captured = function.__globals__, function.__closure__ or ()
        names = home | {"__builtins__": vars(builtins) | {"len": _length, "__import__": _imported}}
        cells = tuple(CellType() for _ in captured)
        twin = self._copies[id(function)] = FunctionType(function.__code__, names, None, function.__defaults__, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        for name in home.keys() & set(_names_in(function.__code__)):
            names[name] = self.translate(home[name], home)
        for cell, original in zip(cells, captured, strict=True):
            with suppress(ValueError):  # a cell is empty until its variable is assigned
                cell.cell_contents = self.translate(original.cell_contents)
        return twin


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_library_function(value: object) -> bool:
    module = getattr(value, "__module__", None)
    is_function = callable(value) and not isinstance(value, type)
    return is_function and isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _of_library(value: Any, name: str) -> Any:
    """A module or a function that takes stand-ins too, if it has an exact meaning."""
    if isinstance(value, ModuleType):
        return _Library(value) if value.__name__.partition(".")[0] in _LIBRARIES else value
    meaning = _MEANINGS.get(name) or getattr(np, name, None)
    if meaning is None or meaning is value or not callable(value) or isinstance(value, type):
        return value

    def either(*arguments: object, **options: object) -> object:
        return (meaning if _holds_a_stand_in(arguments) else value)(*arguments, **options)

    return either


class _Library:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _of_library(getattr(self._module, name), name)


def _holds_a_stand_in(value: object) -> bool:
    if isinstance(value, (tuple, list)):
        return any(map(_holds_a_stand_in, value))
    return isinstance(value, (StandIn, Dimension))


def _imported(*arguments: Any) -> object:
    module = __import__(*arguments)
    return _of_library(module, module.__name__)


def _length(value: Any) -> object:
    return value.size if isinstance(value, VectorStandIn) else len(value)


def _as_array(value: Any, dtype: Any = float, copy: bool | None = None) -> object:
    return value if isinstance(value, StandIn) and np.dtype(dtype) == float else np.array(value, dtype)


def _zeros(shape: Dimension | tuple[Dimension], dtype: Any = float) -> object:
    (length,) = shape if isinstance(shape, tuple) else (shape,)
    return VectorStandIn(length.tape, Vector()) if np.dtype(dtype) == float else np.zeros(shape, dtype)


def _total(values: Any, axis: int | None = None) -> Any:
    return sum(values) if isinstance(values, (tuple, list)) and axis == 0 else np.sum(values, axis=axis)


def _mean(values: Any, axis: int | None = None) -> Any:
    return _total(values, axis) / len(values)


# Any other function means what NumPy's of the same name does.
_MEANINGS: dict[str, Callable[..., Any]] = {
    "array": _as_array,
    "asarray": _as_array,
    "zeros": _zeros,
    "sum": _total,
    "mean": _mean,
    "pow": operator.pow,
    "fabs": abs,
    "hypot": lambda a, b: (a * a + b * b) ** 0.5,
    "norm": np.linalg.norm,
}
