"""Phrases for notes and errors, which stay short however large the file is."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from discretizations.core.errors import InputError

_ITEMS_SHOWN = 12
_CHARACTERS_SHOWN = 40


def shorten(items: Sequence[object] | NDArray[Any]) -> str:
    shown = ", ".join(map(str, items[:_ITEMS_SHOWN]))
    return f"{shown} and {len(items) - _ITEMS_SHOWN:,} more" if len(items) > _ITEMS_SHOWN else shown


def numbered(noun: str, numbers: Sequence[int] | NDArray[Any]) -> str:
    """As in "lines 3, 4"."""
    return f"{_inflected(noun, len(numbers))} {shorten(numbers)}"


def counted(count: int, noun: str) -> str:
    """As in "2 rows"."""
    return f"{count:,} {_inflected(noun, count)}"


def _inflected(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def quoted(text: str) -> str:
    return repr(text if len(text) <= _CHARACTERS_SHOWN else text[:_CHARACTERS_SHOWN] + "…")


def line_error(source: str, line: int, cause: str) -> InputError:
    return InputError(f"{source}, line {line}: {cause}")


def needs_library(source: str, kind: str, library: str) -> InputError:
    return InputError(f'{source} is {kind} file, which needs {library}. Install it with pip install ".[tables]".')
