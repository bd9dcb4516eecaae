"""The value, the gradient and the Hessian product of a formula, each as a straight-line program of array operations.

SymPy's `diff` traverses the whole expression once for each variable, so a Hessian takes cubic time. It is used only on
short terms, where its simplifications pay. Long terms get automatic differentiation on the expression graph, in linear
time: reverse mode for the gradient, and forward over reverse for the Hessian product (Griewank and Walther, Evaluating
Derivatives). The sums and products of the chain rule are left unevaluated, so that common subexpressions stay shared.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import sympy

from discretizations.core.arrays import Array, is_numpy
from nsa_ode.formulas.algebra import MAX_INTEGER_EXPONENT, Expr, partials, refusing_deep_nesting, symbol, to_expression
from nsa_ode.formulas.syntax import Node, implementation

Edges = list[tuple[Expr, Expr]]  # a node's operands, each with the node's derivative in it

_SYMPY_NAMES = {"Add": "add", "Mul": "multiply", "Pow": "power"}

# A polynomial is expanded, to see if its higher terms cancel, only if that gives at most a few hundred terms.
_DEGREE_TO_EXPAND = 6
_VARIABLES_TO_EXPAND = 4

# Up to this size, SymPy takes the second derivatives of a term in a fraction of a second.
_SHORT_VARIABLES, _SHORT_NODES = 4, 40


def gradient(expression: Expr) -> dict[Expr, Expr]:
    """The derivatives by symbol, in reverse mode."""
    terms = defaultdict(list, {expression: [sympy.S.One]})
    for node, edges in reversed(_graph([expression]).items()):
        adjoint = unevaluated_sum(terms[node])
        for operand, derivative in edges:
            terms[operand].append(_product(adjoint, derivative))
    return {node: unevaluated_sum(parts) for node, parts in terms.items() if node.is_Symbol}


def directional_derivatives(expressions: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    """The derivative of each expression along a direction that is given by symbol, in forward mode."""
    tangents = dict(direction)
    for node, edges in _graph(expressions).items():
        if not node.is_Symbol:
            tangents[node] = unevaluated_sum([_product(derivative, tangents[operand]) for operand, derivative in edges])
    return [tangents[expression] for expression in expressions]


def _graph(roots: Iterable[Expr]) -> dict[Expr, Edges]:
    """Every node with its edges, in topological order."""
    graph: dict[Expr, Edges] = {}

    def visit(node: Expr) -> None:
        if node not in graph:
            edges = [
                (operand, derivative)
                for operand, derivative in _edges(node)
                if not operand.is_Number and derivative != 0
            ]
            for operand, _ in edges:
                visit(operand)
            graph[node] = edges

    for root in roots:
        visit(root)
    return graph


def _edges(node: Expr) -> Edges:
    if node.is_Add:
        return [(term, sympy.S.One) for term in node.args]
    if node.is_Mul:  # in halves, since n products of n − 1 factors would take quadratic time
        middle = len(node.args) // 2
        left, right = _product(*node.args[:middle]), _product(*node.args[middle:])
        return [(left, right), (right, left)]
    if node.is_Pow:
        base, exponent = node.args
        in_base = base, _product(exponent, base ** (exponent - 1))
        return [in_base] if exponent.is_Number else [in_base, (exponent, _product(node, sympy.log(base)))]
    return [(operand, node.fdiff(i)) for i, operand in enumerate(node.args, start=1) if not operand.is_Number]


def unevaluated_sum(terms: Iterable[Expr]) -> Expr:
    return sympy.Add(*(term for term in terms if term != 0), evaluate=False)


def _product(*factors: Expr) -> Expr:
    if any(factor == 0 for factor in factors):
        return sympy.S.Zero
    return sympy.Mul(*(factor for factor in factors if factor != 1), evaluate=False)


# Evaluation


class _Instruction(NamedTuple):
    """An operation on the slots `first` and, unless it has one operand, `second`."""

    operation: str
    first: int
    second: int | None
    result: int


class StraightLineProgram:
    """Evaluates expressions under NumPy or JAX, computing each common subexpression once.

    Every input, constant and intermediate result has a slot in one list. `sympy.lambdify(cse=True)` would do the same,
    but takes seconds where this takes milliseconds to set up the Hessian product of a formula in 100 variables.
    """

    def __init__(self, inputs: Sequence[Expr], outputs: Iterable[Expr]) -> None:
        self._slots = {variable: slot for slot, variable in enumerate(inputs)}
        self._inputs = len(inputs)
        self._after_inputs: list[float] = []  # the constants, with NaN for what is yet to be computed
        self._instructions: list[_Instruction] = []
        self._outputs = [self._slot_of(output) for output in outputs]
        self._under_numpy = self._with_functions(0.0)

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        values: list[Any] = [*inputs, *self._after_inputs]
        ends = inputs[0], inputs[-1]  # an entry of x, and one of v
        for function, first, second, result in self._under_numpy if is_numpy(*ends) else self._with_functions(*ends):
            values[result] = function(values[first]) if second is None else function(values[first], values[second])
        return [values[slot] for slot in self._outputs]

    @property
    def operations(self) -> set[str]:
        return {instruction.operation for instruction in self._instructions}

    def replacing(self, functions: Mapping[str, Callable[..., Array]]) -> StraightLineProgram:
        """A copy of the program in which these functions perform the operations of the same names, under NumPy."""
        other = copy(self)
        other._under_numpy = [
            (functions.get(instruction.operation, function), *slots)  # type: ignore[misc]
            for instruction, (function, *slots) in zip(self._instructions, self._under_numpy, strict=True)
        ]
        return other

    def _with_functions(self, *like: float | Array) -> list[tuple[Callable[..., Array], int, int | None, int]]:
        """The instructions, each with the function that does its operation on values `like` these."""
        return [
            (implementation(instruction.operation, like), instruction.first, instruction.second, instruction.result)
            for instruction in self._instructions
        ]

    def _slot_of(self, node: Expr) -> int:
        if node not in self._slots:
            self._slots[node] = self._constant(node) if node.is_number else self._computed(node)
        return self._slots[node]

    def _constant(self, node: Expr) -> int:
        # An integer exponent stays an integer, so that a negative base keeps its derivatives under JAX.
        is_integer = node.is_Integer and abs(node) <= MAX_INTEGER_EXPONENT
        return self._new_slot(int(node) if is_integer else float(node))

    def _computed(self, node: Expr) -> int:
        """Emit the instructions of a node. A long sum or product becomes a chain of binary operations."""
        name = type(node).__name__
        slot, *others = [self._slot_of(operand) for operand in node.args]
        seconds: Sequence[int | None] = others if others else [None]
        for second in seconds:
            self._instructions.append(
                _Instruction(_SYMPY_NAMES.get(name, name), slot, second, self._new_slot(math.nan))
            )
            slot = self._instructions[-1].result
        return slot

    def _new_slot(self, value: float) -> int:
        self._after_inputs.append(value)
        return self._inputs + len(self._after_inputs) - 1


class Derivatives:
    """The programs of one formula, each built on first use."""

    def __init__(self, tree: Node, variables: Sequence[str]) -> None:
        self.expression = to_expression(tree)
        self._x = [symbol(name) for name in variables]

    @cached_property
    def value(self) -> StraightLineProgram:
        return StraightLineProgram(self._x, [self.expression])

    @cached_property
    @refusing_deep_nesting()
    def grad(self) -> StraightLineProgram:
        return StraightLineProgram(self._x, map(unevaluated_sum, zip(*self._gradients, strict=True)))

    @cached_property
    @refusing_deep_nesting()
    def hvp(self) -> StraightLineProgram:
        """A program of the entries of x, and then those of v."""
        v = {x: symbol(f"_{x}") for x in self._x}  # no typed name begins with an underscore
        short, long = self._gradients
        rows = [sympy.Add(*(entry * v[x] for x, entry in partials(derivative).items())) for derivative in short]
        parts = zip(rows, directional_derivatives(long, v), strict=True)
        return StraightLineProgram([*self._x, *v.values()], map(unevaluated_sum, parts))

    def is_quadratic(self) -> bool:
        degree = _degree_bound(self.expression)
        if 2 < degree <= _DEGREE_TO_EXPAND and len(self._x) <= _VARIABLES_TO_EXPAND:
            degree = _degree_bound(self.expression.expand())
        return degree <= 2

    @cached_property
    def _gradients(self) -> list[list[Expr]]:
        """The gradient in two parts: that of the short terms by SymPy, and that of the long ones in reverse mode."""
        short, long = sympy.sift(sympy.Add.make_args(self.expression), _is_short, binary=True)
        gradients = partials(sympy.Add(*short)), gradient(sympy.Add(*long))
        return [[partials_by_symbol.get(x, sympy.S.Zero) for x in self._x] for partials_by_symbol in gradients]


def _is_short(term: Expr) -> bool:
    return len(term.free_symbols) <= _SHORT_VARIABLES and len(list(sympy.preorder_traversal(term))) <= _SHORT_NODES


def _degree_bound(node: Expr) -> float:
    """An upper bound on the degree, found without expanding. It is infinite if the node is not a polynomial."""
    if node.is_Atom:
        return 1 if node.is_Symbol else 0
    if node.is_Pow and node.exp.is_Integer and node.exp > 0:
        return _degree_bound(node.base) * float(node.exp)
    if node.is_Mul:
        return sum(map(_degree_bound, node.args))
    if node.is_Add:
        return max(map(_degree_bound, node.args))
    return math.inf
