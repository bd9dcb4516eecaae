"""The names that a function's bytecode mentions. They say where to look for what it captures, and no more."""

import dis
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import NamedTuple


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
