"""B-series: series in h whose terms are elementary differentials of f, indexed by rooted trees.

See Hairer, Lubich and Wanner, Geometric Numerical Integration, chapter III. The leaves of a tree are X, V = X' and D =
X − x0. A tuple of m trees is the (m + 1)-th derivative of f at X applied to them: () is the gradient g, (a,) is the
Hessian product Ha, and (a, b) is T(a, b). Two rules do all the calculus: Taylor's formula for a gradient near X, and
the product rule for d/dt. A function that takes a `cutoff` drops the powers of h from that one on.

Neither rule needs a symmetric H, so g may be any vector field.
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
BSeries: TypeAlias = dict[tuple[int, Tree], Coefficient]  # (power of h, tree) → nonzero coefficient

X, V, D, G = "X", "V", "D", ()

# A difference of order m has a spacing of 64^(−1/m) steps, so it magnifies rounding errors about 64 times.
_MAGNIFICATION = 64
# The least spacing for differences of the gradient, in steps. Where the Hessian jumps, as in Huber's loss, this smooths
# the vector field enough for a solver.
_GRADIENT_SPAN = 1 / 8


class Term(NamedTuple):
    """coefficient·h^power·tree."""

    power: int
    tree: Tree
    coefficient: sp.Expr


Terms: TypeAlias = tuple[Term, ...]


def derivative_letter(children: int, operator: bool = False) -> str:
    """The letter of ∇f, ∇²f, ∇³f and so on. For an `operator` they are T, J, T'', and so on."""
    if operator:
        return "J" if children == 1 else "T" + "'" * children
    return "gHTQRSUW"[children]


@cache
def tree_name(tree: Tree, operator: bool = False) -> str:
    """The printed name, such as "HV" or "T(g,Hg)"."""
    if isinstance(tree, str):
        return tree
    children = ",".join(tree_name(child, operator) for child in tree)
    return derivative_letter(len(tree), operator) + (f"({children})" if len(tree) > 1 else children)


@cache
def tree_sort_key(tree: Tree) -> tuple[int, str]:
    """A canonical order of trees, with the simple ones first."""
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


def truncate(series: BSeries, cutoff: float) -> BSeries:
    """The terms whose power of h is less than `cutoff`."""
    return {key: c for key, c in series.items() if key[0] < cutoff}


def multiply(factor: Mapping[int, Coefficient], series: BSeries, cutoff: float) -> BSeries:
    """The series times the scalar series Σ factor[n]·hⁿ."""
    return collect_terms(
        ((n + m, tree), c * d) for n, c in factor.items() for (m, tree), d in series.items() if n + m < cutoff
    )


def differentiate_along(roots: BSeries, children: BSeries, cutoff: float) -> BSeries:
    """The directional derivative of `roots` along `children`: each child is grafted onto each root."""
    return collect_terms(
        ((n + m, tuple(sorted((*root, child), key=tree_sort_key))), c * d)
        for (n, root), c in roots.items()
        for (m, child), d in children.items()
        if n + m < cutoff
    )


def taylor_shift(roots: BSeries, offset: BSeries, cutoff: float) -> BSeries:
    """The derivatives of f in `roots`, taken at X + offset: Σ (offset·∇)ⁿ roots/n!."""
    if any(n < 1 for n, _ in offset):
        raise Refused("it takes a gradient at a distance from its iterate that does not shrink with the step")
    parts = [truncate(roots, cutoff)]
    while parts[-1]:
        parts.append({key: c / len(parts) for key, c in differentiate_along(parts[-1], offset, cutoff).items()})
    return add(*parts)


def gradient_at(point: BSeries, field: CoefficientField, cutoff: float) -> BSeries:
    """∇f at a point that lies within O(h) of X."""
    return taylor_shift({(0, G): field.one}, subtract(point, {(0, X): field.one}), cutoff)


class TimeDerivative:
    """The operator d/dt on B-series, along the solutions of X' = force or X'' = force."""

    def __init__(self, field: CoefficientField, time_order: int, force: BSeries) -> None:
        self._field = field
        self._time_order = time_order
        self._force = force
        self._of_tree = cache(self._differentiate_tree)

    def __call__(self, series: BSeries, cutoff: float) -> BSeries:
        series = truncate(series, cutoff)
        of_coefficients = {key: self._field.time_derivative(c) for key, c in series.items()}
        of_trees = (multiply({n: c}, self._of_tree(tree, cutoff - n), cutoff) for (n, tree), c in series.items())
        return add(of_coefficients, *of_trees)

    def _differentiate_tree(self, tree: Tree, cutoff: float) -> BSeries:
        one = self._field.one
        if tree in (X, D) and self._time_order == 2:
            return {(0, V): one}
        if isinstance(tree, str):
            return truncate(self._force, cutoff)
        parts = [differentiate_along({(0, tree): one}, self._of_tree(X, cutoff), cutoff)]
        for i, child in enumerate(tree):
            others = tree[:i] + tree[i + 1 :]
            parts.append(differentiate_along({(0, others): one}, self._of_tree(child, cutoff), cutoff))
        return add(*parts)


# Numerical evaluation


def coefficients_by_tree(terms: Terms) -> dict[Tree, sp.Expr]:
    """The coefficient of each tree, summed over the powers of h."""
    total: dict[Tree, sp.Expr] = {}
    for power, tree, coefficient in terms:
        total[tree] = total.get(tree, sp.S.Zero) + H**power * coefficient
    return total


class ElementaryDifferentialSum:
    """Evaluates Σ coefficient(t)·tree(x, v) on a problem, at one point or at a batch.

    Derivatives beyond the Hessian are central differences of the Hessian product. Without `use_hessian`, all are
    differences of the gradient. The spacing is a fraction of one step of the method, so it does not depend on the
    problem's units, and it changes the equation by O(h⁵), which is beyond the highest order that is derived.
    """

    def __init__(
        self,
        terms: Terms,
        values: Mapping[sp.Symbol, float],
        step_lengths: Mapping[Tree, float],
        use_hessian: bool = True,
    ) -> None:
        """`step_lengths` has, for each leaf and for g, the factor that turns it into the move of X in one step."""
        coefficients = coefficients_by_tree(terms)
        self._trees = tuple(coefficients)
        self._values = tuple(values.values())
        self._formulas = (T, *values), tuple(coefficients.values())
        self._nodes = sorted({node for tree in self._trees for node in subtrees(tree)}, key=tree_sort_key)
        depths = sorted({_depth(node) for node in self._nodes} - {0})
        self._batches = [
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
        for batch in self._batches:
            known |= batch.values(known, problem)
        coefficients = compile_formulas(*self._formulas, "numpy" if is_numpy(t, x) else "jax")(t, *self._values)
        return sum((c * known[tree] for c, tree in zip(coefficients, self._trees, strict=True)), 0 * x)


def traced_sum(terms: Terms, values: Mapping[sp.Symbol, Any], t: Any, x: Any, v: Any, problem: Any) -> Any:
    """Σ coefficient(t)·tree(x, v) on tracers, with exact coefficients."""
    numbers = {symbol: (0 * problem.f_star + value).expr for symbol, value in {**values, T: t}.items()}

    def evaluated(tree: Tree) -> Any:
        if isinstance(tree, str):
            return {X: x, V: v, D: x - problem.x0}[tree]
        if len(tree) > 1:
            raise Refused("its equation has third derivatives of f, which no class bounds. Derive it at a lower order")
        return problem.hvp(x, evaluated(tree[0])) if tree else problem.grad(x)

    return sum((evaluated(tree) * c.xreplace(numbers) for tree, c in coefficients_by_tree(terms).items()), 0 * x)


class _DepthBatch:
    """The trees of one depth, whose Hessian products or gradients are all evaluated in one batched call."""

    def __init__(self, trees: list[Tree], step_lengths: Mapping[Tree, float], use_hessian: bool) -> None:
        self._trees, self._use_hessian = trees, use_hessian
        self._children = sorted({child for tree in trees for child in tree}, key=tree_sort_key)
        samples = [
            (i, *sample) for i, tree in enumerate(trees) for sample in _stencil_points(tree, step_lengths, use_hessian)
        ]
        # One column for each stencil point: its offset from X and its direction, as combinations of the children.
        self._offsets, self._directions = np.zeros((2, len(self._children), len(samples)))
        self._weights = np.zeros((len(samples), len(trees)))
        for column_index, (i, offset, weight) in enumerate(samples):
            self._offsets[:, column_index] = [offset.get(child, 0.0) for child in self._children]
            self._directions[self._children.index(trees[i][-1]), column_index] = 1.0
            self._weights[column_index, i] = weight

    def values(self, known: Mapping[Tree, Array], problem: Objective) -> dict[Tree, Array]:
        x = known[X]
        if len(self._weights) == 1 or problem.smooth.quadratic:
            return {tree: problem.hvp(x, known[tree[0]]) if len(tree) == 1 else 0 * x for tree in self._trees}
        children = [known[child] for child in self._children]
        stacked = namespace(x, *children).stack(children, axis=-1)
        points = (x[..., None] + stacked @ self._offsets).reshape(len(x), -1)
        if self._use_hessian:
            sampled = problem.hvp(points, (stacked @ self._directions).reshape(points.shape))
        else:
            sampled = problem.grad(points)
        values = sampled.reshape(*x.shape, -1) @ self._weights
        return {tree: values[..., i] for i, tree in enumerate(self._trees)}


def _depth(tree: Tree) -> int:
    return 0 if isinstance(tree, str) or tree == G else 1 + max(map(_depth, tree))


def _stencil_points(
    tree: Tree, step_lengths: Mapping[Tree, float], use_hessian: bool
) -> Iterator[tuple[dict[Tree, float], float]]:
    """The offsets from X and the weights of the tensor-product stencil that approximates a tree.

    With `use_hessian` it differences H·(the last child) along the other children, and otherwise g along all of them.
    """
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
    """The factor that scales a tree to the size of one step of the method."""
    if isinstance(tree, str):
        return step_lengths[tree]
    return step_lengths[G] * math.prod(_step_length(child, step_lengths) for child in tree)


@lru_cache(maxsize=256)
def compile_formulas(
    arguments: tuple[sp.Symbol, ...], formulas: tuple[sp.Expr, ...], module: str
) -> Callable[..., Any]:
    """A function of the arguments that returns the list of the formulas' values, under "math", "numpy" or "jax"."""
    function: Callable[..., Any] = sp.lambdify(arguments, list(formulas), module, dummify=True)
    return function


@cache
def _stencil(count: int) -> list[tuple[int, float]]:
    """The nodes and weights of the fourth-order central difference for the derivative of order `count`."""
    reach = (count + 1) // 2 + 1
    nodes = range(-reach, reach + 1)
    weights = sp.finite_diff_weights(count, list(nodes), 0)[count][-1]
    return [(node, float(weight)) for node, weight in zip(nodes, weights, strict=True) if weight]
