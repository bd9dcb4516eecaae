"""The exact backend: on a quadratic, each eigenvector moves by a scalar function of time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from discretizations.core.arrays import EPS, Array, column, norm
from discretizations.core.layout import Layout
from discretizations.core.objective import Objective, Smooth
from discretizations.core.sample_problem import sample_objective
from nsa_ode.flows.base import Flow
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.linear_structure import has_linear_structure
from nsa_ode.solvers.modes import KummerModes, constant_modes
from nsa_ode.solvers.stepper import MISMATCH, Stepper
from nsa_ode.solvers.system import System

_BLOCK_NUMBERS = 2**16  # larger blocks lose more to page faults than they save
_MODE_ROUNDINGS, _DRIFT_ROUNDINGS = 300, 3  # of a mode's value and of its eigenvalue, as measured against mpmath
_COMPLEX_STEP = 1e-100
_TRIAL_AGES = np.geomspace(1e-3, 1e6, 19)  # at which a flow's field is held against its constants
_AGREEMENT = 1e-11


def obstacle(system: System) -> str | None:
    """Why the exact backend cannot take this flow on this problem, if it cannot."""
    flow, problem, can = system.flow, system.problem, system.capabilities
    is_quadratic = problem.origin is not None and getattr(problem.smooth, "spectrum", None) is not None
    if not is_quadratic and can.invariant:
        return "the problem is not a built-in quadratic with a minimiser, small enough to diagonalise"
    if flow.switches or system.is_forced or not has_linear_structure(system) or not can.passes(_has_closed_form):
        return f"{flow.describe().name} has no closed form"
    if not is_quadratic:
        return f"{flow.describe().name} does not declare `invariant = True`"
    return None


def _has_closed_form(flow: Any) -> bool:
    """Whether the field and the start are those that the flow's `constants` say, or else those of gradient flow."""
    problem = sample_objective(Layout(np.zeros(2)), quadratic=True, composite=False)
    constants, start = flow.constants(), flow.initial_state(problem)
    t = flow.t0 + _TRIAL_AGES
    x, v = np.sin(np.arange(4.0 * len(t)) ** 2).reshape(2, 2, len(t))
    if constants is None:
        return _agree(start, problem.x0) and _agree(flow.vector_field(t, x, problem), -problem.grad(x))
    field = flow.vector_field(t, np.array(flow.state_from(t, x, v, problem)), problem)
    claimed_start = flow.state_from(flow.t0, problem.x0, -constants.launch * problem.grad(problem.x0), problem)
    return _agree(field, _claimed_field(flow, t, x, v, problem)) and _agree(start, claimed_start)


def _claimed_field(flow: Flow, t: Array, x: Array, v: Array, problem: Objective) -> Array:
    """The derivative of the state along the motion that the flow's `constants` state, by a complex step."""
    constants = flow.constants()
    assert constants is not None
    a, r, beta, b, c, _ = constants
    acceleration = -(a + r / t) * v - beta * problem.hvp(x, v) - (b + c / t) * problem.grad(x)
    step: Any = 1j * _COMPLEX_STEP
    moved = np.asarray(flow.state_from(t + step, x + step * v, v + step * acceleration, problem))
    slopes: Array = moved.imag / _COMPLEX_STEP
    return slopes


def _agree(found: Any, expected: Any) -> bool:
    size = np.max(np.abs(expected), axis=(0, 1) if np.ndim(expected) == 3 else None)  # at each time
    return np.shape(found) == np.shape(expected) and bool(
        np.all(abs(np.subtract(found, expected)) <= _AGREEMENT * size)
    )


@dataclass(frozen=True, eq=False)
class _Diagonal(Smooth):
    values: Array

    def grad(self, x: Array) -> Array:
        return column(self.values, x) * x

    def hvp(self, x: Array, v: Array) -> Array:
        return column(self.values, v) * v


class ExactStepper(Stepper):
    needs_regular_start = False

    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        super().__init__(system, t, y, end, tolerance, name)
        problem = system.problem
        spectrum = problem.smooth.spectrum  # type: ignore[attr-defined]
        # Each column is one mode's share of x0 − x⋆. The modes that do not move hold none of it.
        shares, values = spectrum.vectors * (problem.x0 @ spectrum.vectors), spectrum.values
        if spectrum.is_thin:
            shares = np.column_stack([shares, problem.x0 - shares.sum(axis=1)])
            values = np.append(values, spectrum.rest)
        self.still: Array = shares[:, values == 0].sum(axis=1)
        self.shares: Array = shares[:, values > 0]
        self.values: Array = values[values > 0]
        self.block = max(_BLOCK_NUMBERS // len(self.still), 64)
        self.began, self.diagonal = t, replace(problem, smooth=_Diagonal(self.values))
        self.modes = _modes(system.flow, self.values, t, end)

    def advance(self, times: Array) -> Array:
        rows, slopes = self._states(times)
        checked = (0, -1) if self.t == self.began else (-1,)
        if not all(self.system.is_field(times[i], rows[i], slopes[i]) for i in checked):
            self.stop = MISMATCH
            return rows[:0]
        if self.still.any():
            is_point = [name in self.system.capabilities.points for name in self.system.flow.variables]
            rows += np.outer(is_point, self.still).ravel()
        self.t, self.y = times[-1], rows[-1]
        return rows

    def _states(self, times: Array) -> tuple[Array, Array]:
        """The moving part of the states, one a row, and the closed form's slopes at the first and the last."""
        ends, flow = [0, -1], self.system.flow
        if self.modes is None:
            decayed = np.exp(-np.outer(times - self.began, self.values))
            return decayed @ self.shares.T, -(decayed[ends] * self.values) @ self.shares.T
        # The state is linear in X and X', so it is formed mode by mode and rotated back once.
        x, v = self.modes(times)
        rows = np.empty((len(times), self.system.count, len(self.still)))
        for i, modes in enumerate(flow.state_from(times, x, v, self.diagonal)):
            np.matmul(modes.T, self.shares.T, out=rows[:, i])
        slopes = self.shares @ _claimed_field(flow, times[ends], x[:, ends], v[:, ends], self.diagonal)
        return rows.reshape(len(times), -1), slopes.reshape(-1, len(ends)).T

    def error(self, times: Array, states: Array) -> Array:
        """Rounding moves each eigenvalue by about ε·L, which shifts its mode more as time goes on."""
        drift, constants = times * self.system.problem.L, self.system.flow.constants()
        if constants is not None:
            slowest_period = self.values.min(initial=np.inf) ** -0.5
            drift = drift * np.minimum(times, slowest_period) * constants.b**0.5
        return EPS * (_MODE_ROUNDINGS + _DRIFT_ROUNDINGS * drift) * norm(states.T)


def _modes(flow: Flow, values: Array, t: float, end: float) -> Callable[[Array], tuple[Array, Array]] | None:
    """Each mode and its rate as functions of time, or None for gradient flow."""
    constants = flow.constants()
    if constants is None:
        return None
    A, B, slope = constants.a + constants.beta * values, constants.b * values, -constants.launch * values
    if (constants.r or constants.c) and values.size:
        return KummerModes(A, float(constants.r), B, constants.c * values, slope, t, end)
    steady = partial(constant_modes, A, B, slope)
    return lambda times: steady(times - t)
