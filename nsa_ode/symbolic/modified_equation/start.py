"""Where the flow must start if it is to follow the iterates at the order of its equation.

In each series here, the trees are taken at x0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation import trees
from nsa_ode.symbolic.modified_equation.clock import Clock
from nsa_ode.symbolic.modified_equation.equation import Equation, is_singular
from nsa_ode.symbolic.modified_equation.field import Coefficient, Field
from nsa_ode.symbolic.modified_equation.laurent import Expander, H, TooShort
from nsa_ode.symbolic.modified_equation.scaling import ETA
from nsa_ode.symbolic.modified_equation.steps import ANCHOR, Step, Steps
from nsa_ode.symbolic.modified_equation.trees import D, G, Motion, Series, Tree, V, X
from nsa_ode.symbolic.tracing import Atom, Free, Gradient, T, Vector


@dataclass(frozen=True)
class Start:
    """X(0) − x0 and X'(0); at a pole also X''(0), which the equation gives only as a limit.

    The first `misses` iterates stray from the flow by more than its order. If `has_layer`, so do later ones, by an
    amount that decays with the recurrence's spurious root.
    """

    offset: Series
    velocity: Series
    acceleration: Series | None = None
    misses: int = 0
    has_layer: bool = False


class FirstIterates:
    """The method, run on series in h."""

    def __init__(self, steps: Steps, clock: Clock, sequence: str, expander: Expander) -> None:
        self._steps = steps.replacing({ETA: H**clock.eta_power})
        self._sequence = sequence
        self._expander = expander
        self.special = len(steps.special)
        self.telling = self.special + len(steps.rule.vectors) + 1  # by which every part of the start has reached x

    def moves(self, number: int, cut: int) -> list[Series] | None:
        """x_k − x0 for so many k, or None if they are not known, or lie at a distance that does not shrink."""
        if not self._steps.knows_start:
            return None
        origin: Series = {(0, X): self._expander.field.one}
        try:
            # A velocity in the state is a difference of iterates over h, so the state needs one power more.
            states = list(islice(self._states(cut + 1), number))
        except Refused:
            return None
        moves = [trees.below(trees.minus(state[Free(self._sequence)], origin), cut) for state in states]
        return None if any(trees.below(move, 1) for move in moves) else moves

    def _states(self, cut: int) -> Iterator[dict[Atom, Series]]:
        anchor: dict[Atom, Series] = {Free(ANCHOR): {(0, X): self._expander.field.one}}
        step, state = self._steps.initial, anchor
        for k in count():
            state = anchor | self._after(step, state, cut)
            yield state
            step = self._steps.at(k).replacing(dict(step.scalars))

    def _after(self, step: Step, state: dict[Atom, Series], cut: int) -> dict[Atom, Series]:
        known = dict(state)
        for number, point in step.points:
            gradient = Gradient(number)
            known[gradient] = {}
            for _ in range(cut if gradient in point.terms else 1):  # a prox is implicit: each pass gains a power
                known[gradient] = trees.gradient_at(self._value(point, known, cut), self._expander.field, cut)
        return {Free(name): self._value(row, known, cut) for name, row in step.vectors}

    def _value(self, row: Vector, known: dict[Atom, Series], cut: int) -> Series:
        parts = []
        for atom, coefficient in row.terms.items():
            factor = self._expander.series(coefficient)
            if factor.unknown < cut:
                raise TooShort
            parts.append(trees.scaled(factor.terms, known[atom], cut))
        return trees.plus(*parts)


def regular_start(equation: Equation, order: int, iterates: FirstIterates, field: Field) -> Start | None:
    """The start at t = 0 from which the flow's Taylor series meets the iterates, once their layer is filtered out."""
    cut = order + equation.time_order - 1  # a velocity is a difference of iterates over h
    weights = _layer_filter(equation, cut, iterates.special, field)
    if weights is None:
        return None
    moves = iterates.moves(max(len(weights) + equation.time_order - 1, iterates.telling), cut)
    if moves is None:
        return None
    taylor = _taylor(equation, cut, field)

    def moment(n: int, lead: int) -> Coefficient:
        return sum((w * (k + lead) ** n for k, w in enumerate(weights)), field.zero)

    def miss(terms: list[Series], lead: int, below: int) -> Series:
        """The filtered iterates less the filtered flow, `lead` steps on."""
        filtered = (trees.scaled({0: w}, moves[k + lead], below) for k, w in enumerate(weights))
        return trees.plus(*filtered, *(trees.scaled({n: -moment(n, lead)}, c, below) for n, c in enumerate(terms)))

    offset: Series = {}
    velocity: Series = {}
    for below in range(2, cut + 1):  # each pass settles the power below − 1 in the position
        terms = [offset, *(_at_start(c, offset, velocity, field, below - n) for n, c in enumerate(taylor, 1))]
        first_miss = miss(terms, 0, below)
        if equation.time_order == 2:
            growth = trees.minus(miss(terms, 1, below), first_miss)
            velocity = trees.plus(velocity, trees.scaled({-1: field.one}, growth, below))
            first_miss = trees.plus(first_miss, trees.scaled({0: -moment(1, 0)}, growth, below))
        offset = trees.plus(offset, first_miss)

    terms = [offset, *(_at_start(c, offset, velocity, field, order - n) for n, c in enumerate(taylor, 1))]

    def flow_at(k: int) -> Series:
        return trees.plus(*(trees.scaled({n: field.one * k**n}, c, order) for n, c in enumerate(terms)))

    strays = [k for k, move in enumerate(moves) if trees.below(trees.minus(move, flow_at(k)), order)]
    misses = max(strays, default=-1) + 1
    return Start(trees.below(offset, order), velocity, misses=misses, has_layer=misses == len(moves))


def _layer_filter(equation: Equation, cut: int, special: int, field: Field) -> list[Coefficient] | None:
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


def _taylor(equation: Equation, cut: int, field: Field) -> list[Series]:
    """The coefficients of t, t² and so on in X(t), in terms of X(0) and X'(0)."""
    motion = Motion(field, equation.time_order, equation.force)
    terms: list[Series] = [{(0, X): field.one}]
    for n in range(1, cut):
        terms.append({key: c / n for key, c in motion.rate(terms[-1], cut - n).items()})
    return [
        trees.collected((key, field.element(c.as_expr().subs(T, 0))) for key, c in term.items()) for term in terms[1:]
    ]


def _at_start(series: Series, offset: Series, velocity: Series, field: Field, cut: float) -> Series:
    """The series at X = x0 + offset and V = velocity."""

    def of_tree(tree: Tree, cut: float) -> Series:
        if isinstance(tree, str):
            return {V: velocity, D: offset, X: trees.plus({(0, X): field.one}, offset)}[tree]
        roots: Series = {(0, G): field.one}
        for child in tree:
            roots = trees.grafted(roots, of_tree(child, cut), cut)
        return trees.displaced(roots, offset, cut)

    terms = trees.below(series, cut).items()
    return trees.plus(*(trees.scaled({n: c}, of_tree(tree, cut - n), cut) for (n, tree), c in terms))


def about_zero(coefficient: Coefficient, expander: Expander) -> dict[int, Coefficient]:
    """The Laurent series of a coefficient in t, by power. It is known at least as far as the constant term."""
    series = expander.series(coefficient.as_expr().xreplace({T: H}))
    if series.unknown < 1:
        raise TooShort
    return dict(series.terms)


def start_at_pole(
    force: Series, order: int, iterates: FirstIterates, expander: Expander
) -> tuple[Start, Coefficient] | None:
    """For X'' = (−r·V + P(X))/t + a regular part, the one solution that leaves x0 at t = 0, and r.

    The first steps disturb it by the size of the first moves, so those must be no larger than h^order.
    """
    field = expander.field
    try:
        expansions = {
            key: about_zero(c, expander) if is_singular(c) or field.rate(c) else {0: c} for key, c in force.items()
        }
    except Refused:
        return None
    if any(n < -1 for expansion in expansions.values() for n in expansion):
        return None
    pole, regular = ({key: terms[n] for key, terms in expansions.items() if n in terms} for n in (-1, 0))
    r = -pole.pop((0, V), field.zero)
    if not r or not r + 1 or any(V in trees.nodes_of(tree) for _, tree in pole):
        return None
    moves = iterates.moves(iterates.telling, order)
    if moves is None or any(moves):
        return None
    everything = float("inf")
    velocity = trees.scaled({0: 1 / r}, _at_x0(pole), everything)
    # By l'Hôpital's rule, (1 + r)·X''(0) is dP/dt plus the regular part.
    limit = trees.plus(Motion(field, 2, {}).rate(pole, everything), regular)
    return Start({}, velocity, trees.scaled({0: 1 / (r + 1)}, _at_x0(limit), everything)), r


def _at_x0(series: Series) -> Series:
    return {(n, tree): c for (n, tree), c in series.items() if D not in trees.nodes_of(tree)}
