"""Typed formulas. The text is only ever cut into tokens; SymPy sees the tree that is built from them."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from types import ModuleType
from typing import Any

import numpy as np

from discretizations.core.errors import InputError, unknown
from discretizations.core.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH, require_at_most

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d_]\w*|\S")
_SIGNS = str.maketrans("−–×·⋅÷[]{}", "--***/()()")
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_TRIGONOMETRIC = [a + name + h for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")]
_FUNCTIONS = {name: name for name in [*_TRIGONOMETRIC, "exp", "expm1", "log", "log1p", "log2", "log10"]}
_FUNCTIONS |= {"sqrt": "sqrt", "abs": "abs", "max": "maximum", "min": "minimum", "ln": "log"}
_FUNCTIONS |= {"arc" + name[1:]: name for name in _TRIGONOMETRIC if name[0] == "a"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda xp, *terms: reduce(operator.add, terms),
    "Mul": lambda xp, *factors: reduce(operator.mul, factors),
    "Pow": lambda xp, base, exponent: base**exponent,
    # Accurate near 0, and finite where cosh overflows.
    "logcosh": lambda xp, u: xp.log1p(2 * xp.sinh((near := xp.clip(u, -20, 20)) / 2) ** 2) + abs(u - near),
}


@cache
def _algebra() -> tuple[ModuleType, dict[str, Any]]:
    """SymPy, imported on first use, and the functions of which it may know only the derivative.

    Its own would turn exp(x - 800.0) into 0 * exp(x), and give abs and max complex parts and Dirac deltas.
    """
    import sympy

    slopes: dict[str, Callable[..., Any]] = {
        "exp": lambda _, u: own["exp"](u),
        "expm1": lambda _, u: own["exp"](u),
        "log1p": lambda _, u: 1 / (1 + u),
        "log2": lambda _, u: 1 / u / math.log(2),
        "log10": lambda _, u: 1 / u / math.log(10),
        "logcosh": lambda _, u: sympy.tanh(u),
        "abs": lambda _, u: own["sign"](u),
        "sign": lambda _, u: sympy.S.Zero,
        "maximum": lambda i, u, v: (1 + own["sign"](u - v) * (1 if i == 1 else -1)) / 2,
        "minimum": lambda i, u, v: (1 - own["sign"](u - v) * (1 if i == 1 else -1)) / 2,
    }
    fdiff = lambda self, argindex=1: slopes[type(self).__name__](argindex, *self.args)
    own: dict[str, Any] = {name: type(name, (sympy.Function,), {"fdiff": fdiff}) for name in slopes}
    return sympy, own


class _Parser:
    """Recursive descent. Constants are folded in floating point, so 9^9^9^9 is never worked out exactly."""

    def __init__(self, text: str, names: Sequence[str] | None = None) -> None:
        if not isinstance(text, str):
            raise InputError(f"A formula is a string such as 'x^2 + 10y^2', not {type(text).__name__}.")
        require_at_most("The formula's length", len(text), MAX_FORMULA_LENGTH, "Write it in Python.")
        text = unicodedata.normalize("NFKC", re.sub(r"[⁺⁻]?[⁰¹²³⁴-⁹]+", r"^\g<0> ", text))
        self.tokens = [*_TOKEN.findall(text.translate(_SIGNS).replace("**", "^")), ""]
        self.at, self.depth, self.in_bars, self.names = 0, -1, False, names
        self.symbols: dict[str, Any] = {}
        self.sympy, self.own = _algebra()
        tree = self.enclosed("")
        self.smooth = not tree.has(self.own["abs"], self.own["maximum"], self.own["minimum"])
        self.tree = tree.replace(self.sympy.Abs, self.own["abs"])  # SymPy makes it of sqrt(x^2)

    def error(self, cause: str) -> InputError:
        place = " ".join(self.tokens[max(self.at - 6, 0) : self.at])[-60:]
        return InputError(f"In the formula, {f'after {place!r}' if place else 'at the start'}: {cause}.")

    def unexpected(self, wanted: str) -> InputError:
        found = self.tokens[self.at][:40]
        return self.error(f"expected {wanted}, but found {repr(found) if found else 'the end'}")

    def take(self, *options: str) -> bool:
        found = self.tokens[self.at] in options
        self.at += found
        return found

    def enclosed(self, closer: str, many: bool = False) -> Any:
        outer, self.in_bars = self.in_bars, closer == "|"
        parts = [self.sum()]
        while many and self.take(","):
            parts.append(self.sum())
        if not self.take(closer):
            raise self.unexpected(f"an operator or {closer!r}" if closer else "an operator")
        self.in_bars = outer
        return parts if many else parts[0]

    def sum(self) -> Any:
        terms = [self.product()]
        while self.tokens[self.at] in ("+", "-"):
            terms.append(self.product())
        return self.checked(self.sympy.Add(*terms))

    def product(self) -> Any:
        factors = [self.factor()]
        while True:
            token = self.tokens[self.at]
            if self.take("/"):
                factors.append(self.power(self.factor(), self.sympy.Float(-1)))
            elif self.take("*") or token[:1].isalpha() or token == "(" or (token == "|" and not self.in_bars):
                factors.append(self.factor())
            else:
                return self.checked(self.sympy.Mul(*factors))

    def factor(self) -> Any:
        self.depth += 1
        require_at_most("The formula's depth", self.depth, MAX_FORMULA_DEPTH, "Write it in Python.")
        sign = 1
        while self.take("+", "-"):
            sign *= -1 if self.tokens[self.at - 1] == "-" else 1
        base = self.atom()
        result = self.power(base, self.factor()) if self.take("^") else base
        self.depth -= 1
        return result if sign == 1 else -result

    def atom(self) -> Any:
        token = self.tokens[self.at]
        if self.take("("):
            return self.enclosed(")")
        if self.take("|"):
            return self.apply("abs", self.enclosed("|"))
        if not re.match(r"\.?[0-9]", token) and not token[:1].isalpha():
            raise self.unexpected("a number, a name or '('")
        self.at += 1
        if not token[0].isalpha():
            return self.checked(self.sympy.Float(float(token)))
        if token not in (self.names or ()):
            if token in _CONSTANTS:
                return self.sympy.Float(_CONSTANTS[token])
            if token in _FUNCTIONS:
                return self.call(token)
            if self.tokens[self.at] == "(" and not re.fullmatch(r"\w_?\d*", token):  # x(x + 1) is a product
                raise unknown("function", token, _FUNCTIONS)
            if self.names is not None:
                raise unknown("name", token, self.names)
        return self.symbols.setdefault(token, self.sympy.Symbol(token, real=True))

    def call(self, name: str) -> Any:
        if not self.take("("):
            raise self.unexpected(f"'(', as in {name}(x)")
        arguments = self.enclosed(")", many=True)
        if (len(arguments) > 1) != (name in ("max", "min")):
            raise self.error(f"{name} takes {'one argument' if arguments[1:] else 'two arguments or more'}")
        return self.apply(_FUNCTIONS[name], *arguments)

    def apply(self, name: str, *arguments: Any) -> Any:
        if len(arguments) > 2:  # in halves, so that a long max(...) is not a deep tree
            halves = arguments[::2], arguments[1::2]
            arguments = tuple(self.apply(name, *half) if half[1:] else half[0] for half in halves)
        if all(argument.is_Number for argument in arguments):
            with np.errstate(all="ignore"):
                return self.checked(self.sympy.Float(float(getattr(np, name)(*map(float, arguments)))))
        if name == "log" and arguments[0].func is self.sympy.cosh:
            name, arguments = "logcosh", arguments[0].args
        return self.checked((self.own.get(name) or getattr(self.sympy, name))(*arguments))

    def power(self, base: Any, exponent: Any) -> Any:
        if base.is_Number and exponent.is_Number:
            return self.apply("power", base, exponent)
        if base.is_Number:
            scale = self.apply("log", base)
            return self.apply("exp", exponent if float(scale) == 1 else scale * exponent)
        whole = exponent.is_Number and float(exponent).is_integer() and abs(exponent) < 2**31
        return self.checked(base ** (int(exponent) if whole else exponent))

    def checked(self, tree: Any) -> Any:
        coefficient, rest = tree.as_coeff_Mul()
        if tree.has(self.sympy.I, self.sympy.zoo) or not math.isfinite(coefficient):
            raise self.error("this is undefined, not real, or above the limit of 1.8e308")
        return float(coefficient) * rest if coefficient.is_Rational and abs(coefficient) != 1 else tree


def _compile(inputs: Sequence[Any], outputs: Iterable[Any]) -> Callable[[Any, Iterable[Any]], list[Any]]:
    """A function of (namespace, values of the inputs) that works out each shared subexpression once."""
    slots = {symbol: slot for slot, symbol in enumerate(inputs)}
    steps: list[tuple[Callable[..., Any], list[int]]] = []

    def place(node: Any) -> int:
        if node not in slots:
            name = type(node).__name__
            if node.is_number:
                value = int(node) if node.is_Integer and abs(node) < 2**31 else float(node)
                steps.append((lambda xp: value, []))
            else:
                operation = _OPERATIONS.get(name, lambda xp, *values: getattr(xp, name)(*values))
                steps.append((operation, [place(argument) for argument in node.args]))
            slots[node] = len(inputs) + len(steps) - 1
        return slots[node]

    def run(xp: Any, given: Iterable[Any]) -> list[Any]:
        values = list(given)
        for operation, arguments in steps:
            values.append(operation(xp, *[values[slot] for slot in arguments]))
        return [values[slot] for slot in results]

    results = [place(output) for output in outputs]
    return run


def _partials(tree: Any) -> dict[Any, Any]:
    """The derivatives that are not zero, term by term so that a long sum takes linear time."""
    sympy, terms = _algebra()[0], defaultdict(list)
    try:
        for term in sympy.Add.make_args(tree):
            for symbol in term.free_symbols:
                terms[symbol].append(term.diff(symbol))
    except RecursionError:
        raise InputError("The formula is nested too deeply to differentiate. Write it in Python.") from None
    return {symbol: sympy.Add(*parts) for symbol, parts in terms.items()}


def _degree(tree: Any) -> float:
    """A bound on the degree, found without expanding; infinite for what is not a polynomial."""
    if tree.is_Atom:
        return float(tree.is_Symbol)
    if tree.is_Pow and tree.exp.is_Integer and tree.exp > 0:
        return _degree(tree.base) * float(tree.exp)
    if tree.is_Add or tree.is_Mul:
        return sum(map(_degree, tree.args)) if tree.is_Mul else max(map(_degree, tree.args))
    return math.inf


@dataclass(frozen=True)
class Formula:
    """A function of a flat vector, whose entries are the `variables`. It runs under NumPy and JAX."""

    text: str

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text,)

    @cached_property
    def _parsed(self) -> _Parser:
        return _Parser(self.text)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        pieces = lambda name: enumerate(re.split(r"([0-9]+)", name.casefold()))
        natural = lambda name: ([float(piece) if i % 2 else piece for i, piece in pieces(name)], name)
        return tuple(sorted(self._parsed.symbols, key=natural))

    @property
    def smooth(self) -> bool:
        return self._parsed.smooth

    @cached_property
    def quadratic(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """(Q, b, c) with f = ½xᵀQx − bᵀx + c, or None if f is not of that form."""
        tree, n = self._parsed.tree, len(self.variables)
        if 2 < _degree(tree) <= 6 and n <= 4:  # small enough to see whether the higher terms cancel
            tree = tree.expand()
        if _degree(tree) > 2:
            return None
        zero = np.zeros(n)
        rows = self._hvp(np, [*zero, *np.eye(n)])
        Q = np.array([row + zero for row in rows])
        return (Q + Q.T) / 2, 0.0 - self.grad(zero), float(self.value(zero))

    def value(self, x: Any) -> Any:
        return self._evaluate(self._value, x)[0]

    def grad(self, x: Any) -> Any:
        return self._evaluate(self._grad, x)

    def hvp(self, x: Any, v: Any) -> Any:
        """The Hessian at x times v."""
        return self._evaluate(self._hvp, x, v)

    def _evaluate(self, function: Callable[..., list[Any]], *vectors: Any) -> Any:
        xp, n = np, len(self.variables)
        for vector in vectors:
            if vector.shape != (n,):
                raise InputError(
                    f"The variables {', '.join(self.variables)} need shape ({n},), not {vector.shape}."
                )
            xp = vector.__array_namespace__() if xp is np else xp  # x may be fixed while v is traced
        return xp.asarray(function(xp, [entry for vector in vectors for entry in vector]), dtype=float)

    @cached_property
    def _symbols(self) -> list[Any]:
        return [self._parsed.symbols[name] for name in self.variables]

    @cached_property
    def _slopes(self) -> list[Any]:
        partials = _partials(self._parsed.tree)
        return [partials.get(symbol, self._parsed.sympy.S.Zero) for symbol in self._symbols]

    @cached_property
    def _value(self) -> Callable[..., list[Any]]:
        return _compile(self._symbols, [self._parsed.tree])

    @cached_property
    def _grad(self) -> Callable[..., list[Any]]:
        return _compile(self._symbols, self._slopes)

    @cached_property
    def _hvp(self) -> Callable[..., list[Any]]:
        sympy = self._parsed.sympy
        v = {symbol: sympy.Symbol(f"_{symbol}", real=True) for symbol in self._symbols}
        rows = [sympy.Add(*(entry * v[s] for s, entry in _partials(slope).items())) for slope in self._slopes]
        return _compile([*v, *v.values()], rows)


def parse_formula(text: str) -> Formula:
    """An objective as it is typed, such as "x^2 + 10y^2"."""
    formula = Formula(text)
    if not formula.variables:
        raise InputError(f"The formula {text!r} has no variable. Note that e and pi are constants.")
    alone = {*formula.variables, "pi"}
    lengths = {len(name) for name in alone}
    for name in formula.variables:
        products = {0: ""}  # how far into the name a product of other names reaches
        for end in range(1, min(len(name), 100) + 1):
            for start in (end - length for length in lengths if length < len(name)):
                if start in products and name[start:end] in alone:
                    products[end] = f"{products[start]}*{name[start:end]}"
        if product := products.get(len(name), "")[1:]:
            raise InputError(
                f"{name!r} may be one variable or the product {product}. Write the *, or rename it."
            )
    return formula


def parse_expression(text: str, names: Sequence[str]) -> Callable[..., np.ndarray]:
    """A NumPy function of `names`, given as keywords. Those that the text does not use may be left out."""
    parsed = _Parser(text, names)
    run = _compile(list(parsed.symbols.values()), [parsed.tree])

    def expression(**values: Any) -> np.ndarray:
        if absent := [name for name in parsed.symbols if values.get(name) is None]:
            raise InputError(f"{text!r} needs {', '.join(absent)}, which is not known here.")
        (result,) = run(np, [np.asarray(values[name], dtype=float) for name in parsed.symbols])
        return result + np.zeros(np.broadcast_shapes(*map(np.shape, values.values())))

    return expression
