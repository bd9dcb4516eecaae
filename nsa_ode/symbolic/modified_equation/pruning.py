"""The same steps with a smaller state: what never changes is put in, and of several scalars one is kept."""

from dataclasses import replace

import sympy as sp

from nsa_ode.symbolic.modified_equation.steps import ANCHOR, Step, Steps
from nsa_ode.symbolic.tracing import Free, Vector, vector


def pruned(steps: Steps, sequence: str) -> Steps:
    return _with_one_scalar(_without_constant_scalars(_without_constant_vectors(steps, sequence)))


def _without_constant_vectors(steps: Steps, sequence: str) -> Steps:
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

    def without(step: Step) -> Step:
        vectors = tuple((name, put_in(row)) for name, row in step.vectors if name not in constants)
        return Step(vectors, step.scalars, tuple((number, put_in(row)) for number, row in step.points))

    return steps.each(without)


def _without_constant_scalars(steps: Steps) -> Steps:
    constants = {
        symbol: start
        for symbol, start in steps.initial.scalars
        if all(dict(step.scalars)[symbol] == symbol for step in (*steps.special, steps.rule))
    }

    def without(step: Step) -> Step:
        return replace(step, scalars=tuple(pair for pair in step.scalars if pair[0] not in constants))

    return steps.each(without).replacing(constants)


def _with_one_scalar(steps: Steps) -> Steps:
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
