"""Where the flow must start if it is to follow the iterates at the order of its equation.

In each series here, the trees are taken at x0.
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
    """X(0) − x0 and X'(0); at a pole also X''(0), which the equation gives only as a limit.

    The first `skipped` iterates stray from the flow by more than its order. If `has_layer`, so do later ones, by an
    amount that decays with the recurrence's spurious root.
    """

    offset: BSeries
    velocity: BSeries
    acceleration: BSeries | None = None
    skipped: int = 0
    has_layer: bool = False


class FirstIterates:
    """The method, run on series in h."""

    def __init__(self, steps: LinearSteps, clock: SymbolicClock, sequence: str, expander: LaurentExpander) -> None:
        self._steps = steps.replacing({ETA: H**clock.eta_power})
        self._sequence = sequence
        self._expander = expander
        self.special = len(steps.special)
        self.telling = self.special + len(steps.rule.vectors) + 1  # by which every part of the start has reached x

    def moves(self, number: int, cut: int) -> list[BSeries] | None:
        """x_k − x0 for so many k, or None if they are not known, or lie at a distance that does not shrink."""
        if not self._steps.knows_start:
            return None
        origin: BSeries = {(0, X): self._expander.field.one}
        try:
            # A velocity in the state is a difference of iterates over h, so the state needs one power more.
            states = list(islice(self._states(cut + 1), number))
        except Refused:
            return None
        moves = [b_series.truncate(b_series.subtract(state[Free(self._sequence)], origin), cut) for state in states]
        return None if any(b_series.truncate(move, 1) for move in moves) else moves

    def _states(self, cut: int) -> Iterator[dict[Atom, BSeries]]:
        anchor: dict[Atom, BSeries] = {Free(ANCHOR): {(0, X): self._expander.field.one}}
        step, state = self._steps.initial, anchor
        for k in count():
            state = anchor | self._after(step, state, cut)
            yield state
            step = self._steps.at(k).replacing(dict(step.scalars))

    def _after(self, step: LinearStep, state: dict[Atom, BSeries], cut: int) -> dict[Atom, BSeries]:
        known = dict(state)
        for number, point in step.points:
            gradient = Gradient(number)
            known[gradient] = {}
            for _ in range(cut if gradient in point.terms else 1):  # a prox is implicit: each pass gains a power
                known[gradient] = b_series.gradient_at(self._value(point, known, cut), self._expander.field, cut)
        return {Free(name): self._value(row, known, cut) for name, row in step.vectors}

    def _value(self, row: Vector, known: dict[Atom, BSeries], cut: int) -> BSeries:
        parts = []
        for atom, coefficient in row.terms.items():
            factor = self._expander.series(coefficient)
            if factor.unknown < cut:
                raise SeriesTooShort
            parts.append(b_series.multiply(factor.terms, known[atom], cut))
        return b_series.add(*parts)


def regular_start(
    equation: ModifiedEquation, order: int, iterates: FirstIterates, field: CoefficientField
) -> StartSeries | None:
    """The start at t = 0 from which the flow's Taylor series meets the iterates, once their layer is filtered out."""
    cut = order + equation.time_order - 1  # a velocity is a difference of iterates over h
    weights = _layer_filter(equation, cut, iterates.special, field)
    if weights is None:
        return None
    moves = iterates.moves(max(len(weights) + equation.time_order - 1, iterates.telling), cut)
    if moves is None:
        return None
    taylor = _taylor_coefficients(equation, cut, field)

    def moment(n: int, lead: int) -> Coefficient:
        return sum((w * (k + lead) ** n for k, w in enumerate(weights)), field.zero)

    def miss(terms: list[BSeries], lead: int, below: int) -> BSeries:
        """The filtered iterates less the filtered flow, `lead` steps on."""
        filtered = (b_series.multiply({0: w}, moves[k + lead], below) for k, w in enumerate(weights))
        return b_series.add(
            *filtered, *(b_series.multiply({n: -moment(n, lead)}, c, below) for n, c in enumerate(terms))
        )

    offset: BSeries = {}
    velocity: BSeries = {}
    for below in range(2, cut + 1):  # each pass settles the power below − 1 in the position
        terms = [offset, *(_at_start(c, offset, velocity, field, below - n) for n, c in enumerate(taylor, 1))]
        first_miss = miss(terms, 0, below)
        if equation.time_order == 2:
            growth = b_series.subtract(miss(terms, 1, below), first_miss)
            velocity = b_series.add(velocity, b_series.multiply({-1: field.one}, growth, below))
            first_miss = b_series.add(first_miss, b_series.multiply({0: -moment(1, 0)}, growth, below))
        offset = b_series.add(offset, first_miss)

    terms = [offset, *(_at_start(c, offset, velocity, field, order - n) for n, c in enumerate(taylor, 1))]

    def flow_at(k: int) -> BSeries:
        return b_series.add(*(b_series.multiply({n: field.one * k**n}, c, order) for n, c in enumerate(terms)))

    strays = [k for k, move in enumerate(moves) if b_series.truncate(b_series.subtract(move, flow_at(k)), order)]
    skipped = max(strays, default=-1) + 1
    return StartSeries(b_series.truncate(offset, order), velocity, skipped=skipped, has_layer=skipped == len(moves))


def _layer_filter(
    equation: ModifiedEquation, cut: int, special: int, field: CoefficientField
) -> list[Coefficient] | None:
    """Weights of consecutive iterates that sum to 1 and cancel each spurious mode, up to the power h^cut.

    A mode βᵏ starts at size h. Its n-th power, of size hⁿ, comes with polynomials in k of degree under cut − n.
    A root at 0 is of size h, so its mode loses a power at each step. With several other roots there is no filter.
    """
    skipped, roots = special, []
    for polynomial in equation.spurious:
        degree = max(i for i, c in enumerate(polynomial) if c)
        skipped += (len(polynomial) - 1 - degree) * (cut - 1)
        if degree > 1 and cut > 1:
            return None
        if degree == 1:
            roots.append(-polynomial[1] / polynomial[0])
    if cut > 1 and (len(roots) > 1 or any(field.rate(root) for root in roots)):
        return None
    weights = [field.zero] * skipped + [field.one]
    for mode in (root**n for root in roots for n in range(1, cut) for _ in range(cut - n)):
        later, earlier = [field.zero, *weights], [*weights, field.zero]
        weights = [(a - mode * b) / (1 - mode) for a, b in zip(later, earlier, strict=True)]
    return weights


def _taylor_coefficients(equation: ModifiedEquation, cut: int, field: CoefficientField) -> list[BSeries]:
    """The coefficients of t, t² and so on in X(t), in terms of X(0) and X'(0)."""
    motion = TimeDerivative(field, equation.time_order, equation.force)
    terms: list[BSeries] = [{(0, X): field.one}]
    for n in range(1, cut):
        terms.append({key: c / n for key, c in motion.rate(terms[-1], cut - n).items()})
    return [
        b_series.collect_terms((key, field.element(c.as_expr().subs(T, 0))) for key, c in term.items())
        for term in terms[1:]
    ]


def _at_start(series: BSeries, offset: BSeries, velocity: BSeries, field: CoefficientField, cut: float) -> BSeries:
    """The series at X = x0 + offset and V = velocity."""

    def of_tree(tree: Tree, cut: float) -> BSeries:
        if isinstance(tree, str):
            return {V: velocity, D: offset, X: b_series.add({(0, X): field.one}, offset)}[tree]
        roots: BSeries = {(0, G): field.one}
        for child in tree:
            roots = b_series.differentiate_along(roots, of_tree(child, cut), cut)
        return b_series.taylor_shift(roots, offset, cut)

    terms = b_series.truncate(series, cut).items()
    return b_series.add(*(b_series.multiply({n: c}, of_tree(tree, cut - n), cut) for (n, tree), c in terms))


def laurent_at_zero(coefficient: Coefficient, expander: LaurentExpander) -> dict[int, Coefficient]:
    """The Laurent series of a coefficient in t, by power. It is known at least as far as the constant term."""
    series = expander.series(coefficient.as_expr().xreplace({T: H}))
    if series.unknown < 1:
        raise SeriesTooShort
    return dict(series.terms)


def start_at_pole(
    force: BSeries, order: int, iterates: FirstIterates, expander: LaurentExpander
) -> tuple[StartSeries, Coefficient] | None:
    """For X'' = (−r·V + P(X))/t + a regular part, the one solution that leaves x0 at t = 0, and r.

    The first steps disturb it by the size of the first moves, so those must be no larger than h^order.
    """
    field = expander.field
    try:
        expansions = {
            key: laurent_at_zero(c, expander) if is_singular(c) or field.rate(c) else {0: c} for key, c in force.items()
        }
    except Refused:
        return None
    if any(n < -1 for expansion in expansions.values() for n in expansion):
        return None
    pole, regular = ({key: terms[n] for key, terms in expansions.items() if n in terms} for n in (-1, 0))
    r = -pole.pop((0, V), field.zero)
    if not r or not r + 1 or any(V in b_series.subtrees(tree) for _, tree in pole):
        return None
    moves = iterates.moves(iterates.telling, order)
    if moves is None or any(moves):
        return None
    everything = float("inf")
    velocity = b_series.multiply({0: 1 / r}, _at_x0(pole), everything)
    # By l'Hôpital's rule, (1 + r)·X''(0) is dP/dt plus the regular part.
    limit = b_series.add(TimeDerivative(field, 2, {}).rate(pole, everything), regular)
    return StartSeries({}, velocity, b_series.multiply({0: 1 / (r + 1)}, _at_x0(limit), everything)), r


def _at_x0(series: BSeries) -> BSeries:
    return {(n, tree): c for (n, tree), c in series.items() if D not in b_series.subtrees(tree)}
