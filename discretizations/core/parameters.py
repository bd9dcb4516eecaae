"""Valid ranges of parameters, stated in their annotations and checked on construction."""

import inspect
import math
import numbers
from dataclasses import Field, dataclass
from typing import Annotated, Any, TypeAlias, get_args

import numpy as np

from discretizations.core.errors import InputError
from discretizations.core.tracing import is_traced


@dataclass(frozen=True)
class Range:
    low: float = -math.inf
    closed: bool = False

    def __str__(self) -> str:
        return "real" if self.low == -math.inf else f"{'≥' if self.closed else '>'} {self.low:g}"

    def checked(self, name: str, value: Any) -> Any:
        """`value` as a float, so that 3 and 3.5 share one compiled program."""
        if is_traced(value):
            return value
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            number = float(value)
            if math.isfinite(number) and (number > self.low or (self.closed and number == self.low)):
                return number
        raise InputError(f"{name} must be a finite number {self}, not {value!r}.".replace(" real,", ","))


POSITIVE, NON_NEGATIVE = Range(0), Range(0, closed=True)
Positive: TypeAlias = Annotated[float, POSITIVE]
NonNegative: TypeAlias = Annotated[float, NON_NEGATIVE]
AboveOne: TypeAlias = Annotated[float, Range(1)]


def valid_range(field: Field[Any]) -> Range | None:
    """The range in a field's annotation, which may be optional; None if it is not a number."""
    for option in (field.type, *get_args(field.type)):
        if isinstance(declared := getattr(option, "__metadata__", [None])[0], Range):
            return declared
    return Range() if field.type in (float, "float") else None


def require_signature(function: Any, arguments: str, what: str) -> None:
    """Refuse a user's function that could not be called with these arguments, before it is."""
    try:
        inspect.signature(function).bind(*arguments.split(", "))
    except TypeError:
        found = f"one of {inspect.signature(function)}" if callable(function) else repr(function)
        raise InputError(f"{what} must be a function of ({arguments}), not {found}.") from None
    except ValueError:  # a compiled function may hide its signature
        return


def whole_number(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and number == int(number) and number >= least:
            return int(number)
    raise InputError(f"{name} must be a whole number ≥ {least}, not {value!r}.")
