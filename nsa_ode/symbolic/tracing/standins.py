"""What a hook computes with in place of floats and arrays. Whatever has no exact meaning is refused by name."""

import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from discretizations.core.arrays import Symbolic
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing.algebra import Vector, inner
from nsa_ode.symbolic.tracing.branches import GUARD, Branches, Relation
from nsa_ode.symbolic.tracing.literals import Literals
from nsa_ode.symbolic.tracing.setting import Setting

_NOT_LINEAR = "it is not linear in the state and the gradients"
_TABLE = "it looks up a table by the time, or its rule is periodic"


class NeedsPlainValue(Refused):
    """The hook handed a stand-in to a function that takes only numbers and arrays."""


class Tape:
    """One run of a hook: converts between stand-ins and exact algebra, and answers the hook's tests."""

    def __init__(self, setting: Setting, choices: Sequence[bool]) -> None:
        self.branches = Branches(setting, choices)
        self.literal = Literals()

    def wrap(self, value: object) -> "StandIn":
        if isinstance(value, StandIn):
            return value
        if isinstance(value, Vector) or _is_array(value):
            return VectorStandIn(self, self.vector(value))
        return ScalarStandIn(self, self.literal(value))

    def unwrap(self, value: object) -> sp.Expr | Vector:
        wrapped = self.wrap(value)
        return wrapped.vector if isinstance(wrapped, VectorStandIn) else self.scalar(wrapped)

    def scalar(self, value: object) -> sp.Expr:
        if isinstance(value, ScalarStandIn):
            return value.expr
        if isinstance(value, StandIn):
            raise Refused(_NOT_LINEAR)
        if isinstance(value, Dimension):
            raise Refused("it depends on the dimension")
        return self.literal(value)

    def vector(self, value: object) -> Vector:
        """A vector from a stand-in, or from a zero of any shape."""
        if isinstance(value, Vector):
            return value
        if isinstance(value, VectorStandIn):
            return value.vector
        if _is_array(value):
            if np.any(np.asarray(value)):
                raise Refused("it uses an array of its own, which ties it to one dimension")
            return Vector()
        if self.scalar(value) != 0:
            raise Refused("it adds a number to a vector")
        return Vector()


def _is_array(value: object) -> bool:
    return not isinstance(value, StandIn) and getattr(value, "ndim", 0) > 0


def _refusing(reason: str, kind: type[Refused] = Refused) -> Callable[..., NoReturn]:
    def refuse(*arguments: object, **options: object) -> NoReturn:
        raise kind(reason)

    return refuse


class StandIn:
    """Takes part in NumPy's dispatch, so that `np.sqrt(eta)` and `np.where(k > 0, u, v)` work."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def __array_namespace__(self) -> ModuleType:
        return np

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: object, **options: object) -> object:
        name = ufunc.__name__
        if arguments and _is_array(arguments[0]):  # `total += v`, on zeros, binds total to what is returned here
            options.pop("out", None)
        if method != "__call__" or options or name not in _UFUNCS | _ANALYTIC:
            raise Refused(_NOT_LINEAR if isinstance(self, VectorStandIn) else f"it calls numpy.{name}")
        if name in _ANALYTIC:
            return self.tape.wrap(_ANALYTIC[name](self.tape.scalar(self)))
        return _UFUNCS[name](*map(self.tape.wrap, arguments))

    def __array_function__(
        self, function: Callable[..., object], types: object, arguments: Sequence[object], options: dict[str, object]
    ) -> object:
        if function not in _FUNCTIONS or options.keys() - {"axis", "dtype"}:
            raise Refused(f"it calls numpy.{function.__name__}")
        return _FUNCTIONS[function](*map(self.tape.wrap, arguments))

    def __getattr__(self, name: str) -> NoReturn:
        """What a real number or array has is refused: a hook could catch an AttributeError, and leave no trace."""
        if not name.startswith("_") and any(hasattr(kind, name) for kind in (int, float, np.ndarray)):
            raise NeedsPlainValue(f"it cannot run on symbols, which have no attribute {name!r}")
        raise AttributeError(name)

    def copy(self) -> "StandIn":
        return self

    def __deepcopy__(self, memo: object) -> "StandIn":
        return self

    # Likewise for the operators, which would raise a TypeError.
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __divmod__ = __rdivmod__ = _refusing(_TABLE)
    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = __invert__ = _refusing(_TABLE)
    __lshift__ = __rlshift__ = __rshift__ = __rrshift__ = _refusing(_TABLE)


def _arithmetic(operation: Callable[[sp.Expr, sp.Expr], sp.Expr]) -> Callable[["ScalarStandIn", object], Any]:
    def apply(self: "ScalarStandIn", other: object) -> object:
        if isinstance(other, StandIn) and not isinstance(other, ScalarStandIn):
            return NotImplemented
        if _is_array(other):  # only zeros pass, and only a product of them means anything
            return self.tape.wrap(self.tape.vector(other)) if operation is operator.mul else NotImplemented
        return ScalarStandIn(self.tape, operation(self.expr, self.tape.scalar(other)))

    return apply


def _comparison(relation: Relation) -> Callable[["ScalarStandIn", object], bool]:
    def compare(self: "ScalarStandIn", other: object) -> bool:
        if other is None and relation in ("==", "!="):  # as in `gamma in (None, eta)`
            return relation == "!="
        left, right = self.expr, self.tape.scalar(other)
        if left == right and left is not sp.nan:  # ∞ − ∞ has no sign
            return relation in ("<=", ">=", "==")
        return self.tape.branches.decide(left - right, relation)

    return compare


class ScalarStandIn(StandIn, Symbolic):
    ndim, shape = 0, ()

    def __init__(self, tape: Tape, expr: sp.Expr) -> None:
        super().__init__(tape)
        self.expr = expr

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(lambda own, other: other - own)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(lambda own, other: other / own)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(lambda own, other: other**own)
    __lt__, __le__, __eq__ = _comparison("<"), _comparison("<="), _comparison("==")
    __gt__, __ge__, __ne__ = _comparison(">"), _comparison(">="), _comparison("!=")
    __float__ = __int__ = __round__ = __trunc__ = __complex__ = __array__ = _refusing(
        "it needs a plain number, as float, int and some libraries do. Write eta ** 0.5, or call numpy's functions",
        NeedsPlainValue,
    )
    __index__ = __hash__ = _refusing(_TABLE)

    def __neg__(self) -> "ScalarStandIn":
        return ScalarStandIn(self.tape, -self.expr)

    def __pos__(self) -> "ScalarStandIn":
        return self

    def __abs__(self) -> "ScalarStandIn":
        return self if self >= 0 else -self

    def __bool__(self) -> bool:
        return self != 0

    def __format__(self, specification: str) -> str:
        """A hook may put a parameter into the message of an error."""
        setting = self.tape.branches.setting
        value = self.expr.subs(setting.values)
        if not value.is_number and not setting.may_print:
            raise Refused("it turns the time or the state into text. If that is only for a log, declare pure=True")
        return format(float(value), specification) if value.is_number else str(value)

    def __str__(self) -> str:
        return format(self)

    def off_zero(self) -> "ScalarStandIn":
        return ScalarStandIn(self.tape, GUARD) if self.expr == 0 else self


class Dimension:
    """The length of a vector: good for making zeros, and for nothing that would depend on it."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    # No number will do for it: a hook could branch on that, and the other branch would never be read.
    __index__ = _refusing("it depends on the dimension. For a vector of zeros, write 0 * x", NeedsPlainValue)
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__ = __hash__ = _refusing("it depends on the dimension")


class VectorStandIn(StandIn):
    ndim, dtype = 1, np.dtype(float)

    def __init__(self, tape: Tape, vector: Vector) -> None:
        super().__init__(tape)
        self.vector = vector
        self.size = Dimension(tape)
        self.shape = (self.size,)

    def _like(self, vector: Vector) -> "VectorStandIn":
        return VectorStandIn(self.tape, vector)

    def __add__(self, other: object) -> "VectorStandIn":
        return self._like(self.vector + self.tape.vector(other))

    __radd__ = __add__

    def __sub__(self, other: object) -> "VectorStandIn":
        return self._like(self.vector - self.tape.vector(other))

    def __rsub__(self, other: object) -> "VectorStandIn":
        return self._like(self.tape.vector(other) - self.vector)

    def __pos__(self) -> "VectorStandIn":
        return self

    def __neg__(self) -> "VectorStandIn":
        return self._like(-self.vector)

    def __mul__(self, other: object) -> StandIn:
        if isinstance(other, VectorStandIn):
            return _Entrywise(self @ other)
        return self._like(self.vector * self.tape.scalar(other))

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> "VectorStandIn":
        return self._like(self.vector / self.tape.scalar(other))

    def __pow__(self, exponent: object) -> StandIn:
        if self.tape.scalar(exponent) != 2:
            raise Refused(_NOT_LINEAR)
        return self * self

    def __matmul__(self, other: object) -> ScalarStandIn:
        return ScalarStandIn(self.tape, inner(self.vector, self.tape.vector(other)))

    __rmatmul__ = dot = __matmul__
    __abs__ = __rtruediv__ = __rpow__ = __bool__ = _refusing(_NOT_LINEAR)
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusing(_NOT_LINEAR)
    __getitem__ = __setitem__ = sum = max = min = mean = _refusing("it treats the entries of a vector one by one")
    __len__ = _refusing("it depends on the dimension. For a vector of zeros, write 0 * x", NeedsPlainValue)
    __array__ = _refusing(
        "it needs a plain array, as some libraries do. Use arithmetic on the vectors", NeedsPlainValue
    )


class _Entrywise(StandIn):
    """The product of two vectors, entry by entry. It can be scaled and summed, which makes an inner product."""

    def __init__(self, total: ScalarStandIn) -> None:
        super().__init__(total.tape)
        self._total = total

    def sum(self, axis: int | None = None) -> ScalarStandIn:
        return self._total

    def __mul__(self, factor: object) -> "_Entrywise":
        return _Entrywise(self._total * self.tape.scalar(factor))

    __rmul__ = __mul__
    __add__ = __radd__ = __sub__ = __rsub__ = __truediv__ = __rtruediv__ = __pow__ = _refusing(_NOT_LINEAR)


_ANALYTIC: dict[str, Callable[..., Any]] = {
    "sqrt": sp.sqrt,
    "exp": sp.exp,
    "log": sp.log,
    "sin": sp.sin,
    "cos": sp.cos,
    "sinh": sp.sinh,
    "cosh": sp.cosh,
    "tanh": sp.tanh,
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "matmul": operator.matmul,
    "square": lambda x: x * x,
    "absolute": abs,
    "maximum": max,
    "minimum": min,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.dot: operator.matmul,
    np.vdot: operator.matmul,
    np.inner: operator.matmul,
    np.linalg.norm: lambda u: (u @ u) ** 0.5,
    np.sum: lambda u: u.sum(),
    np.where: lambda condition, if_true, if_false: if_true if condition else if_false,
    np.clip: lambda x, low, high: min(max(x, low), high),
    np.zeros_like: lambda x: 0 * x,
    np.copy: lambda x: x,
    np.ndim: lambda x: x.ndim,
    np.shape: lambda x: x.shape,
}
