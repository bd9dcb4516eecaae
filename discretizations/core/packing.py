"""A state, which is some named scalars and vectors, as one flat vector and back."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, is_numpy, namespace

# Hooks are the user's to write, so what a state holds is open: one vector, a sequence of parts or a dict of them.
HookState = Any


class Packing:
    """The shapes of a state's parts. A flat state has shape (size,), and a batch of them (size, samples).

    A method's state is a dict. A flow's is its one part alone, or else a sequence of its parts: an array with one
    part a row if all are vectors of one length, so that arithmetic works on the whole, and otherwise a tuple.
    """

    def __init__(self, example: HookState, count: int) -> None:
        self.keys = tuple(example) if isinstance(example, Mapping) else None
        self.count = count if self.keys is None else len(self.keys)
        self.shapes = tuple(np.shape(part) for part in self.parts(example))
        edges = [0, *accumulate(math.prod(shape) for shape in self.shapes)]
        self.size = edges[-1]
        self.slices = tuple(slice(start, stop) for start, stop in pairwise(edges))
        self._all_vectors = all(len(shape) == 1 for shape in self.shapes)
        self._stacks = self.keys is None and self._all_vectors and len(set(self.shapes)) == 1

    def parts(self, state: HookState) -> Sequence[Any]:
        if self.keys is not None:
            return [state[key] for key in self.keys]
        return (state,) if self.count == 1 else tuple(state)

    def shaped(self, y: Array) -> HookState:
        """The state, or the batch of states, as a hook takes it."""
        if self._stacks:
            return y if self.count == 1 else y.reshape((self.count, -1, *y.shape[1:]))
        parts = [y[at].reshape(shape + y.shape[1:])[()] for at, shape in zip(self.slices, self.shapes, strict=True)]
        if self.keys is not None:
            return dict(zip(self.keys, parts, strict=True))
        return parts[0] if self.count == 1 else tuple(parts)

    def flat(self, state: HookState, samples: tuple[int, ...] = ()) -> Array:
        """The inverse of `shaped`. For a batch, `samples` is the shape of its last axis."""
        flat: Array
        if self._stacks and self.count == 1:
            flat = state
        elif self._stacks:
            flat = np.concatenate(state) if is_numpy(*state) else namespace(*state).concatenate(tuple(state))
        elif self.keys is not None and not samples and is_numpy(*self.parts(state)):
            flat = np.concatenate(self.parts(state), axis=None)
        else:
            parts = self.parts(state)
            xp = namespace(*parts)
            spread = (xp.broadcast_to(part, shape + samples) for part, shape in zip(parts, self.shapes, strict=True))
            flat = xp.concatenate([part.reshape((-1, *samples)) for part in spread])
        return flat
