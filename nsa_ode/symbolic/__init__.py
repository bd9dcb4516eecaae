"""Exact, symbolic work on flows and methods.

`tracing` turns a hook into exact algebra. From that, `modified_equation` derives the ODE of a method, and `lyapunov`
proves that an energy never rises.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from discretizations.core.errors import InputError

_RECORDED: ContextVar[list["Refused"]] = ContextVar("recorded_refusals")


class Refused(InputError):
    """The code or the mathematics cannot be treated exactly. The message gives the reason."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        _RECORDED.get([]).append(self)


@contextmanager
def recorded_refusals() -> Iterator[list[Refused]]:
    """Collect every `Refused` that is created inside the block, even one that a user's hook catches.

    Blocks can be nested. Only the innermost one records a refusal.
    """
    refusals: list[Refused] = []
    token = _RECORDED.set(refusals)
    try:
        yield refusals
    finally:
        _RECORDED.reset(token)
