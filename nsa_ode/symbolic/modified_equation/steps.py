"""A method's steps as linear maps of its state and of the gradients that it takes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp

from discretizations import Method
from discretizations.core.objective import Objective
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.modified_equation.scaling import ETA, Scaling
from nsa_ode.symbolic.tracing import (
    X0,
    X_STAR,
    Atom,
    Call,
    Free,
    Gradient,
    HessianTimes,
    K,
    TimeDependentBranch,
    Trace,
    TraceConfig,
    Vector,
    quantity_of,
    trace_symbolic,
    vector,
)
from nsa_ode.symbolic.tracing.records import checked_step
from nsa_ode.symbolic.tracing.verify_trace import verify_along_run

# What a step gets if it asks for problem.L or problem.mu.
PROBLEM_L, PROBLEM_MU = sp.Symbol("L_f", positive=True), sp.Symbol("mu_f", positive=True)
ANCHOR = "[x0]"  # the name of the start, which a step may use like a vector of the state that never moves

_MOST_SPECIAL_STEPS = 16  # a rule that changes later than this is a schedule, and no part of the start
_FAR_SMALLER = sp.Rational(1, 10**12)  # a test on η must fall the same way at this share of it


@dataclass(frozen=True)
class Step:
    """The next state, and the points at which gradients are taken, in terms of the state and those gradients."""

    vectors: tuple[tuple[str, Vector], ...]
    scalars: tuple[tuple[sp.Symbol, sp.Expr], ...]
    points: tuple[tuple[int, Vector], ...]

    def coefficients(self) -> Iterator[sp.Expr]:
        for _, row in (*self.vectors, *self.points):
            yield from row.terms.values()

    def replacing(self, symbols: Mapping[sp.Symbol, sp.Expr]) -> "Step":
        return self.map(lambda expr: expr.xreplace(symbols))

    def map(self, function: Callable[[sp.Expr], sp.Expr]) -> "Step":
        return Step(
            tuple((name, row.map(function)) for name, row in self.vectors),
            tuple((symbol, function(value)) for symbol, value in self.scalars),
            tuple((number, row.map(function)) for number, row in self.points),
        )


@dataclass(frozen=True)
class Steps:
    """The initial state, the first steps if they are special, and the rule for every later k.

    Unless it `knows_start`, the initial state holds an array of the method's own, for which zero is put here.
    """

    initial: Step
    special: tuple[Step, ...]
    rule: Step
    knows_start: bool

    def at(self, k: int) -> Step:
        return self.special[k] if k < len(self.special) else self.rule.map(lambda c: c.subs(K, k))

    def replacing(self, symbols: Mapping[sp.Symbol, sp.Expr]) -> "Steps":
        return self.each(lambda step: step.replacing(symbols))

    def each(self, change: Callable[[Step], Step]) -> "Steps":
        return Steps(change(self.initial), tuple(map(change, self.special)), change(self.rule), self.knows_start)

    def expressions(self) -> Iterator[sp.Expr]:
        for step in (self.initial, *self.special, self.rule):
            yield from step.coefficients()
            yield from (value for _, value in step.scalars)


def read_steps(method: Method, scaling: Scaling, sequence: str, planned: int | None) -> Steps:
    """All that moves `sequence`. If a number of steps is `planned`, the last of them may follow a rule of its own."""
    setting = TraceConfig(
        time=sp.S.Zero, parameters=scaling.formulas, values=scaling.values, L=PROBLEM_L, mu=PROBLEM_MU
    )
    initial, knows_start = _read_initial(method, setting)
    if not isinstance(initial.result, dict) or not isinstance(initial.result.get(sequence), Vector):
        raise Refused(f"its state has no vector {sequence!r}")
    state = {
        name: vector(name) if isinstance(value, Vector) else sp.Symbol(f"[{name}]", positive=True)
        for name, value in initial.result.items()
    }

    read_step = partial(_read, method, checked_step, state)
    settled, rule = _settled(read_step, replace(setting, time=K), planned)
    special = [read_step(replace(setting, time=sp.Integer(k))) for k in range(settled.start)]
    verify_along_run(method, checked_step, state, settled, [rule])
    names = _needed(sequence, state, [rule, *special])
    needed = {name: state[name] for name in state if name in names}
    return Steps(_step(initial, needed), tuple(_step(one, needed) for one in special), _step(rule, needed), knows_start)


def _read_initial(method: Method, setting: TraceConfig) -> tuple[Trace, bool]:
    """The initial state, and whether that is all of it. An array of the method's own is read as zero."""
    own: dict[str, np.ndarray] = {}

    def call(twin: Method, k: object, state: object, problem: Objective) -> object:
        start = twin.initial_state(problem)
        if not isinstance(start, dict):
            return start
        if not isinstance(problem, Objective):  # on symbols, every array is the method's own
            own.update({name: value for name, value in start.items() if isinstance(value, np.ndarray) and value.ndim})
        return start | dict.fromkeys(own, 0 * problem.x0)

    return _read(method, call, None, setting), not any(array.any() for array in own.values())


def _read(method: Method, call: Call, state: object, setting: TraceConfig) -> Trace:
    (reading,) = trace_symbolic(method, call, state, setting)
    smaller = dict(setting.values) | {ETA: setting.values[ETA] * _FAR_SMALLER}
    for condition in reading.conditions:
        if condition.has(ETA) and (condition.has(K) or condition.subs(smaller) is not sp.true):
            raise Refused(f"it tests whether {condition}, which changes as the step shrinks")
    return reading


def _settled(
    read_step: Callable[[TraceConfig], Trace], setting: TraceConfig, planned: int | None
) -> tuple[TraceConfig, Trace]:
    """The range of k in which the step follows one rule, and that rule."""
    while True:
        try:
            return setting, read_step(setting)
        except TimeDependentBranch as change:
            if planned is not None and setting.start + 1 < planned <= change.after and setting.end == sp.oo:
                setting = replace(setting, end=sp.Integer(planned - 1))
            elif change.after <= _MOST_SPECIAL_STEPS:
                setting = replace(setting, start=change.after)
            else:
                raise


def _needed(sequence: str, state: Mapping[str, sp.Expr | Vector], readings: Iterable[Trace]) -> set[str]:
    """The parts of the state on which the sequence depends. A running average or a log is none of them."""
    readings, names, pending = list(readings), set(), [sequence]
    while pending:
        name = pending.pop()
        if name in names:
            continue
        names.add(name)
        for reading in readings:
            value = reading.result[name]
            rows = [value, *_points_behind([value], reading).values()] if isinstance(value, Vector) else []
            scalars = [c for row in rows for c in row.terms.values()] if isinstance(value, Vector) else [value]
            pending += [other for other in state if any(Free(other) in row.terms for row in rows)]
            symbols = {other: symbol for other, symbol in state.items() if not isinstance(symbol, Vector)}
            pending += [other for other, symbol in symbols.items() if any(c.has(symbol) for c in scalars)]
    return names


def _points_behind(rows: Iterable[Vector], reading: Trace) -> dict[int, Vector]:
    """The points whose gradients enter these rows, directly or through one another."""
    points: dict[int, Vector] = {}
    pending = list(rows)
    while pending:
        for atom in pending.pop().terms:
            if isinstance(atom, Gradient) and atom.point not in points:
                points[atom.point] = reading.points[atom.point].at
                pending.append(points[atom.point])
    return dict(sorted(points.items()))


def _step(reading: Trace, state: Mapping[str, sp.Expr | Vector]) -> Step:
    rows = {name: reading.result[name] for name, value in state.items() if isinstance(value, Vector)}
    step = Step(
        tuple((name, _anchored(row)) for name, row in rows.items()),
        tuple((symbol, reading.result[name]) for name, symbol in state.items() if name not in rows),
        tuple((number, _anchored(row)) for number, row in _points_behind(rows.values(), reading).items()),
    )
    for expr in (*step.coefficients(), *(value for _, value in step.scalars)):
        if any(quantity_of(symbol) is not None for symbol in expr.free_symbols):
            raise Refused("its coefficients depend on the iterates, so it is not linear in the state and the gradients")
    return step


def _anchored(row: Vector) -> Vector:
    """The row with x0 as one atom. The reader has it as x⋆ plus a displacement."""
    if any(isinstance(atom, HessianTimes) for atom in row.terms):
        raise Refused("it calls the Hessian, so it is not linear in the state and the gradients")
    if sp.cancel(row[X0] - row[X_STAR]) != 0:
        raise Refused("it uses the minimiser x⋆")
    others: dict[Atom, sp.Expr] = {atom: c for atom, c in row.terms.items() if atom not in (X0, X_STAR)}
    return Vector(others | {Free(ANCHOR): row[X0]})
