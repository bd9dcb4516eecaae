"""A derived series as numbers, on any smooth problem.

Derivatives beyond the Hessian are central differences of its product, over a fraction of one step of the method. That
spacing needs no knowledge of the problem's units, and it changes the equation by O(h⁵), which is beyond every order
that is derived. Without a Hessian to rely on, all are such differences of the gradient.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array, Scalar, column, is_numpy, namespace
from discretizations.core.objective import Objective
from nsa_ode.symbolic.modified_equation import H, Terms
from nsa_ode.symbolic.modified_equation.trees import D, G, Tree, V, X, nodes_of, rank_of
from nsa_ode.symbolic.tracing import T

# Differences magnify rounding by about this much, so an m-th one spans 64^(−1/m) of a step.
_MAGNIFICATION = 64
_GRADIENT_SPAN = (
    1 / 8
)  # of a step, at least, for the gradient's: where the Hessian jumps, the field then has a gentle slope


def by_tree(terms: Terms) -> dict[Tree, sp.Expr]:
    """The coefficient of each tree, with all its powers of h."""
    total: dict[Tree, sp.Expr] = {}
    for power, tree, coefficient in terms:
        total[tree] = total.get(tree, sp.S.Zero) + H**power * coefficient
    return total


class Sum:
    """Σ coefficient(t)·tree(x, v), for one point or for a batch."""

    def __init__(
        self, terms: Terms, values: Mapping[sp.Symbol, float], strides: Mapping[Tree, float], by_hessian: bool = True
    ) -> None:
        """`strides` turns each leaf and g into the move that it causes in one step."""
        coefficients = by_tree(terms)
        self._trees = tuple(coefficients)
        self._values = tuple(values.values())
        self._formulas = (T, *values), tuple(coefficients.values())
        self._nodes = sorted({node for tree in self._trees for node in nodes_of(tree)}, key=rank_of)
        depths = sorted({_depth(node) for node in self._nodes} - {0})
        self._layers = [
            _Layer([node for node in self._nodes if _depth(node) == depth], strides, by_hessian) for depth in depths
        ]

    def __call__(self, t: Scalar, x: Array, v: Array, problem: Objective, g: Array | None = None) -> Array:
        """`g` is the gradient at x, if the caller has it."""
        known: dict[Tree, Array] = {X: x, V: v}
        if G in self._nodes:
            known[G] = problem.grad(x) if g is None else g
        if D in self._nodes:
            known[D] = x - column(problem.x0, x)
        for layer in self._layers:
            known |= layer.values(known, problem)
        coefficients = _compiled(*self._formulas, "numpy" if is_numpy(t, x) else "jax")(t, *self._values)
        return sum((c * known[tree] for c, tree in zip(coefficients, self._trees, strict=True)), 0 * x)


class _Layer:
    """The trees of one depth. All the Hessian products, or the gradients, that they need are taken in one batch."""

    def __init__(self, trees: list[Tree], strides: Mapping[Tree, float], by_hessian: bool) -> None:
        self._trees, self._by_hessian = trees, by_hessian
        self._children = sorted({child for tree in trees for child in tree}, key=rank_of)
        probes = [(i, *probe) for i, tree in enumerate(trees) for probe in _probes(tree, strides, by_hessian)]
        # Each probe is one column: its point less X, and its direction, as combinations of the children.
        self._offsets, self._directions = np.zeros((2, len(self._children), len(probes)))
        self._weights = np.zeros((len(probes), len(trees)))
        for place, (i, offset, weight) in enumerate(probes):
            self._offsets[:, place] = [offset.get(child, 0.0) for child in self._children]
            self._directions[self._children.index(trees[i][-1]), place] = 1.0
            self._weights[place, i] = weight

    def values(self, known: Mapping[Tree, Array], problem: Objective) -> dict[Tree, Array]:
        x = known[X]
        if len(self._weights) == 1 or problem.smooth.quadratic:
            return {tree: problem.hvp(x, known[tree[0]]) if len(tree) == 1 else 0 * x for tree in self._trees}
        children = [known[child] for child in self._children]
        stacked = namespace(x, *children).stack(children, axis=-1)
        points = (x[..., None] + stacked @ self._offsets).reshape(len(x), -1)
        if self._by_hessian:
            probed = problem.hvp(points, (stacked @ self._directions).reshape(points.shape))
        else:
            probed = problem.grad(points)
        values = probed.reshape(*x.shape, -1) @ self._weights
        return {tree: values[..., i] for i, tree in enumerate(self._trees)}


def _depth(tree: Tree) -> int:
    return 0 if isinstance(tree, str) or tree == G else 1 + max(map(_depth, tree))


def _probes(tree: Tree, strides: Mapping[Tree, float], by_hessian: bool) -> Iterator[tuple[dict[Tree, float], float]]:
    """The offsets from X and the weights: of H times the last child along the others, or of g along them all."""
    along = Counter(tree[:-1] if by_hessian else tree)
    axes = []
    for child, count in along.items():
        span = max(_MAGNIFICATION ** (-1 / along.total()), 0 if by_hessian else _GRADIENT_SPAN)
        spacing = span * _stride(child, strides)
        axes.append([(node * spacing, weight / spacing**count) for node, weight in _stencil(count)])
    for corner in product(*axes):
        offsets = {child: offset for child, (offset, _) in zip(along, corner, strict=True)}
        yield offsets, math.prod(weight for _, weight in corner)


def _stride(tree: Tree, strides: Mapping[Tree, float]) -> float:
    if isinstance(tree, str):
        return strides[tree]
    return strides[G] * math.prod(_stride(child, strides) for child in tree)


@lru_cache(maxsize=256)
def _compiled(arguments: tuple[sp.Symbol, ...], formulas: tuple[sp.Expr, ...], module: str) -> Callable[..., Any]:
    function: Callable[..., Any] = sp.lambdify(arguments, list(formulas), module, dummify=True)
    return function


@cache
def _stencil(count: int) -> list[tuple[int, float]]:
    """The nodes and the weights of a central difference of fourth order, for so many derivatives."""
    reach = (count + 1) // 2 + 1
    nodes = range(-reach, reach + 1)
    weights = sp.finite_diff_weights(count, list(nodes), 0)[count][-1]
    return [(node, float(weight)) for node, weight in zip(nodes, weights, strict=True) if weight]


def on_a_parabola(terms: Terms, values: Mapping[sp.Symbol, float], t: float, L: float) -> Iterator[tuple[Tree, float]]:
    """On f = L·x²/2 each term is a multiple of X, V or g, or is zero: those that are not, with their multiples."""
    for power, tree, coefficient in terms:
        multiple = float((H**power * coefficient).xreplace({**values, T: t}))
        while not isinstance(tree, str) and len(tree) == 1:
            tree, multiple = tree[0], multiple * L
        if tree in (X, V, D, G):
            yield X if tree == D else tree, multiple


def linear_gains(terms: Terms, values: Mapping[sp.Symbol, float], t: float, L: float) -> dict[Tree, float]:
    """The sum of the sizes of those multiples, for each of X, V and g."""
    gains: dict[Tree, float] = dict.fromkeys((X, V, G), 0.0)
    for tree, multiple in on_a_parabola(terms, values, t, L):
        gains[tree] += abs(multiple)
    return gains
