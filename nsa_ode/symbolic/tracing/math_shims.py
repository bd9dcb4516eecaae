"""Shims that let a hook call `math.sqrt`, `jax.numpy`, `numpy.asarray` or `len` on tracers.

Those functions have no dispatch protocol for a new type. So the hook's unchanged code is run with a copy of its globals
and closure, in which each is replaced by a version that accepts tracers. The user's module and the library are not
modified. For the hooks of a flow or a method this is a fallback, used only after a plain trace has failed.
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
from nsa_ode.symbolic.tracing.tracers import SymbolicDimension, Tracer, VectorTracer

AnyDynamics = TypeVar("AnyDynamics", bound=Dynamics)

_LIBRARIES = ("math", "numpy", "jax")
_DECLARED = ("name", "about", "takes", "invariant", "pure")  # class attributes that a subclass does not inherit


def with_shims(clone: AnyDynamics) -> AnyDynamics:
    """A copy of a flow or a method whose hooks, and their helpers in the same module, use the shims."""
    shimmer, kind = _Shimmer(), type(clone)
    members = {name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()}
    hooks = {
        name: shimmer.shim(member)
        for name, member in members.items()
        if isinstance(member, (FunctionType, property, cached_property, staticmethod)) and not name.startswith("__")
    }
    declared = {name: getattr(kind, name) for name in _DECLARED}
    other: AnyDynamics = shimmer.shim(clone)
    vars(other).update({name: with_shims(held) for name, held in vars(clone).items() if isinstance(held, Dynamics)})
    object.__setattr__(other, "__class__", type(kind.__name__, (kind,), hooks | declared))
    return other


def function_with_shims(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a plain function, such as a candidate energy, that uses the shims."""
    shimmed: Callable[..., Any] = _Shimmer().shim(function)
    return shimmed


class _Shimmer:
    """Copies functions, and the functions that they refer to, with shims in place of library functions."""

    def __init__(self) -> None:
        self._copies: dict[int, object] = {}  # keyed by the id of the original, since a helper may be recursive

    def shim(self, value: Any, module_globals: dict[str, object] | None = None) -> Any:
        """The shimmed version of a value. `module_globals` are those of the function that refers to it."""
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, ModuleType) or _is_library_function(value):
            return _shim_library(value, getattr(value, "__name__", ""))
        if isinstance(value, FunctionType):
            return self._function(value) if module_globals is None or value.__globals__ is module_globals else value
        if isinstance(value, property):
            return property(self.shim(value.fget))
        if isinstance(value, cached_property):
            return cached_property(self.shim(value.func))
        if isinstance(value, staticmethod):
            return staticmethod(self.shim(value.__func__))
        if isinstance(value, partial):
            return partial(self.shim(value.func), *value.args, **value.keywords)
        if type(value) is tuple:
            return tuple(map(self.shim, value))
        if (
            module_globals is None
            and is_dataclass(value)
            and not isinstance(value, type)
            and hasattr(value, "__dict__")
        ):
            holder = self._copies[id(value)] = copy.copy(value)
            vars(holder).update({name: self.shim(item) for name, item in vars(value).items()})
            return holder
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        module_globals, captured = function.__globals__, function.__closure__ or ()
        names = module_globals | {"__builtins__": vars(builtins) | {"len": _length, "__import__": _imported}}
        cells = tuple(CellType() for _ in captured)
        clone = self._copies[id(function)] = FunctionType(function.__code__, names, None, function.__defaults__, cells)
        clone.__kwdefaults__ = function.__kwdefaults__
        for name in module_globals.keys() & set(_names_in(function.__code__)):
            names[name] = self.shim(module_globals[name], module_globals)
        for cell, original in zip(cells, captured, strict=True):
            with suppress(ValueError):  # a cell is empty until its variable is assigned
                cell.cell_contents = self.shim(original.cell_contents)
        return clone


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_library_function(value: object) -> bool:
    module = getattr(value, "__module__", None)
    is_function = callable(value) and not isinstance(value, type)
    return is_function and isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _shim_library(value: Any, name: str) -> Any:
    """A library module or function that also accepts tracers, or the original if it has no exact version."""
    if isinstance(value, ModuleType):
        return _ShimmedModule(value) if value.__name__.partition(".")[0] in _LIBRARIES else value
    symbolic = _SYMBOLIC_VERSIONS.get(name) or getattr(np, name, None)
    if symbolic is None or symbolic is value or not callable(value) or isinstance(value, type):
        return value

    def dispatch(*arguments: object, **options: object) -> object:
        return (symbolic if _has_tracer(arguments) else value)(*arguments, **options)

    return dispatch


class _ShimmedModule:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _shim_library(getattr(self._module, name), name)


def _has_tracer(value: object) -> bool:
    if isinstance(value, (tuple, list)):
        return any(map(_has_tracer, value))
    return isinstance(value, (Tracer, SymbolicDimension))


def _imported(*arguments: Any) -> object:
    module = __import__(*arguments)
    return _shim_library(module, module.__name__)


def _length(value: Any) -> object:
    return value.size if isinstance(value, VectorTracer) else len(value)


def _as_array(value: Any, dtype: Any = float, copy: bool | None = None) -> object:
    return value if isinstance(value, Tracer) and np.dtype(dtype) == float else np.array(value, dtype)


def _zeros(shape: SymbolicDimension | tuple[SymbolicDimension], dtype: Any = float) -> object:
    (length,) = shape if isinstance(shape, tuple) else (shape,)
    return VectorTracer(length.context, Vector()) if np.dtype(dtype) == float else np.zeros(shape, dtype)


def _total(values: Any, axis: int | None = None) -> Any:
    return sum(values) if isinstance(values, (tuple, list)) and axis == 0 else np.sum(values, axis=axis)


def _mean(values: Any, axis: int | None = None) -> Any:
    return _total(values, axis) / len(values)


# Any other function is replaced by the NumPy function of the same name.
_SYMBOLIC_VERSIONS: dict[str, Callable[..., Any]] = {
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
