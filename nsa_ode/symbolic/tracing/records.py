"""What the reader is told, and what it hands back."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import sympy as sp

from discretizations.core.layout import tree_leaves, tree_map
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing.algebra import Vector

T = sp.Symbol("t", positive=True)
K = sp.Symbol("k", integer=True, nonnegative=True)

# Dicts, tuples and lists of scalars, vectors and None. Its shape is the hook's own business.
Nest: TypeAlias = Any
# call(dynamics, time, state, problem) calls the hooks to be read. It runs on stand-ins, and again on numbers.
Call: TypeAlias = Callable[[Any, Any, Nest, Any], Nest]
Function: TypeAlias = Literal["f", "penalty"]


@dataclass(frozen=True, kw_only=True)
class TraceConfig:
    """The times, the parameters and the class of problems for which a hook is read.

    Attributes:
        time: What the hook gets as the time: T, an expression in K, or a number.
        start: The least value of T or of K. K takes whole values only.
        end: The value below which T or K stays.
        parameters: Exact values or symbols, in place of the parameters of these names.
        values: A number for each symbol among the parameters. Tests on parameters are decided there.
        mu: What `problem.mu` is.
        L: What `problem.L` is. If it is infinite, a hook that asks for it is refused.
        centred: Whether x⋆ is 0. If not, it is the atom X_STAR.
        composite: Whether the problem has a penalty.
        fork: Whether a test on the state is followed both ways. If not, it is refused.
        may_print: Whether the hook may write the time as text. If not, that is refused, for it could key a table.
    """

    time: sp.Expr = T
    start: sp.Expr = sp.S.Zero
    end: sp.Expr = sp.oo
    parameters: Mapping[str, sp.Expr | Vector] = field(default_factory=dict)
    values: Mapping[sp.Symbol, float] = field(default_factory=dict)
    mu: sp.Expr = sp.S.Zero
    L: sp.Expr = sp.oo
    centred: bool = False
    composite: bool = False
    fork: bool = False
    may_print: bool = True


@dataclass(frozen=True)
class ProxCall:
    """The call `problem.<name>(centre, step)` that gave a point."""

    name: str
    centre: Vector
    step: sp.Expr

    def equals(self, other: "ProxCall") -> bool:
        return self.name == other.name and sp.cancel(self.step - other.step) == 0 and self.centre.equals(other.centre)


@dataclass(frozen=True)
class QueryPoint:
    """A point at which f or the penalty was asked. The point with number i has Gap(i) and Gradient(i).

    Beside a penalty, both functions are tilted by ∇f(x⋆) so that each is least at x⋆, and the gap and the
    gradient are those of the tilted function. A penalty has a `gradient` only where its prox supplies one.
    """

    function: Function
    at: Vector
    gradient: Vector | None
    prox: ProxCall | None = None

    @property
    def step(self) -> sp.Expr | None:
        return None if self.prox is None else self.prox.step


@dataclass(frozen=True, kw_only=True)
class Trace:
    """What a call does on one of its branches.

    Attributes:
        result: What it returned, with SymPy expressions for scalars and a `Vector` for each vector.
        points: Where it asked for f or the penalty.
        facts: Expressions in the state that are ≥ 0 on this branch.
        conditions: Relations among the parameters' symbols, and perhaps the time, on which the reading rests.
        parameters: The exact value or the symbol that was read for each parameter.
        constants: Those of `problem.mu` and `problem.L` that it asked for, with the values that it got.
    """

    result: Nest
    points: tuple[QueryPoint, ...]
    constraints: tuple[sp.Expr, ...]
    conditions: tuple[sp.Basic, ...]
    parameters: Mapping[str, sp.Expr | Vector]
    constants: Mapping[str, sp.Expr]


def map_leaves(function: Callable[[Any], Any], nest: Nest) -> Nest:
    """`tree_map` that leaves None alone, since a hook returns None for an energy that it lacks."""
    return tree_map(lambda leaf: None if leaf is None else function(leaf), nest)


def leaves(nest: Nest) -> list[Any]:
    """`tree_leaves` without the Nones."""
    return [leaf for leaf in tree_leaves(nest) if leaf is not None]


def copy_state(state: Nest) -> Nest:
    """A copy to pass to a hook, which may modify its arguments in place."""
    return tree_map(copy.copy, state)


def checked_step(method: Any, k: Any, state: Nest, problem: Any) -> Nest:
    """A method's step on a copy of the state. A variable that it added would be missing from every reading."""
    after = method.step(k, copy_state(state), problem)
    if not isinstance(after, Mapping) or _vectors(after) != _vectors(state):
        raise Refused(f"its step does not return a state with the same vectors and scalars ({', '.join(state)})")
    return after


def _vectors(state: Mapping[str, Any]) -> dict[str, bool]:
    return {name: getattr(value, "ndim", 0) > 0 for name, value in state.items()}
