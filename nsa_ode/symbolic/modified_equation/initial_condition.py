"""The initial condition from which the modified equation follows the iterates to its full order.

In every B-series here the derivatives of f are taken at x0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation import b_series
from nsa_ode.symbolic.modified_equation.b_series import BSeries, D, G, TimeDerivative, Tree, V, X
from nsa_ode.symbolic.modified_equation.clock import SymbolicClock
from nsa_ode.symbolic.modified_equation.equation import ModifiedEquation, is_singular
from nsa_ode.symbolic.modified_equation.laurent import Coefficient, CoefficientField, H, LaurentExpander, SeriesTooShort
from nsa_ode.symbolic.modified_equation.steps import ANCHOR, ETA, LinearStep, LinearSteps
from nsa_ode.symbolic.tracing import Atom, Free, Gradient, T, Vector


@dataclass(frozen=True)
class StartSeries:
    """X(0) − x0 and X'(0). At a pole it also has X''(0), which the equation gives only as a limit.

    The first `skipped` iterates differ from the flow by more than its order allows. If `has_layer`, later ones do too,
    in an initial layer that decays like the powers of the spurious root.
    """

    offset: BSeries
    velocity: BSeries
    acceleration: BSeries | None = None
    skipped: int = 0
    has_layer: bool = False


class FirstIterates:
    """The first iterates of the method, as B-series in h."""

    def __init__(self, steps: LinearSteps, clock: SymbolicClock, sequence: str, expander: LaurentExpander) -> None:
        self._steps = steps.replacing({ETA: H**clock.eta_power})
        self._sequence = sequence
        self._expander = expander
        self.special = len(steps.special)
        # Within this many iterates, every vector of the initial state has had its effect on the sequence.
        self.sufficient = self.special + len(steps.rule.vectors) + 1

    def displacements(self, number: int, cutoff: int) -> list[BSeries] | None:
        """x_k − x0 for k < number. None if they are not known, or do not tend to 0 with h."""
        if not self._steps.knows_start:
            return None
        origin: BSeries = {(0, X): self._expander.field.one}
        try:
            # A velocity in the state is a difference of iterates over h, so the state needs one power more.
            states = list(islice(self._states(cutoff + 1), number))
        except Refused:
            return None
        displacements = [
            b_series.truncate(b_series.subtract(state[Free(self._sequence)], origin), cutoff) for state in states
        ]
        return None if any(b_series.truncate(displacement, 1) for displacement in displacements) else displacements

    def _states(self, cutoff: int) -> Iterator[dict[Atom, BSeries]]:
        anchor: dict[Atom, BSeries] = {Free(ANCHOR): {(0, X): self._expander.field.one}}
        step, state = self._steps.initial, anchor
        for k in count():
            state = anchor | self._after(step, state, cutoff)
            yield state
            step = self._steps.at(k).replacing(dict(step.scalars))

    def _after(self, step: LinearStep, state: dict[Atom, BSeries], cutoff: int) -> dict[Atom, BSeries]:
        known = dict(state)
        for number, point in step.points:
            gradient = Gradient(number)
            known[gradient] = {}
            for _ in range(cutoff if gradient in point.terms else 1):  # an implicit step gains one power a pass
                known[gradient] = b_series.gradient_at(self._value(point, known, cutoff), self._expander.field, cutoff)
        return {Free(name): self._value(row, known, cutoff) for name, row in step.vectors}

    def _value(self, row: Vector, known: dict[Atom, BSeries], cutoff: int) -> BSeries:
        parts = []
        for atom, coefficient in row.terms.items():
            factor = self._expander.series(coefficient)
            if factor.precision < cutoff:
                raise SeriesTooShort
            parts.append(b_series.multiply(factor.terms, known[atom], cutoff))
        return b_series.add(*parts)


def regular_start(
    equation: ModifiedEquation, order: int, iterates: FirstIterates, field: CoefficientField
) -> StartSeries | None:
    """The initial condition at t = 0 of an equation without a pole, or None if there is none.

    The Taylor series of the flow is matched to the first iterates, after both have passed a filter that removes the
    initial layer.
    """
    cutoff = order + equation.time_order - 1  # a velocity is a difference of iterates over h
    weights = _layer_filter(equation, cutoff, iterates.special, field)
    if weights is None:
        return None
    displacements = iterates.displacements(max(len(weights) + equation.time_order - 1, iterates.sufficient), cutoff)
    if displacements is None:
        return None
    taylor = _taylor_coefficients(equation, cutoff, field)

    def moment(n: int, lead: int) -> Coefficient:
        return sum((w * (k + lead) ** n for k, w in enumerate(weights)), field.zero)

    def residual(terms: list[BSeries], lead: int, limit_power: int) -> BSeries:
        """The filtered iterates minus the filtered flow, `lead` steps later."""
        filtered = (b_series.multiply({0: w}, displacements[k + lead], limit_power) for k, w in enumerate(weights))
        return b_series.add(
            *filtered, *(b_series.multiply({n: -moment(n, lead)}, c, limit_power) for n, c in enumerate(terms))
        )

    offset: BSeries = {}
    velocity: BSeries = {}
    for limit_power in range(2, cutoff + 1):  # each pass fixes one more power of h in the position
        terms = [offset, *(_at_start(c, offset, velocity, field, limit_power - n) for n, c in enumerate(taylor, 1))]
        first_residual = residual(terms, 0, limit_power)
        if equation.time_order == 2:
            growth = b_series.subtract(residual(terms, 1, limit_power), first_residual)
            velocity = b_series.add(velocity, b_series.multiply({-1: field.one}, growth, limit_power))
            first_residual = b_series.add(first_residual, b_series.multiply({0: -moment(1, 0)}, growth, limit_power))
        offset = b_series.add(offset, first_residual)

    terms = [offset, *(_at_start(c, offset, velocity, field, order - n) for n, c in enumerate(taylor, 1))]

    def flow_at(k: int) -> BSeries:
        return b_series.add(*(b_series.multiply({n: field.one * k**n}, c, order) for n, c in enumerate(terms)))

    outliers = [
        k
        for k, displacement in enumerate(displacements)
        if b_series.truncate(b_series.subtract(displacement, flow_at(k)), order)
    ]
    skipped = max(outliers, default=-1) + 1
    return StartSeries(
        b_series.truncate(offset, order), velocity, skipped=skipped, has_layer=skipped == len(displacements)
    )


def _layer_filter(
    equation: ModifiedEquation, cutoff: int, special: int, field: CoefficientField
) -> list[Coefficient] | None:
    """Weights for consecutive iterates that sum to 1 and annihilate the spurious modes below the power h^cutoff.

    A mode βᵏ has an amplitude of O(h). Its n-th power is O(hⁿ), and is multiplied by polynomials in k of degree below
    cutoff − n, so the filter has a root βⁿ of that multiplicity. A root that tends to 0 is O(h), so its mode is removed
    by skipping steps. The result is None if there are several nonzero roots, or if one depends on t.
    """
    skipped, roots = special, []
    for polynomial in equation.spurious:
        degree = max(i for i, c in enumerate(polynomial) if c)
        skipped += (len(polynomial) - 1 - degree) * (cutoff - 1)
        if degree > 1 and cutoff > 1:
            return None
        if degree == 1:
            roots.append(-polynomial[1] / polynomial[0])
    if cutoff > 1 and (len(roots) > 1 or any(field.time_derivative(root) for root in roots)):
        return None
    weights = [field.zero] * skipped + [field.one]
    for mode in (root**n for root in roots for n in range(1, cutoff) for _ in range(cutoff - n)):
        later, earlier = [field.zero, *weights], [*weights, field.zero]
        weights = [(a - mode * b) / (1 - mode) for a, b in zip(later, earlier, strict=True)]
    return weights


def _taylor_coefficients(equation: ModifiedEquation, cutoff: int, field: CoefficientField) -> list[BSeries]:
    """The coefficients of t, t² and so on in the Taylor series of X(t), in terms of X(0) and X'(0)."""
    d_dt = TimeDerivative(field, equation.time_order, equation.force)
    terms: list[BSeries] = [{(0, X): field.one}]
    for n in range(1, cutoff):
        terms.append({key: c / n for key, c in d_dt(terms[-1], cutoff - n).items()})
    return [
        b_series.collect_terms((key, field.element(c.as_expr().subs(T, 0))) for key, c in term.items())
        for term in terms[1:]
    ]


def _at_start(series: BSeries, offset: BSeries, velocity: BSeries, field: CoefficientField, cutoff: float) -> BSeries:
    """The series evaluated at X = x0 + offset and V = velocity, and expanded about x0."""

    def of_tree(tree: Tree, cutoff: float) -> BSeries:
        if isinstance(tree, str):
            return {V: velocity, D: offset, X: b_series.add({(0, X): field.one}, offset)}[tree]
        roots: BSeries = {(0, G): field.one}
        for child in tree:
            roots = b_series.differentiate_along(roots, of_tree(child, cutoff), cutoff)
        return b_series.taylor_shift(roots, offset, cutoff)

    terms = b_series.truncate(series, cutoff).items()
    return b_series.add(*(b_series.multiply({n: c}, of_tree(tree, cutoff - n), cutoff) for (n, tree), c in terms))


def laurent_at_zero(coefficient: Coefficient, expander: LaurentExpander) -> dict[int, Coefficient]:
    """The Laurent coefficients about t = 0, by power of t, at least as far as the constant term."""
    series = expander.series(coefficient.as_expr().xreplace({T: H}))
    if series.precision < 1:
        raise SeriesTooShort
    return dict(series.terms)


def start_at_pole(
    force: BSeries, order: int, iterates: FirstIterates, expander: LaurentExpander
) -> tuple[StartSeries, Coefficient] | None:
    """For X'' = (−r·V + P(X))/t + a regular part: the start of the smooth solution with X(0) = x0, and r.

    It has X'(0) = P(x0)/r. The first steps perturb it by the size of their displacements, so the result is None unless
    those are O(h^order).
    """
    field = expander.field
    try:
        expansions = {
            key: laurent_at_zero(c, expander) if is_singular(c) or field.time_derivative(c) else {0: c}
            for key, c in force.items()
        }
    except Refused:
        return None
    if any(n < -1 for expansion in expansions.values() for n in expansion):
        return None
    pole, regular = ({key: terms[n] for key, terms in expansions.items() if n in terms} for n in (-1, 0))
    r = -pole.pop((0, V), field.zero)
    if not r or not r + 1 or any(V in b_series.subtrees(tree) for _, tree in pole):
        return None
    displacements = iterates.displacements(iterates.sufficient, order)
    if displacements is None or any(displacements):
        return None
    no_cutoff = float("inf")
    velocity = b_series.multiply({0: 1 / r}, _at_x0(pole), no_cutoff)
    # By l'Hôpital's rule, (1 + r)·X''(0) is dP/dt plus the regular part.
    limit = b_series.add(TimeDerivative(field, 2, {})(pole, no_cutoff), regular)
    return StartSeries({}, velocity, b_series.multiply({0: 1 / (r + 1)}, _at_x0(limit), no_cutoff)), r


def _at_x0(series: BSeries) -> BSeries:
    return {(n, tree): c for (n, tree), c in series.items() if D not in b_series.subtrees(tree)}
