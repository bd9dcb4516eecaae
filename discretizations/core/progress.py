"""Reports of how much of a long job is done."""

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[float], None]  # called with the fraction that is done


def part_of(progress: Progress | None, before: int, total: int, size: int = 1) -> Progress | None:
    """The progress of one stage, which is `size` of the `total` work and comes after `before` of it."""
    if progress is None:
        return None
    return lambda fraction: progress((before + fraction * size) / total)
