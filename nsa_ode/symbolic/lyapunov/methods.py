"""E(k + 1) − E(k) for a method, read from its step and its energy, on each branch and each range of k."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from discretizations.methods.base import Method
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.algebra import combination
from nsa_ode.symbolic.lyapunov.continuity import require_smooth
from nsa_ode.symbolic.lyapunov.statements import (
    Case,
    Form,
    Question,
    Statement,
    case_of,
    free_state,
    from_the_start,
    positions_in,
    scalar_parameters,
    tested,
)
from nsa_ode.symbolic.lyapunov.substitution import Span, Substitution
from nsa_ode.symbolic.lyapunov.tidying import cancelled
from nsa_ode.symbolic.tracing import (
    CONSTANT,
    X_STAR,
    Atom,
    Call,
    Free,
    K,
    Reading,
    Unsettled,
    Vector,
    linear_form,
    read,
    vector,
)
from nsa_ode.symbolic.tracing.replay import replay_along_run
from nsa_ode.symbolic.tracing.setting import Nest, checked_step

_MOST_SINGLE_STEPS = 12  # each of the steps before a method's rule settles takes a proof of its own


class MethodReader:
    """Reads a method on the most general state that its steps can produce."""

    def __init__(self, question: Question, *, smooth: bool = False) -> None:
        method = question.dynamics
        assert isinstance(method, Method)
        if method.takes == "simplex":
            raise Refused("It works on the simplex, whose geometry is not Euclidean.")
        self._question, self._method = question, method
        self._setting = replace(question.setting(), fork=True, composite=method.takes == "composite" and not smooth)
        self.watched: list[sp.Expr] = []
        self.constants: dict[str, sp.Expr] = {}
        self._read_start()
        if self._setting.composite and not self._takes_proximal_steps():
            self._setting = replace(self._setting, composite=False)
            self._read_start()

    def span(self, first: int, *, single: bool = False) -> Span:
        return Span(K, sp.Integer(first), sp.Integer(first) if single else sp.oo, self._question.sample)

    def read(self, call: Call, state: Mapping[str, Vector] | None, span: Span, lag: int = 0) -> list[Reading]:
        """From the true start if `state` is None. Of the scalars of any other state, nothing is assumed."""
        time = (span.start if span.start == span.end else K) - lag
        setting = replace(self._setting, time=time, start=span.start)
        if state is None:
            readings = read(self._method, from_the_start(call), None, setting)
        else:
            readings = read(self._method, call, {**state, **self._scalars}, setting)
        self.watched += tested(readings)
        for reading in readings:
            self.constants |= reading.constants
        return readings

    def replay(self, call: Call, first: int, readings: Sequence[Reading]) -> None:
        """Hold the readings of a call on the free state, from k = `first` on, against a real run."""
        setting = replace(self._setting, time=K, start=sp.Integer(first))
        replay_along_run(self._method, call, {**self.free, **self._scalars}, setting, readings)

    def measured(self, state: Mapping[str, Vector]) -> dict[str, Vector]:
        """With positions measured from x⋆."""
        return {name: (state[name] - value + vector(name)).map(cancelled) for name, value in self.free.items()}

    def general_state(self, span: Span, kept_first: Sequence[str]) -> dict[str, Vector]:
        """The state at step k ≥ 1, less the linear relations, such as y = x + α(z − x), that every step leaves.

        The variables that stay free are taken from the front of `kept_first`.
        """
        names = list(dict.fromkeys([*kept_first, *self.free]))

        def step(method: Method, k: sp.Expr, state: Nest, problem: Nest) -> Nest:
            after = checked_step(method, k, state, problem)
            return {name: after[name] for name in names}

        rows = []
        for reading in self.read(step, self.free, span, lag=1):
            after = self.measured(reading.result)
            moved = [after[name] for name in names]
            atoms = sorted({atom for value in moved for atom in value.terms}, key=str)
            rows += [[value[atom] for value in moved] for atom in atoms]
        self._require_known([entry for row in rows for entry in row], span, "The step")

        substitution = Substitution(span, [entry for row in rows for entry in row])
        entries = [[substitution.element(entry) for entry in row] for row in rows]
        matrix = DomainMatrix(entries, (len(rows), len(names)), substitution.field.functions.to_domain())
        reduced, pivots = matrix.rref(method="GJ")
        state = {}
        for column, name in enumerate(names):
            weights = [substitution.expression(reduced[row, column].element) for row in range(len(pivots))]
            self.watched += require_smooth(weights, span, "A relation among the variables")
            parts = (vector(names[pivot]) * weight for pivot, weight in zip(pivots, weights, strict=True))
            state[name] = sum(parts, self.free[name] - vector(name))
        return {name: state[name] for name in self.free}

    def settled_from(self, call: Call, first: int = 0, lag: int = 0) -> tuple[int, list[Reading]]:
        """The least k ≥ `first` from which the tests on k in a call fall one way, and its readings on a free state."""
        while first <= _MOST_SINGLE_STEPS:
            try:
                return first, self.read(call, self.free, self.span(first), lag)
            except Unsettled as change:
                first = max(first + 1, int(change.after))
        raise Refused(f"It changes its rule as late as k = {first}, and {_MOST_SINGLE_STEPS} is the limit.")

    def statement(self) -> Statement:
        energy = self._question.energy
        (opening, *others) = self.read(energy, None, self.span(0, single=True))
        if opening.result is None:
            raise Refused("It has no energy. Give a candidate (energy=, --energy), or seek one (find_energy, --find).")
        if self._method.planned(1) is not self._method:
            raise Refused("Its rule depends on the number of steps that are planned.")
        settled, readings = self.settled_from(self._change)
        first, _ = self.settled_from(_step, max(settled, 1), lag=1)
        # Variables at which f is asked stay free, so that the points do not move with k.
        asked = [name for name, value in self.free.items() if any(p.at.equals(value) for p in readings[0].points)]
        state = self.general_state(self.span(first), asked)
        early = [self.start, *(self.general_state(self.span(k, single=True), asked) for k in range(1, first))]
        singles = [self._cases(early[k] if k else None, self.span(k, single=True)) for k in range(first)]
        shortcut = []
        if not self._question.sample and (general := self._from_earlier(state, settled, early)):
            shortcut = [*chain(*singles[:settled]), *general]

        level = lambda method, k, state, problem: (energy(method, k, state, problem), problem.gap(state["x"]))
        level_from, (reading, *branches) = self.settled_from(level)
        form, gap = map(linear_form, reading.result)
        self._require_known(list(form.values()), self.span(first), "The energy")
        at_start = case_of(linear_form(opening.result), opening, self.span(0, single=True))
        cases = [*chain(*singles), *self._cases(state, self.span(first))]
        if not self._question.sample:
            self.replay(self._change, settled, readings)
        return Statement(
            cases=cases,
            shortcut=shortcut,
            energy=None if branches else case_of(form, reading, self.span(level_from)).about(form, [gap]),
            gap=gap,
            first=None if others else at_start.about(at_start.form),
            positions=positions_in(self.free),
            parameters=scalar_parameters(reading),
            constants=self.constants,
            watched=self.watched,
        )

    def _change(self, method: Method, k: sp.Expr, state: Nest, problem: Nest) -> Nest:
        energy = self._question.energy
        before = energy(method, k, state, problem)
        moved = checked_step(method, k, state, problem)
        return before, energy(method, k + 1, moved, problem), {name: moved[name] for name in self.free}

    def _cases(self, state: Mapping[str, Vector] | None, span: Span) -> list[Case]:
        cases = []
        for reading in self.read(self._change, state, span):
            before, after = map(linear_form, reading.result[:2])
            self._require_known([*before.values(), *after.values()], span, "The energy")
            case = case_of(combination([(sp.S.One, after), (sp.S.NegativeOne, before)]), reading, span)
            case = replace(case, state=self.measured(state) if state else {})
            # A test of a scalar of the state says nothing that a proof could use.
            facts = tuple(linear_form(fact) for fact in reading.facts if not fact.has(*self._scalars.values()))
            if any(CONSTANT in fact for fact in facts):
                raise Refused("It compares the state with a fixed number, as a cap or a clip does.")
            case = replace(case, facts=facts, rule=self.measured(reading.result[2]))
            self._require_known(case.coefficients(), span, "The step")
            cases.append(case)
        return [case.about(case.form) for case in _merged(cases)]

    def _from_earlier(self, state: Mapping[str, Vector], first: int, early: Sequence[Nest]) -> list[Case]:
        """The general cases from k = `first` on, if the early states obey the relations of every later one."""
        try:
            require_smooth((c for value in state.values() for c in value.terms.values()), self.span(first), "The step")
            if all(self._obeys(early[k], state, k) for k in range(first, len(early))):
                return self._cases(state, self.span(first))
        except Refused:  # a pole at an early k, which then keeps its own case
            pass
        return []

    def _obeys(self, early: Mapping[str, Vector], general: Mapping[str, Vector], k: int) -> bool:
        atoms: dict[Atom, Vector] = {Free(name): value for name, value in self.measured(early).items()}
        atoms[X_STAR] = vector(X_STAR)
        for name, value in general.items():
            implied = sum((atoms[atom] * weight.subs(K, k) for atom, weight in value.terms.items()), Vector())
            if not implied.equals(early[name]):
                return False
        return True

    def _require_known(self, coefficients: list[sp.Expr], span: Span, what: str) -> None:
        moving = [name for name, symbol in self._scalars.items() if any(c.has(symbol) for c in coefficients)]
        if moving:
            raise Refused(
                f"{what} depends on {', '.join(moving)}, a scalar of the state, so the coefficients are not known "
                "functions of k. Write it in closed form, if it has one."
            )
        self.watched += require_smooth(coefficients, span, what)

    def _read_start(self) -> None:
        call = lambda method, k, state, problem: method.initial_state(problem)
        (reading,) = read(self._method, call, None, replace(self._setting, time=sp.S.Zero, fork=False))
        self.watched += tested([reading])
        self.start: dict[str, Vector | sp.Expr] = dict(reading.result)
        self.free = free_state({name: value for name, value in self.start.items() if isinstance(value, Vector)})
        self._scalars = {name: sp.Dummy(name, real=True) for name in self.start if name not in self.free}

    def _takes_proximal_steps(self) -> bool:
        """At any k, and on any branch."""
        if _has_prox(self.read(_step, None, self.span(0, single=True))):
            return True
        settled, readings = self.settled_from(_step, 1)
        early = (self.read(_step, self.free, self.span(k, single=True)) for k in range(1, settled))
        return _has_prox(chain(readings, *early))


def method_statement(question: Question) -> Statement:
    return MethodReader(question).statement()


def _step(method: Method, k: sp.Expr, state: Nest, problem: Nest) -> Nest:
    return checked_step(method, k, state, problem)["x"]


def _has_prox(readings: Iterable[Reading]) -> bool:
    return any(point.prox is not None for reading in readings for point in reading.points)


def _merged(cases: list[Case]) -> list[Case]:
    """Two branches that come to the same are one, if their shared facts describe just the states of the two."""
    for first, second in combinations(cases, 2):
        if first.form != second.form or not _same_points(first, second):
            continue
        shared = tuple(fact for fact in first.facts if fact in second.facts)
        own = [[fact for fact in case.facts if fact not in shared] for case in (first, second)]
        if [] in own or (len(own[0]) == 1 and own[1] == [_negated(own[0][0])]):
            others = [case for case in cases if case is not first and case is not second]
            return _merged([replace(first, facts=shared), *others])
    return cases


def _same_points(first: Case, second: Case) -> bool:
    if first.points.keys() != second.points.keys():
        return False
    pairs = zip(first.points.values(), second.points.values(), strict=True)
    return all(one.function == other.function and one.at.equals(other.at) for one, other in pairs)


def _negated(form: Form) -> Form:
    return {quantity: -coefficient for quantity, coefficient in form.items()}
