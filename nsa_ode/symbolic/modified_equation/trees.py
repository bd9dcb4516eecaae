"""Series in h whose terms are derivatives of f, applied to one another.

A term is a tree. The leaves are X, V = X' and D = X − x0. A tuple of m trees is the (m + 1)-th derivative of f at X,
applied to them: () is the gradient g, (a,) is the Hessian product Ha, and (a, b) is T(a, b). Two rules do all the
calculus: Taylor's, for a gradient near X, and the product rule, for d/dt.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import TypeAlias

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation.field import Coefficient, Field

Tree: TypeAlias = "str | tuple[Tree, ...]"
Series: TypeAlias = dict[tuple[int, Tree], Coefficient]  # from (the power of h, a tree) to a coefficient that is not 0

X, V, D, G = "X", "V", "D", ()


def derivative_letter(children: int) -> str:
    """The letter of ∇f, ∇²f, ∇³f and so on."""
    return "gHTQRSUW"[children]


@cache
def name_of(tree: Tree) -> str:
    """Such as "HV" or "T(g,Hg)"."""
    if isinstance(tree, str):
        return tree
    children = ",".join(map(name_of, tree))
    return derivative_letter(len(tree)) + (f"({children})" if len(tree) > 1 else children)


@cache
def rank_of(tree: Tree) -> tuple[int, str]:
    """Sorts simple trees first."""
    return len(name_of(tree)), name_of(tree)


def nodes_of(tree: Tree) -> list[Tree]:
    """The tree and all its subtrees."""
    return [tree] if isinstance(tree, str) else [tree, *(node for child in tree for node in nodes_of(child))]


def collected(terms: Iterable[tuple[tuple[int, Tree], Coefficient]]) -> Series:
    total: Series = {}
    for key, c in terms:
        total[key] = total[key] + c if key in total else c
    return {key: c for key, c in total.items() if c}


def plus(*parts: Series) -> Series:
    return collected(term for part in parts for term in part.items())


def minus(a: Series, b: Series) -> Series:
    return plus(a, {key: -c for key, c in b.items()})


def below(series: Series, cut: float) -> Series:
    """The terms whose power of h is less than `cut`. Each function here that takes a cut drops the others."""
    return {key: c for key, c in series.items() if key[0] < cut}


def scaled(factor: Mapping[int, Coefficient], series: Series, cut: float) -> Series:
    """The product with Σ factor[n]·hⁿ."""
    return collected(
        ((n + m, tree), c * d) for n, c in factor.items() for (m, tree), d in series.items() if n + m < cut
    )


def grafted(roots: Series, children: Series, cut: float) -> Series:
    """Each of `roots` differentiated once more, along `children`."""
    return collected(
        ((n + m, tuple(sorted((*root, child), key=rank_of))), c * d)
        for (n, root), c in roots.items()
        for (m, child), d in children.items()
        if n + m < cut
    )


def displaced(roots: Series, offset: Series, cut: float) -> Series:
    """The same derivatives of f, taken at X + offset, by Taylor's rule."""
    if any(n < 1 for n, _ in offset):
        raise Refused("it takes a gradient at a distance from its iterate that does not shrink with the step")
    parts = [below(roots, cut)]
    while parts[-1]:
        parts.append({key: c / len(parts) for key, c in grafted(parts[-1], offset, cut).items()})
    return plus(*parts)


def gradient_at(point: Series, field: Field, cut: float) -> Series:
    return displaced({(0, G): field.one}, minus(point, {(0, X): field.one}), cut)


class Motion:
    """Differentiates in time along X' = force, or along X'' = force."""

    def __init__(self, field: Field, time_order: int, force: Series) -> None:
        self._field = field
        self._time_order = time_order
        self._force = force
        self._tree_rate = cache(self._rate_of_tree)

    def rate(self, series: Series, cut: float) -> Series:
        series = below(series, cut)
        of_coefficients = {key: self._field.rate(c) for key, c in series.items()}
        of_trees = (scaled({n: c}, self._tree_rate(tree, cut - n), cut) for (n, tree), c in series.items())
        return plus(of_coefficients, *of_trees)

    def _rate_of_tree(self, tree: Tree, cut: float) -> Series:
        one = self._field.one
        if tree in (X, D) and self._time_order == 2:
            return {(0, V): one}
        if isinstance(tree, str):
            return below(self._force, cut)
        parts = [grafted({(0, tree): one}, self._tree_rate(X, cut), cut)]
        for i, child in enumerate(tree):
            others = tree[:i] + tree[i + 1 :]
            parts.append(grafted({(0, others): one}, self._tree_rate(child, cut), cut))
        return plus(*parts)
