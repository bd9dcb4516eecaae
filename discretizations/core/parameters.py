"""Checks of arguments: the valid ranges of parameters, and the limits on the size of a job."""

import inspect
import math
import numbers
from collections.abc import Callable
from dataclasses import Field, dataclass
from typing import Annotated, Any, TypeAlias, cast, get_args

import numpy as np

from discretizations.core.errors import InputError, unknown
from discretizations.core.jax_setup import is_traced

MAX_STEPS = 10**8
MAX_VARIABLES = 10**7
MAX_ARRAY_ENTRIES = 25 * 10**7  # 2 GB of float64, which is also the most that a NetCDF variable holds
MAX_SOLVER_STEPS = 10**7
MAX_SWITCHES = 10**5
MAX_SWEEP_MEMBERS = 10**6
MAX_FORMULA_LENGTH = 10**5
MAX_FORMULA_DEPTH = 50

KEEP = ("all", "scalars", "points")
SCALARS_PER_SAMPLE = 8  # the time, the value, the gap and so on


@dataclass(frozen=True)
class Range:
    """The numbers above `low`, or from it on if `closed`, and below `high`."""

    low: float = -math.inf
    closed: bool = False
    high: float = math.inf

    def __str__(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append(f"{'≥' if self.closed else '>'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"< {self.high:g}")
        return " and ".join(limits) or "real"

    def __contains__(self, number: float) -> bool:
        return self.low < number < self.high or (self.closed and number == self.low)

    def checked(self, name: str, value: Any) -> float:
        """`value` as a float, so that 3 and 3.5 share one compiled program. What JAX is tracing passes for one."""
        if is_traced(value):
            return cast(float, value)
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) in self:
            return float(value)
        limits = "" if self == Range() else f" {self}"
        raise InputError(f"{name} must be a finite number{limits}, not {value!r}.")


POSITIVE, NON_NEGATIVE = Range(0), Range(0, closed=True)
Positive: TypeAlias = Annotated[float, POSITIVE]
NonNegative: TypeAlias = Annotated[float, NON_NEGATIVE]
AboveOne: TypeAlias = Annotated[float, Range(1)]
Fraction: TypeAlias = Annotated[float, Range(0, closed=True, high=1)]


def valid_range(field: Field[Any]) -> Range | None:
    """The range in a field's annotation, which may be optional; None if it is not a number."""
    for option in (field.type, *get_args(field.type)):
        for annotation in getattr(option, "__metadata__", ()):
            if isinstance(annotation, Range):
                return annotation
    return Range() if field.type in (float, "float") else None


def require_signature(function: Callable[..., object], arguments: str, what: str) -> None:
    """Refuse a user's function that could not be called with these arguments, before it is."""
    try:
        inspect.signature(function).bind(*arguments.split(", "))
    except TypeError:
        found = f"one of {inspect.signature(function)}" if callable(function) else repr(function)
        raise InputError(f"{what} must be a function of ({arguments}), not {found}.") from None
    except ValueError:  # a compiled function may hide its signature
        return


def whole_number(name: str, value: object, least: int = 0) -> int:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and number == int(number) and number >= least:
            return int(number)
    raise InputError(f"{name} must be a whole number ≥ {least}, not {value!r}.")


def true_or_false(name: str, value: object) -> bool:
    """The command line and a sweep's grid give a switch as 0 or 1."""
    if isinstance(value, numbers.Real | np.bool_) and value in (0, 1):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


def require_at_most(what: str, value: float, limit: int, remedy: str) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,.0f}, above the limit of {limit:,}. {remedy}")


def require_room(keep: str, samples: int, n: int) -> None:
    """Refuse a run whose samples, of n variables each, would not fit."""
    if keep not in KEEP:
        raise unknown("value of keep", keep, KEEP)
    per_sample = SCALARS_PER_SAMPLE if keep == "scalars" else SCALARS_PER_SAMPLE + n
    remedy = "Keep fewer samples (every=, --every) or only the scalars (keep='scalars', --keep scalars)."
    require_at_most("The count of numbers to keep", samples * per_sample, MAX_ARRAY_ENTRIES, remedy)
