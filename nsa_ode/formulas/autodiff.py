"""Automatic differentiation on the graph of a SymPy expression, in time linear in its length.

`diff` goes over the whole expression once for each variable, so a Hessian takes cubic time. Here each node is visited
once, and the sums and products of the chain rule are left unevaluated, which keeps their common parts shared.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import sympy

from nsa_ode.formulas.algebra import Expr

Edges = list[tuple[Expr, Expr]]  # a node's operands, each with the node's derivative in it


def gradient(expression: Expr) -> dict[Expr, Expr]:
    """The derivatives by symbol, in reverse mode."""
    terms = defaultdict(list, {expression: [sympy.S.One]})
    for node, edges in reversed(_graph([expression]).items()):
        adjoint = unevaluated_sum(terms[node])
        for operand, slope in edges:
            terms[operand].append(_product(adjoint, slope))
    return {node: unevaluated_sum(parts) for node, parts in terms.items() if node.is_Symbol}


def directional_derivatives(expressions: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    """The derivative of each expression along a direction that is given by symbol, in forward mode."""
    tangents = dict(direction)
    for node, edges in _graph(expressions).items():
        if not node.is_Symbol:
            tangents[node] = unevaluated_sum([_product(slope, tangents[operand]) for operand, slope in edges])
    return [tangents[expression] for expression in expressions]


def _graph(roots: Iterable[Expr]) -> dict[Expr, Edges]:
    """Every node with its edges, in topological order."""
    graph: dict[Expr, Edges] = {}

    def visit(node: Expr) -> None:
        if node not in graph:
            edges = [(operand, slope) for operand, slope in _edges(node) if not operand.is_Number and slope != 0]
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
