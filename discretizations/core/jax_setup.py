"""The JAX set-up: float64 for our calls alone, and dataclasses as the numbers that JAX traces.

Nothing here imports JAX until it is called.
"""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from discretizations.core.errors import InputError


def float64() -> AbstractContextManager[Any]:
    import jax

    scope: AbstractContextManager[Any] = jax.enable_x64(True)
    return scope


def float64_if_loaded() -> AbstractContextManager[Any]:
    """The scope for a user's function, which can only be using JAX if JAX has been imported."""
    return float64() if "jax" in sys.modules else nullcontext()


def require_float64(entry_point: str) -> None:
    """The scope cannot be entered inside a trace, so what runs under the caller's `jit` must find it on."""
    import jax

    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            f"{entry_point} needs float64. Call jax.config.update('jax_enable_x64', True) first, "
            "or work inside `with jax.enable_x64(True):`."
        )


def is_traced(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr")


class _Node(NamedTuple):
    """A dataclass in a skeleton. Each child is a node, the mark of a number that was taken out, or a fixed value."""

    kind: type
    children: dict[str, object]


class _Leaf:
    """The mark of a number or an array."""


def split(tree: object) -> tuple[list[Any], object]:
    """Nested dataclasses as their numbers, which are traced, and a skeleton with the rest."""
    leaves: list[Any] = []

    def strip(node: object) -> object:
        if is_dataclass(node) and not isinstance(node, type):
            return _Node(type(node), {f.name: strip(getattr(node, f.name)) for f in fields(node)})
        if isinstance(node, float) or (hasattr(node, "dtype") and not callable(node)):
            leaves.append(node)
            return _Leaf
        return node

    return leaves, strip(tree)


def join(leaves: list[Any], skeleton: object) -> Any:
    """The inverse of `split`."""
    remaining = iter(leaves)

    def build(node: object) -> object:
        if node is _Leaf:
            return next(remaining)
        if not isinstance(node, _Node):
            return node
        rebuilt: object = object.__new__(node.kind)  # the values were validated before they were split
        for name, child in node.children.items():
            object.__setattr__(rebuilt, name, build(child))
        return rebuilt

    return build(skeleton)


def static_values(skeleton: object) -> Iterator[object]:
    """All in a skeleton that is not traced, and so is frozen into a compiled program."""
    if isinstance(skeleton, _Node):
        skeleton = tuple(skeleton.children.values())
    if isinstance(skeleton, tuple):
        for child in skeleton:
            yield from static_values(child)
    elif skeleton is not _Leaf:
        yield skeleton


def to_device(leaves: list[Any]) -> list[Any]:
    """The leaves as JAX arrays in float64; a matrix that two of them share is converted once, and stays sparse."""
    import jax

    def convert(leaf: Any) -> Any:
        if not is_sparse(leaf):
            return jax.device_put(np.asarray(leaf))
        from jax.experimental.sparse import BCOO

        return BCOO.from_scipy_sparse(leaf)

    with float64(), jax.ensure_compile_time_eval():
        converted = {key: convert(leaf) for key, leaf in {id(leaf): leaf for leaf in leaves}.items()}
    return [converted[id(leaf)] for leaf in leaves]
