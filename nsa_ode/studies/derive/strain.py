"""How far a series can be trusted at the method's own step. A fixed momentum strains it long before η = 1/L."""

import numpy as np

from nsa_ode.studies.derive.evaluation import linear_gains, on_a_parabola
from nsa_ode.symbolic.modified_equation import Derivation, H, Terms
from nsa_ode.symbolic.modified_equation.scaling import ETA
from nsa_ode.symbolic.modified_equation.trees import G, Tree, V, X

_LATE = 100  # steps after which the terms in 1/t have faded
_HEAVY = 0.5  # below this momentum, the series holds at steps that are not far from the usual ones


def gain(derivation: Derivation, L: float, t: float, power: int = 0) -> float:
    """The pull towards the minimum, per unit of distance in the stiffest direction, from one power of h."""
    terms = tuple(term for term in derivation.expansion.force if term.power == power)
    return linear_gains(terms, dict(derivation.values), t, L)[G] * L


def has_fixed_momentum(derivation: Derivation) -> bool:
    return derivation.expansion.time_order == 1 and derivation.decay >= _HEAVY


def strain(derivation: Derivation, L: float, steps: int) -> float:
    """For a fixed momentum, the size of the first correction against the leading term. Otherwise 0."""
    t = max(steps, 1) * dict(derivation.values)[H]
    leading = gain(derivation, L, t)
    return gain(derivation, L, t, power=1) / leading if has_fixed_momentum(derivation) and leading else 0.0


def instability(derivation: Derivation, L: float, steps: int) -> float:
    """The exponent by which the corrections make the stiffest direction grow in one step, late in the run."""
    expansion, values = derivation.expansion, dict(derivation.values)

    def growth(terms: Terms) -> float:
        total: dict[Tree, float] = dict.fromkeys((X, V, G), 0.0)
        for tree, multiple in on_a_parabola(terms, values, max(steps, _LATE) * values[H], L):
            total[tree] += multiple
        pull = total[X] + L * total[G]
        rates = [pull] if expansion.time_order == 1 else np.roots([1, -total[V], -pull]).real
        return float(max(0, *rates) * values[H])

    return growth(expansion.force) - growth(tuple(term for term in expansion.force if not term.power))


def remedy(derivation: Derivation) -> str:
    """The same momentum at this η, as one that tends to 1."""
    friction = (1 - derivation.decay) / dict(derivation.values)[ETA] ** 0.5
    return (
        f"For ordinary steps let the momentum tend to 1: write {derivation.decay:.6g} as 1 - {friction:.6g} * "
        "eta**0.5, which gives an equation of second order"
    )
