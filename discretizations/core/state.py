"""The state of a flow or a method: its variables, their starting values, and its form as one flat vector."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, column, is_numpy, namespace
from discretizations.core.errors import InputError
from discretizations.core.layout import finite_array
from discretizations.core.objective import Objective
from discretizations.core.parameters import require_signature

# Hooks are the user's to write, so what a state holds is open: one vector, a sequence of parts or a dict of them.
HookState = Any

# Each value is a number, a vector of any length, or a function of the problem that gives one.
InitialValues: TypeAlias = Mapping[str, Any]


class Kind(Enum):
    """How a variable behaves when the problem is translated."""

    POINT = "point"  # it moves with x
    DIRECTION = "direction"  # it stays, as a velocity, a gradient or a multiplier does
    SCALAR = "scalar"


class StateSpec:
    """The names, shapes and kinds of a state's variables, and its form as one flat vector.

    A flat state has shape (size,), and a batch of them (size, samples).

    A method's state is a dict. A flow's is its one part alone, or else a sequence of its parts: an array with one
    part a row if all are vectors of one length, so that arithmetic works on the whole, and otherwise a tuple.
    """

    def __init__(self, example: HookState, names: Sequence[str] = (), points: Collection[str] = ("x",)) -> None:
        """A dict has its own names. `points` are the variables that move with x."""
        self.is_dict, self._points = isinstance(example, Mapping), points
        self.names = tuple(example if self.is_dict else names)
        self.count = len(self.names)
        self.shapes = tuple(np.shape(part) for part in self.parts(example))
        edges = [0, *accumulate(math.prod(shape) for shape in self.shapes)]
        self.size = edges[-1]
        self.slices = tuple(slice(start, stop) for start, stop in pairwise(edges))
        self._all_vectors = all(len(shape) == 1 for shape in self.shapes)
        self._stacks = not self.is_dict and self._all_vectors and len(set(self.shapes)) == 1

    def kind(self, name: str) -> Kind:
        """The kind of a variable of the state, or of one that a flow reports."""
        if name in self._points:
            return Kind.POINT
        return Kind.SCALAR if name in self.names and not self.shapes[self.names.index(name)] else Kind.DIRECTION

    def translated(self, state: HookState, shift: Array | None) -> HookState:
        """The state, or the batch of states, with each of its points moved by `shift`."""
        if shift is None:
            return state
        named = zip(self.names, self.parts(state), strict=True)
        return self._joined([part + column(shift, part) if name in self._points else part for name, part in named])

    def parts(self, state: HookState) -> Sequence[Any]:
        if self.is_dict:
            return [state[key] for key in self.names]
        return (state,) if self.count == 1 else tuple(state)

    def shaped(self, y: Array) -> HookState:
        """The state, or the batch of states, as a hook takes it."""
        if self._stacks:
            return y if self.count == 1 else y.reshape((self.count, -1, *y.shape[1:]))
        parts = [y[at].reshape(shape + y.shape[1:])[()] for at, shape in zip(self.slices, self.shapes, strict=True)]
        return self._joined(parts)

    def _joined(self, parts: list[Array]) -> HookState:
        if self.is_dict:
            return dict(zip(self.names, parts, strict=True))
        return parts[0] if self.count == 1 else tuple(parts)

    def flat(self, state: HookState, samples: tuple[int, ...] = ()) -> Array:
        """The inverse of `shaped`. For a batch, `samples` is the shape of its last axis."""
        flat: Array
        if self._stacks and self.count == 1:
            flat = state
        elif self._stacks:
            flat = np.concatenate(state) if is_numpy(*state) else namespace(*state).concatenate(tuple(state))
        elif self.is_dict and not samples and is_numpy(*self.parts(state)):
            flat = np.concatenate(self.parts(state), axis=None)
        else:
            parts = self.parts(state)
            xp = namespace(*parts)
            spread = (xp.broadcast_to(part, shape + samples) for part, shape in zip(parts, self.shapes, strict=True))
            flat = xp.concatenate([part.reshape((-1, *samples)) for part in spread])
        return flat


@dataclass(frozen=True, eq=False)
class Initial:
    """How each named variable starts. It holds functions alone, so that it can key a compiled program."""

    starts: tuple[tuple[str, Callable[[Objective], Array]], ...]

    @classmethod
    def of(cls, at_x0: tuple[str, ...], values: InitialValues | None) -> "Initial":
        """The variables `at_x0` start there, unless `values` says otherwise. "x" is always one, and comes first."""
        if values is not None and not isinstance(values, Mapping):
            raise InputError(f"initial must be a dict from names to starting values, not {values!r}.")
        starts: dict[str, Callable[[Objective], Array]] = dict.fromkeys(("x", *at_x0), _x0)
        for name, value in (values or {}).items():
            if name == "x":
                raise InputError("x starts at the problem's x0, so leave it out of initial. See problem.starting_at.")
            starts[name] = _start(value, f"initial[{name!r}]")
        return cls(tuple(starts.items()))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.starts)

    def state(self, problem: Objective) -> dict[str, Array]:
        return {name: start(problem) for name, start in self.starts}


def _start(value: Any, what: str) -> Callable[[Objective], Array]:
    if callable(value):
        require_signature(value, "problem", what)
        function: Callable[[Objective], Array] = value
        return function
    array = finite_array(value, what).copy()
    if array.ndim > 1:
        raise InputError(f"{what} must be a number or a flat vector, but has shape {array.shape}. Flatten it.")
    return partial(_constant, array)


def _x0(problem: Objective) -> Array:
    return problem.x0


def _constant(value: Array, problem: Objective) -> Array:
    return value.copy()[()]
