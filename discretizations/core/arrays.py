"""Array arithmetic that runs under NumPy and under JAX.

A point is a flat vector of shape (n,). Built-in mathematics also takes a batch of shape (n, samples), so that
a scalar per sample, such as t, broadcasts with no reshaping.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any
Scalar: TypeAlias = Any
Carry = TypeVar("Carry")

EPS = float(np.finfo(float).eps)
TINY = 1e-300
_CONCRETE = (np.ndarray, np.generic, int, float)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is JAX's, else `numpy`."""
    for value in values:
        if not isinstance(value, _CONCRETE):
            return value.__array_namespace__()
    return np


def dot(u: Array, v: Array) -> Scalar:
    if not (isinstance(u, np.ndarray) and isinstance(v, np.ndarray)):
        return (u * v).sum(axis=0)
    return u.dot(v) if u.ndim == v.ndim == 1 else np.einsum("i...,i...->...", u, v)


def squared(u: Array) -> Scalar:
    return dot(u, u)


def norm(u: Array) -> Scalar:
    return dot(u, u) ** 0.5


def column(vector: Array, like: Array) -> Array:
    """`vector`, shaped to broadcast against a point or a batch."""
    return vector[:, None] if like.ndim > vector.ndim else vector


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if isinstance(condition, (bool, np.bool_)):
        return if_true if condition else if_false
    return namespace(condition, if_true, if_false).where(condition, if_true, if_false)


def select(condition: Array, if_true: Callable[[], Array], if_false: Callable[[], Array]) -> Array:
    """`where` for costly branches: one that no entry needs is not computed."""
    mixed = lambda: namespace(condition).where(condition, if_true(), if_false())
    if namespace(condition) is np:
        return if_true() if np.all(condition) else mixed() if np.any(condition) else if_false()
    from jax import lax

    return lax.switch(condition.any().astype(int) + condition.all(), [if_false, mixed, if_true])


def while_loop(keep_going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry, like: Array) -> Carry:
    """A loop of unknown length, traced if `like` is."""
    if namespace(like) is not np:
        from jax import lax

        return lax.while_loop(keep_going, body, carry)
    while keep_going(carry):
        carry = body(carry)
    return carry
