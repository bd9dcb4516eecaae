"""`read`: run a call on stand-ins, once for each of its branches, and replay the outcome."""

import copy
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import TypeVar

import sympy as sp

from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import Error
from nsa_ode.symbolic import recorded_refusals
from nsa_ode.symbolic.tracing.algebra import Vector, require_finite
from nsa_ode.symbolic.tracing.branches import unguarded
from nsa_ode.symbolic.tracing.libraries import translated
from nsa_ode.symbolic.tracing.recorder import Recorder
from nsa_ode.symbolic.tracing.replay import replay
from nsa_ode.symbolic.tracing.setting import Call, Nest, Point, Reading, Setting, map_leaves
from nsa_ode.symbolic.tracing.standins import NeedsPlainValue, Tape

Entry = TypeVar("Entry", bound=Dynamics)


def read(dynamics: Dynamics, call: Call, state: Nest, setting: Setting) -> list[Reading]:
    """What `call(dynamics, time, state, problem)` computes, exactly, on each of its branches.

    Args:
        dynamics: A flow or a method. The call gets a copy whose parameters are exact.
        call: Calls the hooks to be read, and returns scalars and vectors in dicts and tuples.
        state: What the call gets as the state: `Vector`s, symbols and numbers, nested likewise.
        setting: The times, the parameters and the class of problems.

    Raises:
        Refused: If the call has no exact meaning, or if a real call disagrees with what was read.

    Example:
        >>> import discretizations as dz
        >>> from nsa_ode.symbolic.tracing import K, vector
        >>> step = lambda method, k, state, problem: method.step(k, state, problem)
        >>> (reading,) = read(dz.GradientDescent(0.1), step, {"x": vector("x")}, Setting(time=K))
        >>> reading.result
        {'x': (1)·x + (-1/10)·g0}
    """
    readings = []
    pending: list[list[bool]] = [[]]
    while pending:
        choices = pending.pop()
        try:
            tape = Tape(setting, choices)
            readings.append(_run(dynamics, call, state, setting, tape, translate=False))
        except NeedsPlainValue:
            tape = Tape(setting, choices)
            readings.append(_run(dynamics, call, state, setting, tape, translate=True))
        made = tape.branches.choices
        pending += [[*made[:i], True] for i in range(len(choices), len(made))]
    replay(dynamics, call, state, setting, readings)
    return readings


def _run(dynamics: Dynamics, call: Call, state: Nest, setting: Setting, tape: Tape, translate: bool) -> Reading:
    own = {f.name: getattr(dynamics, f.name) for f in fields(dynamics) if f.repr}
    parameters = {name: value for name, value in own.items() if isinstance(value, float)} | dict(setting.parameters)
    twin = _with_parameters(dynamics, map_leaves(tape.wrap, parameters))
    if translate:
        twin = translated(twin)
    problem = Recorder(tape, setting)
    try:
        with recorded_refusals() as refusals:
            returned = call(twin, tape.wrap(setting.time), map_leaves(tape.wrap, state), problem)
    except Error:
        raise
    except Exception as error:  # a user's hook may raise anything at the sight of a stand-in
        cause = str(error).partition("\n")[0].rstrip(".")
        raise NeedsPlainValue(f"it cannot run on symbols ({type(error).__name__}: {cause})") from error
    if refusals:  # the hook caught it, and went on along a path that it does not take on numbers
        raise refusals[0]
    return Reading(
        result=map_leaves(lambda leaf: _finished(tape.unwrap(leaf)), returned),
        points=tuple(map(_finished_point, problem.points)),
        facts=tuple(map(_finite, tape.branches.facts)),
        conditions=tuple(tape.branches.conditions),
        parameters=map_leaves(tape.unwrap, parameters),
        constants=problem.constants,
    )


def _with_parameters(dynamics: Entry, parameters: Mapping[str, object]) -> Entry:
    """A copy made past the constructor, which would turn each parameter back into a float."""
    twin = copy.copy(dynamics)
    for name in list(vars(twin)):
        if isinstance(getattr(type(twin), name, None), cached_property):
            del vars(twin)[name]
    vars(twin).update(parameters)
    return twin


def _finite(scalar: sp.Expr) -> sp.Expr:
    scalar = unguarded(scalar)
    require_finite(scalar)
    return scalar


def _finished(value: sp.Expr | Vector) -> sp.Expr | Vector:
    if isinstance(value, Vector):
        return value.map(_finite)
    if value in (sp.oo, -sp.oo):  # a marker, such as "never", and no coefficient
        return value
    return _finite(value)


def _finished_point(point: Point) -> Point:
    prox = point.prox
    if prox is not None:
        prox = replace(prox, centre=prox.centre.map(_finite), step=_finite(prox.step))
    return replace(point, at=point.at.map(_finite), prox=prox)
