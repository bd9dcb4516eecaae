"""Whether a derived series is accurate and stable at the method's own step size, by linear analysis on f = L·x²/2.

With a constant momentum, the series is inaccurate well below η = 1/L.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from nsa_ode.symbolic.modified_equation import Derivation, H, Terms
from nsa_ode.symbolic.modified_equation.b_series import D, G, Tree, V, X
from nsa_ode.symbolic.modified_equation.steps import ETA
from nsa_ode.symbolic.tracing import T

LATE_STEP = 100  # by this step the terms in 1/t no longer set the size of the coefficients
_LARGE_MOMENTUM = 0.5  # with a smaller constant momentum, the series holds at nearly the usual step sizes


def terms_on_quadratic(
    terms: Terms, values: Mapping[sp.Symbol, float], t: float, L: float
) -> Iterator[tuple[Tree, float]]:
    """On f = L·x²/2 each term is zero or a multiple of X, V or g. Yields the latter, as (leaf, multiple)."""
    for power, tree, coefficient in terms:
        multiple = float((H**power * coefficient).xreplace({**values, T: t}))
        while not isinstance(tree, str) and len(tree) == 1:
            tree, multiple = tree[0], multiple * L
        if tree in (X, V, D, G):
            yield X if tree == D else tree, multiple


def linear_gains(terms: Terms, values: Mapping[sp.Symbol, float], t: float, L: float) -> dict[Tree, float]:
    """For each of X, V and g, the sum of the absolute values of its multiples on f = L·x²/2."""
    gains: dict[Tree, float] = dict.fromkeys((X, V, G), 0.0)
    for tree, multiple in terms_on_quadratic(terms, values, t, L):
        gains[tree] += abs(multiple)
    return gains


def gradient_gain(derivation: Derivation, L: float, t: float, power: int = 0) -> float:
    """The restoring force per unit of distance at curvature L, from the gradient terms with this power of h."""
    terms = tuple(term for term in derivation.expansion.force if term.power == power)
    return linear_gains(terms, dict(derivation.values), t, L)[G] * L


def has_fixed_momentum(derivation: Derivation) -> bool:
    return derivation.expansion.time_order == 1 and derivation.decay >= _LARGE_MOMENTUM


def correction_ratio(derivation: Derivation, L: float, steps: int) -> float:
    """With a constant momentum, the size of the O(h) correction over that of the leading term. Otherwise 0."""
    t = max(steps, 1) * dict(derivation.values)[H]
    leading = gradient_gain(derivation, L, t)
    return gradient_gain(derivation, L, t, power=1) / leading if has_fixed_momentum(derivation) and leading else 0.0


def instability(derivation: Derivation, L: float, steps: int) -> float:
    """How much the corrections add to the exponent of growth per step, at curvature L and late in the run."""
    expansion, values = derivation.expansion, dict(derivation.values)

    def growth(terms: Terms) -> float:
        total: dict[Tree, float] = dict.fromkeys((X, V, G), 0.0)
        for tree, multiple in terms_on_quadratic(terms, values, max(steps, LATE_STEP) * values[H], L):
            total[tree] += multiple
        restoring = total[X] + L * total[G]
        rates = [restoring] if expansion.time_order == 1 else np.roots([1, -total[V], -restoring]).real
        return float(max(0, *rates) * values[H])

    return growth(expansion.force) - growth(tuple(term for term in expansion.force if not term.power))


def momentum_remedy(derivation: Derivation) -> str:
    """Advice to write the constant momentum as 1 − a√η, with the a that gives the same value at this η."""
    friction = (1 - derivation.decay) / dict(derivation.values)[ETA] ** 0.5
    return (
        f"For ordinary steps let the momentum tend to 1: write {derivation.decay:.6g} as 1 - {friction:.6g} * "
        "eta**0.5, which gives an equation of second order"
    )
