"""A method's parameters as symbols, each tied to the step size η in the way that refining the method shows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import sympy as sp

from discretizations import Method
from discretizations.core.fingerprint import own_attributes
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing import exact

ETA = sp.Symbol("eta", positive=True)

_FACTORS = (2, 4, 8)  # with the method itself, three values fix a law and the fourth tests it
_AGREEMENT = 1e-6  # of a law with the refined values; a momentum near 1 has lost digits to rounding
_LIMIT_DIGITS = 9  # to which a limit is rounded, so that 0.9999999999 becomes 1
RESERVED = frozenset("tkhgXVDHTQ")  # the letters of an equation


@dataclass
class Scaling:
    """`formulas` gives each parameter in terms of η and of symbols, which have the numbers `values`."""

    formulas: dict[str, sp.Expr] = field(default_factory=dict)
    values: dict[sp.Symbol, float] = field(default_factory=dict)

    def symbol(self, name: str, value: float) -> sp.Symbol:
        symbol = sp.Symbol(name, positive=True) if value > 0 else sp.Symbol(name, negative=True)
        self.values[symbol] = value
        return symbol


def scaling_of(method: Method, refine: Callable[[float], Method], symbolic: bool) -> Scaling:
    """The law of each parameter. One that stays is a symbol if `symbolic`, and a number if not or if it is zero."""
    if np.ndim(method.eta):
        raise Refused("its step size is a sequence")
    methods = [method, *map(refine, _FACTORS)]
    etas = [finer.eta for finer in methods]
    scaling = Scaling({"eta": ETA}, {ETA: method.eta})
    # A constant that was computed beforehand, such as a momentum from η, is a parameter like the declared ones.
    names = [name for name, value in own_attributes(method).items() if name != "eta" and isinstance(value, float)]
    for name in names:
        values = [getattr(finer, name) for finer in methods]
        if len(set(values)) > 1:
            taken = {*names, *map(str, scaling.values)}
            scaling.formulas[name] = _law(name, etas, values, scaling, taken)
        elif symbolic and values[0] and math.isfinite(values[0]):
            scaling.formulas[name] = scaling.symbol(f"{name}_0" if name in RESERVED else name, values[0])
    return scaling


def _law(name: str, etas: Sequence[float], values: Sequence[float], scaling: Scaling, taken: set[str]) -> sp.Expr:
    """limit + c·ηᵖ, or else exp(c·ηᵖ), with a new symbol for the size of c."""
    fit, is_exponential = _power_law(etas, values), False
    if fit is None and min(values) > 0:
        fit, is_exponential = _power_law(etas, [math.log(value) for value in values]), True
    if fit is None:
        raise Refused(
            f"its parameter {name} changes with the step in `refined`, but not as a power of it. Compute it in the step"
        )
    limit, slope, power = fit
    letters = ("a", "b", "c") if slope < 0 else ("c", "b", "a")  # a friction, or else any constant
    letter = next((letter for letter in letters if letter not in taken), f"c_{name}")
    law = exact(limit) + int(math.copysign(1, slope)) * scaling.symbol(letter, abs(slope)) * ETA ** exact(power)
    return sp.exp(law) if is_exponential else law


def _power_law(etas: Sequence[float], values: Sequence[float]) -> tuple[float, float, Fraction] | None:
    """The limit, the slope and the power with which value = limit + slope·η^power, if there are any."""
    changes = np.diff(values)
    if changes[0] * changes[1] <= 0 or etas[0] == etas[1]:
        return None
    power = Fraction(round(2 * math.log(changes[0] / changes[1], etas[0] / etas[1])), 2)
    if not power:
        return None
    scales = np.power(etas, float(power))
    limit = values[0] - scales[0] * changes[0] / (scales[1] - scales[0])
    limit = round(limit, _LIMIT_DIGITS) if abs(limit) > _AGREEMENT * abs(values[0]) else 0.0
    slope = (values[0] - limit) / scales[0]
    if not np.allclose(np.subtract(values, limit), slope * scales, rtol=_AGREEMENT, atol=0):
        return None
    return float(limit), float(slope), power
