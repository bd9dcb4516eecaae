"""Calling a user's functions, noticing when they change, and sending them to another process."""

import io
import pickle
import random
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, is_numpy
from discretizations.core.errors import InputError
from discretizations.core.fingerprint import Inspection, fingerprint, inspected
from discretizations.core.jax_setup import float64, float64_if_loaded, is_traced
from discretizations.core.layout import Layout, real_array

UserFunction: TypeAlias = Callable[..., Any]
Probe: TypeAlias = Callable[[], Array]  # evaluates the functions, always at the same points

OUTSIDE_DOMAIN = (ArithmeticError, ValueError)  # what `math` raises where NumPy would give NaN
_REPEATS = 6  # a random choice among ten minibatches gives the same this many times about once in 100,000
_SAME_RESULT = 1e-12  # relative to the largest result: a multithreaded sum varies by less from call to call


class UserCode:
    """Functions of the user's, with the fingerprint and the sample results by which a change in them is detected."""

    def __init__(self, *functions: UserFunction | None) -> None:
        self.functions = functions
        self.digest = self._fingerprint()
        self.keeps_state = False  # a call changes something that it captures, or draws random numbers
        self.is_random = False  # two calls at one point differ

    # These three are cached properties because fingerprints skip those. A function may capture its own problem, as the
    # method of an object that holds the problem does, and its digest must not then depend on itself.

    @cached_property
    def digest(self) -> str:
        return self._fingerprint()

    @cached_property
    def _results(self) -> Array | None:
        return None

    @cached_property
    def _state(self) -> str:
        return self._inspected().digest

    def _inspected(self) -> Inspection:
        return inspected([*self.functions])

    def _fingerprint(self) -> str:
        return fingerprint([*self.functions])

    def observe(self, probe: Probe) -> None:
        """Call the functions to learn whether they are random or keep state.

        The results are stored for `has_changed` if the fingerprint alone cannot show every change.
        """
        first, found = probe(), self._inspected()
        generators = _global_generators() if found.is_external else None
        self.is_random = not _are_same(first, probe())
        has_drawn = found.is_external and _global_generators() != generators
        self.keeps_state = self.is_random or has_drawn or self._inspected().digest != found.digest
        if self.keeps_state:
            self.is_random = self.is_random or not all(_are_same(first, probe()) for _ in range(_REPEATS))
        else:
            self.digest, self._state = self._fingerprint(), found.digest  # the first call may have filled a cache
        if self.keeps_state or found.is_external:
            self._results = first

    def has_changed(self, probe: Probe) -> bool:
        """Whether a global or a captured value has changed. Code that keeps state is compared by its results."""
        if self.is_random:
            return False
        if not self.keeps_state and self._inspected().digest != self._state:
            return True
        if self._results is None:
            return False
        results = probe()
        return not _are_same(self._results[: results.size], results)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"functions": dumps(self.functions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, functions=loads(state["functions"]))


def _global_generators() -> str:
    return fingerprint((np.random.get_state(), random.getstate()))


def _are_same(first: Array, second: Array) -> bool:
    largest = abs(first[np.isfinite(first)]).max(initial=0.0)
    return bool(np.allclose(first, second, rtol=0, atol=_SAME_RESULT * largest, equal_nan=True))


def or_nan(function: Callable[[Array], Array], x: Array, shape: tuple[int, ...]) -> Array:
    """function(x), or NaN if it raises a domain error. For trial points, which may lie outside the user's domain."""
    with suppress(*OUTSIDE_DOMAIN), np.errstate(all="ignore"):
        return function(x)
    return np.full(shape, np.nan)


def over_samples(function: Callable[..., Array], *arguments: Array) -> Array:
    """Apply a function of single points to each column of the arguments that are batches, by a loop or by `vmap`."""
    axes = [1 if np.ndim(argument) == 2 else None for argument in arguments]
    if not any(axes):
        return function(*arguments)
    if not is_numpy(*arguments):
        import jax

        return jax.vmap(function, in_axes=axes, out_axes=-1)(*arguments)
    count = sample_count(*arguments)
    batches = [np.broadcast_to(argument.T, (count, len(argument))) for argument in arguments]
    return np.stack([function(*sample) for sample in zip(*batches, strict=True)], axis=-1)


def sample_count(*arguments: Array) -> int:
    """The width of the batches among the arguments, or 0 if all are single points."""
    return max((argument.shape[1] for argument in arguments if argument.ndim == 2), default=0)


def call_flat(function: UserFunction, layout: Layout, *points: Array, rest: tuple[object, ...] = ()) -> Any:
    """Call a user's function on flat points. It gets copies, so it may overwrite or return them."""
    if not is_numpy(*points):
        return function(*map(layout.restore, points), *rest)
    with float64_if_loaded():
        return function(*(layout.restore(point.copy()) for point in points), *rest)


def one_number(value: Any, what: str) -> Array:
    array: Array = value if is_traced(value) else real_array(value, what)
    if array.size != 1:
        raise InputError(f"{what} must be one number, but it has shape {array.shape}. Sum it.")
    return array.reshape(())[()]


def traced_program(function: UserFunction, *examples: object) -> str | None:
    """The text of the function's JAX program, or None if it cannot be traced."""
    import jax

    try:
        with float64():
            return str(jax.make_jaxpr(function)(*examples))
    except Exception:  # NumPy code fails on a tracer in more ways than can be listed
        return None


def dumps(value: object) -> bytes:
    """Pickle with cloudpickle, keeping JAX's 64-bit arrays, which JAX's default mode would unpickle as 32-bit."""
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


def loads(packed: bytes) -> Any:
    """The inverse of `dumps`. It runs in the sender's JAX mode, since a module may create arrays when imported."""
    was_float64, pickled = pickle.loads(packed)
    with float64() if was_float64 else nullcontext():
        return pickle.loads(pickled)


def _wide_array(array: np.ndarray) -> object:
    import jax

    with float64():
        return jax.numpy.asarray(array)
