"""The JAX set-up: float64 for our calls alone, and programs that survive a change of parameter.

Nothing here imports JAX until it is called.
"""

import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from discretizations.core.errors import InputError

_LEAF = object()


def float64() -> AbstractContextManager[Any]:
    import jax

    return jax.enable_x64(True)


def float64_if_loaded() -> AbstractContextManager[Any]:
    """The scope for a user's function, which can only be using JAX if JAX has been imported."""
    return float64() if "jax" in sys.modules else nullcontext()


def require_float64(entry_point: str) -> None:
    """The scope cannot be entered inside a trace, so what runs under the caller's `jit` must find it on."""
    import jax

    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            f"{entry_point} needs float64. Call jax.config.update('jax_enable_x64', True) first, "
            "or work inside `with jax.enable_x64(True):`."
        )


def is_traced(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr")


def split(tree: Any) -> tuple[list[Any], Hashable]:
    """Nested dataclasses as their numbers, which are traced, and the rest, which keys the compilation."""
    leaves: list[Any] = []

    def strip(node: Any) -> Hashable:
        if is_dataclass(node) and not isinstance(node, type):
            return type(node), tuple((f.name, strip(getattr(node, f.name))) for f in fields(node))
        if isinstance(node, float) or hasattr(node, "dtype"):
            leaves.append(node)
            return _LEAF
        return None, node

    return leaves, strip(tree)


def join(leaves: list[Any], skeleton: Hashable) -> Any:
    remaining = iter(leaves)

    def build(node: Any) -> Any:
        if node is _LEAF:
            return next(remaining)
        kind, content = node
        if kind is None:
            return content
        rebuilt = object.__new__(kind)  # the values were validated before they were split
        for name, child in content:
            object.__setattr__(rebuilt, name, build(child))
        return rebuilt

    return build(skeleton)


def to_device(leaves: list[Any]) -> list[Any]:
    """The leaves as JAX arrays; a matrix that two of them share is converted once, and stays sparse."""
    import jax

    def convert(leaf: Any) -> Any:
        if not is_sparse(leaf):
            return jax.device_put(np.asarray(leaf))
        from jax.experimental.sparse import BCOO

        return BCOO.from_scipy_sparse(leaf)

    with jax.ensure_compile_time_eval():
        converted = {key: convert(leaf) for key, leaf in {id(leaf): leaf for leaf in leaves}.items()}
    return [converted[id(leaf)] for leaf in leaves]


@cache
def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(dynamics, objective, *arrays, **static)` for a flow or a method on an objective."""
    import jax

    def rebuild(static: Any, parameters: Any, data: Any, *arrays: Any) -> Any:
        return function(join(parameters, static[0]), join(data, static[1]), *arrays, **dict(static[2]))

    program = jax.jit(rebuild, static_argnums=0)

    def call(dynamics: Any, objective: Any, *arrays: Any, **static: Hashable) -> Any:
        parameters, shape = split(dynamics)
        data, structure = objective._on_device
        objective._compiled_for.add(type(dynamics))
        with _explained():
            return program((shape, structure, tuple(static.items())), parameters, data, *arrays)

    return call


@contextmanager
def _explained() -> Iterator[None]:
    import jax

    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "JAX cannot trace a function that you supplied, so it cannot be compiled. Write it with "
            "jax.numpy and no Python branch on values, or leave the backend at 'auto'."
        ) from error
