"""The reader: runs an unmodified hook of a flow or a method on symbols, and checks what it read on numbers.

`read` is the way in. The hook gets stand-ins for its parameters, the time, the state and the problem. They record
exact algebra, and every test that the hook makes is settled, followed both ways, or refused.
"""

from nsa_ode.symbolic.tracing.algebra import (
    CONSTANT,
    F_STAR,
    SLOPE,
    X0,
    X_STAR,
    Atom,
    Free,
    Gap,
    Gradient,
    HessianTimes,
    Inner,
    Quantity,
    Vector,
    inner,
    linear_form,
    quantity_of,
    symbol_of,
    vector,
)
from nsa_ode.symbolic.tracing.branches import Unsettled
from nsa_ode.symbolic.tracing.literals import exact
from nsa_ode.symbolic.tracing.reader import read
from nsa_ode.symbolic.tracing.setting import Call, K, Point, Reading, Setting, T

__all__ = [
    "CONSTANT",
    "F_STAR",
    "SLOPE",
    "X0",
    "X_STAR",
    "Atom",
    "Call",
    "Free",
    "Gap",
    "Gradient",
    "HessianTimes",
    "Inner",
    "K",
    "Point",
    "Quantity",
    "Reading",
    "Setting",
    "T",
    "Unsettled",
    "Vector",
    "exact",
    "inner",
    "linear_form",
    "quantity_of",
    "read",
    "symbol_of",
    "vector",
]
