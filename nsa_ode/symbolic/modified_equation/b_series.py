"""Series in h whose terms are derivatives of f, applied to one another.

A term is a tree. The leaves are X, V = X' and D = X − x0. A tuple of m trees is the (m + 1)-th derivative of f at X,
applied to them: () is the gradient g, (a,) is the Hessian product Ha, and (a, b) is T(a, b). Two rules do all the
calculus: Taylor's, for a gradient near X, and the product rule, for d/dt.

Derivatives beyond the Hessian are central differences of its product, over a fraction of one step of the method. That
spacing needs no knowledge of the problem's units, and it changes the equation by O(h⁵), which is beyond every order
that is derived. Without a Hessian to rely on, all are such differences of the gradient.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array, Scalar, column, is_numpy, namespace
from discretizations.core.objective import Objective
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation.laurent import Coefficient, CoefficientField, H
from nsa_ode.symbolic.tracing import T

Tree: TypeAlias = "str | tuple[Tree, ...]"
BSeries: TypeAlias = dict[tuple[int, Tree], Coefficient]  # from (the power of h, a tree) to a coefficient that is not 0

X, V, D, G = "X", "V", "D", ()

# Differences magnify rounding by about this much, so an m-th one spans 64^(−1/m) of a step.
_MAGNIFICATION = 64
_GRADIENT_SPAN = (
    1 / 8
)  # of a step, at least, for the gradient's: where the Hessian jumps, the field then has a gentle slope


class Term(NamedTuple):
    """coefficient·h^power·tree."""

    power: int
    tree: Tree
    coefficient: sp.Expr


Terms: TypeAlias = tuple[Term, ...]


def derivative_letter(children: int) -> str:
    """The letter of ∇f, ∇²f, ∇³f and so on."""
    return "gHTQRSUW"[children]


@cache
def tree_name(tree: Tree) -> str:
    """Such as "HV" or "T(g,Hg)"."""
    if isinstance(tree, str):
        return tree
    children = ",".join(map(tree_name, tree))
    return derivative_letter(len(tree)) + (f"({children})" if len(tree) > 1 else children)


@cache
def tree_sort_key(tree: Tree) -> tuple[int, str]:
    """Sorts simple trees first."""
    return len(tree_name(tree)), tree_name(tree)


def subtrees(tree: Tree) -> list[Tree]:
    """The tree and all its subtrees."""
    return [tree] if isinstance(tree, str) else [tree, *(node for child in tree for node in subtrees(child))]


def collect_terms(terms: Iterable[tuple[tuple[int, Tree], Coefficient]]) -> BSeries:
    total: BSeries = {}
    for key, c in terms:
        total[key] = total[key] + c if key in total else c
    return {key: c for key, c in total.items() if c}


def add(*parts: BSeries) -> BSeries:
    return collect_terms(term for part in parts for term in part.items())


def subtract(a: BSeries, b: BSeries) -> BSeries:
    return add(a, {key: -c for key, c in b.items()})


def truncate(series: BSeries, cut: float) -> BSeries:
    """The terms whose power of h is less than `cut`. Each function here that takes a cut drops the others."""
    return {key: c for key, c in series.items() if key[0] < cut}


def multiply(factor: Mapping[int, Coefficient], series: BSeries, cut: float) -> BSeries:
    """The product with Σ factor[n]·hⁿ."""
    return collect_terms(
        ((n + m, tree), c * d) for n, c in factor.items() for (m, tree), d in series.items() if n + m < cut
    )


def differentiate_along(roots: BSeries, children: BSeries, cut: float) -> BSeries:
    """Each of `roots` differentiated once more, along `children`."""
    return collect_terms(
        ((n + m, tuple(sorted((*root, child), key=tree_sort_key))), c * d)
        for (n, root), c in roots.items()
        for (m, child), d in children.items()
        if n + m < cut
    )


def taylor_shift(roots: BSeries, offset: BSeries, cut: float) -> BSeries:
    """The same derivatives of f, taken at X + offset, by Taylor's rule."""
    if any(n < 1 for n, _ in offset):
        raise Refused("it takes a gradient at a distance from its iterate that does not shrink with the step")
    parts = [truncate(roots, cut)]
    while parts[-1]:
        parts.append({key: c / len(parts) for key, c in differentiate_along(parts[-1], offset, cut).items()})
    return add(*parts)


def gradient_at(point: BSeries, field: CoefficientField, cut: float) -> BSeries:
    return taylor_shift({(0, G): field.one}, subtract(point, {(0, X): field.one}), cut)


class TimeDerivative:
    """Differentiates in time along X' = force, or along X'' = force."""

    def __init__(self, field: CoefficientField, time_order: int, force: BSeries) -> None:
        self._field = field
        self._time_order = time_order
        self._force = force
        self._tree_rate = cache(self._rate_of_tree)

    def rate(self, series: BSeries, cut: float) -> BSeries:
        series = truncate(series, cut)
        of_coefficients = {key: self._field.rate(c) for key, c in series.items()}
        of_trees = (multiply({n: c}, self._tree_rate(tree, cut - n), cut) for (n, tree), c in series.items())
        return add(of_coefficients, *of_trees)

    def _rate_of_tree(self, tree: Tree, cut: float) -> BSeries:
        one = self._field.one
        if tree in (X, D) and self._time_order == 2:
            return {(0, V): one}
        if isinstance(tree, str):
            return truncate(self._force, cut)
        parts = [differentiate_along({(0, tree): one}, self._tree_rate(X, cut), cut)]
        for i, child in enumerate(tree):
            others = tree[:i] + tree[i + 1 :]
            parts.append(differentiate_along({(0, others): one}, self._tree_rate(child, cut), cut))
        return add(*parts)


def coefficients_by_tree(terms: Terms) -> dict[Tree, sp.Expr]:
    """The coefficient of each tree, with all its powers of h."""
    total: dict[Tree, sp.Expr] = {}
    for power, tree, coefficient in terms:
        total[tree] = total.get(tree, sp.S.Zero) + H**power * coefficient
    return total


class ElementaryDifferentialSum:
    """Σ coefficient(t)·tree(x, v), for one point or for a batch."""

    def __init__(
        self,
        terms: Terms,
        values: Mapping[sp.Symbol, float],
        step_lengths: Mapping[Tree, float],
        use_hessian: bool = True,
    ) -> None:
        """`step_lengths` turns each leaf and g into the move that it causes in one step."""
        coefficients = coefficients_by_tree(terms)
        self._trees = tuple(coefficients)
        self._values = tuple(values.values())
        self._formulas = (T, *values), tuple(coefficients.values())
        self._nodes = sorted({node for tree in self._trees for node in subtrees(tree)}, key=tree_sort_key)
        depths = sorted({_depth(node) for node in self._nodes} - {0})
        self._layers = [
            _DepthBatch([node for node in self._nodes if _depth(node) == depth], step_lengths, use_hessian)
            for depth in depths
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


class _DepthBatch:
    """The trees of one depth. All the Hessian products, or the gradients, that they need are taken in one batch."""

    def __init__(self, trees: list[Tree], step_lengths: Mapping[Tree, float], use_hessian: bool) -> None:
        self._trees, self._use_hessian = trees, use_hessian
        self._children = sorted({child for tree in trees for child in tree}, key=tree_sort_key)
        probes = [
            (i, *probe) for i, tree in enumerate(trees) for probe in _stencil_points(tree, step_lengths, use_hessian)
        ]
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
        if self._use_hessian:
            probed = problem.hvp(points, (stacked @ self._directions).reshape(points.shape))
        else:
            probed = problem.grad(points)
        values = probed.reshape(*x.shape, -1) @ self._weights
        return {tree: values[..., i] for i, tree in enumerate(self._trees)}


def _depth(tree: Tree) -> int:
    return 0 if isinstance(tree, str) or tree == G else 1 + max(map(_depth, tree))


def _stencil_points(
    tree: Tree, step_lengths: Mapping[Tree, float], use_hessian: bool
) -> Iterator[tuple[dict[Tree, float], float]]:
    """The offsets from X and the weights: of H times the last child along the others, or of g along them all."""
    along = Counter(tree[:-1] if use_hessian else tree)
    axes = []
    for child, count in along.items():
        span = max(_MAGNIFICATION ** (-1 / along.total()), 0 if use_hessian else _GRADIENT_SPAN)
        spacing = span * _step_length(child, step_lengths)
        axes.append([(node * spacing, weight / spacing**count) for node, weight in _stencil(count)])
    for corner in product(*axes):
        offsets = {child: offset for child, (offset, _) in zip(along, corner, strict=True)}
        yield offsets, math.prod(weight for _, weight in corner)


def _step_length(tree: Tree, step_lengths: Mapping[Tree, float]) -> float:
    if isinstance(tree, str):
        return step_lengths[tree]
    return step_lengths[G] * math.prod(_step_length(child, step_lengths) for child in tree)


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
