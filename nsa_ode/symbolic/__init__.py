"""Work on symbols alone: reading a hook, expanding a method in its time step, and checking a proof."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from discretizations.core.errors import InputError

_RECORDED: ContextVar[list["Refused"]] = ContextVar("recorded_refusals")


class Refused(InputError):
    """The mathematics is outside what can be treated exactly. The message is the reason."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        _RECORDED.get([]).append(self)


@contextmanager
def recorded_refusals() -> Iterator[list[Refused]]:
    """Collect every refusal that is made within the block, whether or not some code catches it.

    Blocks nest, and a refusal is recorded by the innermost alone.
    """
    refusals: list[Refused] = []
    token = _RECORDED.set(refusals)
    try:
        yield refusals
    finally:
        _RECORDED.reset(token)
