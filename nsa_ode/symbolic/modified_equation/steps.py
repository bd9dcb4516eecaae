"""A method's steps as linear maps of its state and of the gradients that it takes."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial

import numpy as np
import sympy as sp

from discretizations import Method
from discretizations.core.fingerprint import own_attributes
from discretizations.core.objective import Objective
from nsa_ode.symbolic import Refused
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
    exact,
    quantity_of,
    trace_symbolic,
    vector,
)
from nsa_ode.symbolic.tracing.records import checked_step
from nsa_ode.symbolic.tracing.verify_trace import verify_along_run

ETA = sp.Symbol("eta", positive=True)

_REFINEMENT_FACTORS = (2, 4, 8)  # with the method itself, three values fix a law and the fourth tests it
_LAW_RTOL = 1e-6  # of a law with the refined values; a momentum near 1 has lost digits to rounding
_LIMIT_DIGITS = 9  # to which a limit is rounded, so that 0.9999999999 becomes 1
RESERVED = frozenset("tkhgXVDHTQ")  # the letters of an equation

# What a step gets if it asks for problem.L or problem.mu.
PROBLEM_L, PROBLEM_MU = sp.Symbol("L_f", positive=True), sp.Symbol("mu_f", positive=True)
ANCHOR = "[x0]"  # the name of the start, which a step may use like a vector of the state that never moves

_MAX_SPECIAL_STEPS = 16  # a rule that changes later than this is a schedule, and no part of the start
_TINY_FRACTION = sp.Rational(1, 10**12)  # a test on η must fall the same way at this share of it


@dataclass
class ParameterScaling:
    """`formulas` gives each parameter in terms of η and of symbols, which have the numbers `values`."""

    formulas: dict[str, sp.Expr] = field(default_factory=dict)
    values: dict[sp.Symbol, float] = field(default_factory=dict)

    def symbol(self, name: str, value: float) -> sp.Symbol:
        symbol = sp.Symbol(name, positive=True) if value > 0 else sp.Symbol(name, negative=True)
        self.values[symbol] = value
        return symbol


def fit_scaling(method: Method, refine: Callable[[float], Method], symbolic: bool) -> ParameterScaling:
    """The law of each parameter. One that stays is a symbol if `symbolic`, and a number if not or if it is zero."""
    if np.ndim(method.eta):
        raise Refused("its step size is a sequence")
    methods = [method, *map(refine, _REFINEMENT_FACTORS)]
    etas = [finer.eta for finer in methods]
    scaling = ParameterScaling({"eta": ETA}, {ETA: method.eta})
    # A constant that was computed beforehand, such as a momentum from η, is a parameter like the declared ones.
    names = [name for name, value in own_attributes(method).items() if name != "eta" and isinstance(value, float)]
    for name in names:
        values = [getattr(finer, name) for finer in methods]
        if len(set(values)) > 1:
            taken = {*names, *map(str, scaling.values)}
            scaling.formulas[name] = _fit_law(name, etas, values, scaling, taken)
        elif symbolic and values[0] and math.isfinite(values[0]):
            scaling.formulas[name] = scaling.symbol(f"{name}_0" if name in RESERVED else name, values[0])
    return scaling


def _fit_law(
    name: str, etas: Sequence[float], values: Sequence[float], scaling: ParameterScaling, taken: set[str]
) -> sp.Expr:
    """limit + c·ηᵖ, or else exp(c·ηᵖ), with a new symbol for the size of c."""
    fit, is_exponential = _fit_power_law(etas, values), False
    if fit is None and min(values) > 0:
        fit, is_exponential = _fit_power_law(etas, [math.log(value) for value in values]), True
    if fit is None:
        raise Refused(
            f"its parameter {name} changes with the step in `refined`, but not as a power of it. Compute it in the step"
        )
    limit, slope, power = fit
    letters = ("a", "b", "c") if slope < 0 else ("c", "b", "a")  # a friction, or else any constant
    letter = next((letter for letter in letters if letter not in taken), f"c_{name}")
    law = exact(limit) + int(math.copysign(1, slope)) * scaling.symbol(letter, abs(slope)) * ETA ** exact(power)
    return sp.exp(law) if is_exponential else law


def _fit_power_law(etas: Sequence[float], values: Sequence[float]) -> tuple[float, float, Fraction] | None:
    """The limit, the slope and the power with which value = limit + slope·η^power, if there are any."""
    changes = np.diff(values)
    if changes[0] * changes[1] <= 0 or etas[0] == etas[1]:
        return None
    power = Fraction(round(2 * math.log(changes[0] / changes[1], etas[0] / etas[1])), 2)
    if not power:
        return None
    scales = np.power(etas, float(power))
    limit = values[0] - scales[0] * changes[0] / (scales[1] - scales[0])
    limit = round(limit, _LIMIT_DIGITS) if abs(limit) > _LAW_RTOL * abs(values[0]) else 0.0
    slope = (values[0] - limit) / scales[0]
    if not np.allclose(np.subtract(values, limit), slope * scales, rtol=_LAW_RTOL, atol=0):
        return None
    return float(limit), float(slope), power


@dataclass(frozen=True)
class LinearStep:
    """The next state, and the points at which gradients are taken, in terms of the state and those gradients."""

    vectors: tuple[tuple[str, Vector], ...]
    scalars: tuple[tuple[sp.Symbol, sp.Expr], ...]
    points: tuple[tuple[int, Vector], ...]

    def coefficients(self) -> Iterator[sp.Expr]:
        for _, row in (*self.vectors, *self.points):
            yield from row.terms.values()

    def replacing(self, symbols: Mapping[sp.Symbol, sp.Expr]) -> "LinearStep":
        return self.map(lambda expr: expr.xreplace(symbols))

    def map(self, function: Callable[[sp.Expr], sp.Expr]) -> "LinearStep":
        return LinearStep(
            tuple((name, row.map(function)) for name, row in self.vectors),
            tuple((symbol, function(value)) for symbol, value in self.scalars),
            tuple((number, row.map(function)) for number, row in self.points),
        )


@dataclass(frozen=True)
class LinearSteps:
    """The initial state, the first steps if they are special, and the rule for every later k.

    Unless it `knows_start`, the initial state holds an array of the method's own, for which zero is put here.
    """

    initial: LinearStep
    special: tuple[LinearStep, ...]
    rule: LinearStep
    knows_start: bool

    def at(self, k: int) -> LinearStep:
        return self.special[k] if k < len(self.special) else self.rule.map(lambda c: c.subs(K, k))

    def replacing(self, symbols: Mapping[sp.Symbol, sp.Expr]) -> "LinearSteps":
        return self.each(lambda step: step.replacing(symbols))

    def each(self, change: Callable[[LinearStep], LinearStep]) -> "LinearSteps":
        return LinearSteps(change(self.initial), tuple(map(change, self.special)), change(self.rule), self.knows_start)

    def expressions(self) -> Iterator[sp.Expr]:
        for step in (self.initial, *self.special, self.rule):
            yield from step.coefficients()
            yield from (value for _, value in step.scalars)


def trace_steps(method: Method, scaling: ParameterScaling, sequence: str, planned: int | None) -> LinearSteps:
    """All that moves `sequence`. If a number of steps is `planned`, the last of them may follow a rule of its own."""
    setting = TraceConfig(
        time=sp.S.Zero, parameters=scaling.formulas, values=scaling.values, L=PROBLEM_L, mu=PROBLEM_MU
    )
    initial, knows_start = _trace_initial_state(method, setting)
    if not isinstance(initial.result, dict) or not isinstance(initial.result.get(sequence), Vector):
        raise Refused(f"its state has no vector {sequence!r}")
    state = {
        name: vector(name) if isinstance(value, Vector) else sp.Symbol(f"[{name}]", positive=True)
        for name, value in initial.result.items()
    }

    read_step = partial(_trace, method, checked_step, state)
    settled, rule = _find_general_rule(read_step, replace(setting, time=K), planned)
    special = [read_step(replace(setting, time=sp.Integer(k))) for k in range(settled.start)]
    verify_along_run(method, checked_step, state, settled, [rule])
    names = _needed_variables(sequence, state, [rule, *special])
    needed = {name: state[name] for name in state if name in names}
    return LinearSteps(
        _linear_step(initial, needed),
        tuple(_linear_step(one, needed) for one in special),
        _linear_step(rule, needed),
        knows_start,
    )


def _trace_initial_state(method: Method, setting: TraceConfig) -> tuple[Trace, bool]:
    """The initial state, and whether that is all of it. An array of the method's own is read as zero."""
    own: dict[str, np.ndarray] = {}

    def call(twin: Method, k: object, state: object, problem: Objective) -> object:
        start = twin.initial_state(problem)
        if not isinstance(start, dict):
            return start
        if not isinstance(problem, Objective):  # on symbols, every array is the method's own
            own.update({name: value for name, value in start.items() if isinstance(value, np.ndarray) and value.ndim})
        return start | dict.fromkeys(own, 0 * problem.x0)

    return _trace(method, call, None, setting), not any(array.any() for array in own.values())


def _trace(method: Method, call: Call, state: object, setting: TraceConfig) -> Trace:
    (reading,) = trace_symbolic(method, call, state, setting)
    smaller = dict(setting.values) | {ETA: setting.values[ETA] * _TINY_FRACTION}
    for condition in reading.conditions:
        if condition.has(ETA) and (condition.has(K) or condition.subs(smaller) is not sp.true):
            raise Refused(f"it tests whether {condition}, which changes as the step shrinks")
    return reading


def _find_general_rule(
    read_step: Callable[[TraceConfig], Trace], setting: TraceConfig, planned: int | None
) -> tuple[TraceConfig, Trace]:
    """The range of k in which the step follows one rule, and that rule."""
    while True:
        try:
            return setting, read_step(setting)
        except TimeDependentBranch as change:
            if planned is not None and setting.start + 1 < planned <= change.after and setting.end == sp.oo:
                setting = replace(setting, end=sp.Integer(planned - 1))
            elif change.after <= _MAX_SPECIAL_STEPS:
                setting = replace(setting, start=change.after)
            else:
                raise


def _needed_variables(sequence: str, state: Mapping[str, sp.Expr | Vector], readings: Iterable[Trace]) -> set[str]:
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


def _linear_step(reading: Trace, state: Mapping[str, sp.Expr | Vector]) -> LinearStep:
    rows = {name: reading.result[name] for name, value in state.items() if isinstance(value, Vector)}
    step = LinearStep(
        tuple((name, _with_x0_as_atom(row)) for name, row in rows.items()),
        tuple((symbol, reading.result[name]) for name, symbol in state.items() if name not in rows),
        tuple((number, _with_x0_as_atom(row)) for number, row in _points_behind(rows.values(), reading).items()),
    )
    for expr in (*step.coefficients(), *(value for _, value in step.scalars)):
        if any(quantity_of(symbol) is not None for symbol in expr.free_symbols):
            raise Refused("its coefficients depend on the iterates, so it is not linear in the state and the gradients")
    return step


def _with_x0_as_atom(row: Vector) -> Vector:
    """The row with x0 as one atom. The reader has it as x⋆ plus a displacement."""
    if any(isinstance(atom, HessianTimes) for atom in row.terms):
        raise Refused("it calls the Hessian, so it is not linear in the state and the gradients")
    if sp.cancel(row[X0] - row[X_STAR]) != 0:
        raise Refused("it uses the minimiser x⋆")
    others: dict[Atom, sp.Expr] = {atom: c for atom, c in row.terms.items() if atom not in (X0, X_STAR)}
    return Vector(others | {Free(ANCHOR): row[X0]})


def reduce_state(steps: LinearSteps, sequence: str) -> LinearSteps:
    return _with_one_scalar(_without_constant_scalars(_without_constant_vectors(steps, sequence)))


def _without_constant_vectors(steps: LinearSteps, sequence: str) -> LinearSteps:
    """A method may carry x0 in its state. As a variable, it would raise the order of the equation."""
    constants = {
        name: start
        for name, start in steps.initial.vectors
        if name != sequence
        and start.terms.keys() <= {Free(ANCHOR)}
        and all(dict(step.vectors)[name] == vector(name) for step in (*steps.special, steps.rule))
    }

    def put_in(row: Vector) -> Vector:
        for name, start in constants.items():
            row = row + (start - vector(name)) * row[Free(name)]
        return row

    def without(step: LinearStep) -> LinearStep:
        vectors = tuple((name, put_in(row)) for name, row in step.vectors if name not in constants)
        return LinearStep(vectors, step.scalars, tuple((number, put_in(row)) for number, row in step.points))

    return steps.each(without)


def _without_constant_scalars(steps: LinearSteps) -> LinearSteps:
    constants = {
        symbol: start
        for symbol, start in steps.initial.scalars
        if all(dict(step.scalars)[symbol] == symbol for step in (*steps.special, steps.rule))
    }

    def without(step: LinearStep) -> LinearStep:
        return replace(step, scalars=tuple(pair for pair in step.scalars if pair[0] not in constants))

    return steps.each(without).replacing(constants)


def _with_one_scalar(steps: LinearSteps) -> LinearSteps:
    """If one scalar sets all the next ones, as FISTA's t sets t and t_old, its previous value replaces them all.

    There is no previous value at first, so the rule holds from one step later.
    """
    updates = dict(steps.rule.scalars)
    drivers = [symbol for symbol in updates if any(update.has(symbol) for update in updates.values())]
    if len(updates) < 2 or len(drivers) != 1:
        return steps
    (driver,) = drivers
    previous = sp.Symbol(f"[previous {driver.name.strip('[]')}]", positive=True)
    values = dict(steps.initial.scalars)
    initial, special = replace(steps.initial, scalars=((previous, values[driver]),)), []
    for k in range(len(steps.special) + 1):
        step = steps.at(k).replacing(values)
        special.append(replace(step, scalars=((previous, values[driver]),)))
        values = dict(step.scalars)
    present = {symbol: update.xreplace({driver: previous}) for symbol, update in updates.items()}
    rule = replace(steps.rule.replacing(present), scalars=((previous, present[driver]),))
    return replace(steps, initial=initial, special=tuple(special), rule=rule)
