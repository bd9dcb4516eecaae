"""Sending a user's functions to another process without changing the data that they hold.

A JAX array of float64 that is unpickled while JAX is in its default mode is quietly rounded to float32.
"""

import io
import pickle
import sys
from contextlib import nullcontext
from typing import Any

import numpy as np

from discretizations.core.jax_setup import float64


def pack(value: object) -> bytes:
    """Pickle anything that cloudpickle can, lambdas included."""
    import cloudpickle

    jax = sys.modules.get("jax")

    def reduce(item: object) -> Any:
        if jax and isinstance(item, jax.Array) and item.dtype in ("float64", "int64", "uint64", "complex128"):
            return _wide_array, (np.asarray(item),)
        return usual_way(item)

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]  # cloudpickle has no types
        reducer_override = staticmethod(reduce)

    stream = io.BytesIO()
    pickler = Pickler(stream)
    usual_way = super(Pickler, pickler).reducer_override
    pickler.dump(value)
    return pickle.dumps((bool(jax and jax.config.read("jax_enable_x64")), stream.getvalue()))


def unpack(packed: bytes) -> Any:
    """The inverse of `pack`. A module that has to be imported for it makes its arrays in the sender's mode."""
    was_float64, pickled = pickle.loads(packed)
    with float64() if was_float64 else nullcontext():
        return pickle.loads(pickled)


def _wide_array(array: np.ndarray) -> object:
    import jax

    with float64():
        return jax.numpy.asarray(array)
