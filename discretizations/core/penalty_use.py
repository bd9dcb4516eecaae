"""Whether a hook deals with a problem's nonsmooth term. Its code suggests an answer, and running it decides."""

from collections.abc import Iterator
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from discretizations.core.bytecode import names_in
from discretizations.core.errors import unknown
from discretizations.core.fingerprint import Inferred
from discretizations.core.objective import Objective

_KINDS = ("smooth", "composite", "simplex")
# A hook that uses none of these members of the problem would minimise f alone, and ignore φ.
_PENALTY_MEMBERS = frozenset({"forward_backward", "penalty_prox", "prox", "penalty"})


class PenaltyObserver:
    """A problem as a hook sees it, which records whether the hook reaches for the penalty."""

    def __init__(self, problem: Objective) -> None:
        self._problem, self.saw_penalty = problem, False

    def __getattr__(self, name: str) -> Any:
        self.saw_penalty |= name in _PENALTY_MEMBERS
        return getattr(self._problem, name)


def checked_takes(declared: str | None, hook: object) -> str:
    """The kind of problem that was declared, or else the kind that the hook's code suggests."""
    if declared is None:
        return suggested_takes(hook)
    if declared not in _KINDS:
        raise unknown("value of takes", declared, _KINDS)
    return declared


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
        if _PENALTY_MEMBERS.intersection(names_in(function.__code__).attributes):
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
