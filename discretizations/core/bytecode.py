"""The names that a function's bytecode mentions. They say where to look for what it captures, and suggest
whether it deals with a penalty. What a function does is always found by running it.
"""

import dis
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType
from typing import NamedTuple

# A hook that uses none of these members of the problem would minimise f alone, and ignore φ.
PENALTY_MEMBERS = frozenset({"forward_backward", "penalty_prox", "prox", "penalty"})


class Inferred(str):
    """A setting that was suggested by a function's code, and not declared by its author."""


class CodeNames(NamedTuple):
    """What a function mentions, together with the functions that are defined inside it."""

    globals_read: tuple[str, ...]
    globals_written: frozenset[str]
    attributes: tuple[str, ...]
    paths: frozenset[tuple[str, str]]  # (variable, attribute), such as ("np", "random") for `np.random.rand`
    imports: frozenset[str]  # the modules that it imports as it runs
    catches: bool  # it has an `except` or a `finally` clause


@lru_cache(maxsize=1024)
def names_in(code: CodeType) -> CodeNames:
    globals_read: dict[str, None] = {}  # a dict keeps the order, which a fingerprint depends on
    attributes: dict[str, None] = {}
    globals_written, paths, imports = set(), set(), set()
    catches = False
    for block in _blocks(code):
        variable = module = ""
        for instruction, following in pairwise(dis.get_instructions(block)):
            operation, name = instruction.opname, instruction.argval
            if operation in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes[name] = None
                paths.add((variable, name))
                continue
            variable = name if operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF") else ""
            if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
                globals_read[name] = None
            elif operation in ("STORE_GLOBAL", "DELETE_GLOBAL"):
                globals_written.add(name)
            elif operation == "IMPORT_NAME":
                module = name
                imports.add(module)
            elif operation == "IMPORT_FROM":
                paths.add((module, name))
            elif operation == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
                catches = True
    return CodeNames(
        tuple(globals_read),
        frozenset(globals_written),
        tuple(attributes),
        frozenset(paths),
        frozenset(imports),
        catches,
    )


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)


def suggested_takes(*hooks: object) -> Inferred:
    """The word "composite" if the hooks or their helpers mention the penalty, and else "smooth".

    The answer enters the digests in a sweep's store, so the search for helpers must stay as it is.
    """
    waiting, seen = list(hooks), set()
    while waiting:
        function = _unwrapped(waiting.pop())
        if function is None or function in seen:
            continue
        seen.add(function)
        if PENALTY_MEMBERS.intersection(names_in(function.__code__).attributes):
            return Inferred("composite")
        waiting.extend(_helpers(function))
    return Inferred("smooth")


def _unwrapped(hook: object) -> FunctionType | None:
    """The Python function behind a callable, if there is one."""
    if isinstance(hook, FunctionType):
        return hook
    if isinstance(hook, partial):
        return _unwrapped(hook.func)
    if isinstance(hook, MethodType):
        return _unwrapped(hook.__func__)
    if isinstance(hook, type) or not callable(hook):
        return None
    inner = getattr(hook, "__wrapped__", type(hook).__call__)
    return inner if isinstance(inner, FunctionType) else None


def _helpers(function: FunctionType) -> Iterator[object]:
    """What the function captures, and the functions of its own module that it names."""
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned, as a class's own cell is while the class is being made
            continue
    for name in names_in(function.__code__).globals_read:
        helper = _unwrapped(function.__globals__.get(name))
        if helper is not None and helper.__globals__ is function.__globals__:
            yield helper
