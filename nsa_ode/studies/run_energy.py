"""A method's energy along a run, its own or a candidate, with the error bars that a verdict needs."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from discretizations import Method, Run
from discretizations.core.arrays import EPS, Array, norm
from discretizations.core.error_bounds import energy_floor, energy_floor_without_gap, step_energy_floor
from discretizations.core.errors import InputError
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.layout import Layout, rows
from discretizations.core.objective import Objective
from discretizations.core.parameters import require_signature
from discretizations.core.sample_problem import sample_objective, translated_sample
from discretizations.core.solver_objective import SolverObjective, objective_to_run
from discretizations.methods.base import State
from discretizations.methods.custom import STEP_ARGUMENTS, StepEnergy
from nsa_ode.formulas.energy import MethodEnergy
from nsa_ode.problems import Problem
from nsa_ode.problems.user_code import one_number
from nsa_ode.solvers.trajectory import SolverInfo, Trajectory

_COORDINATE_ROUNDING = 4 * EPS  # of |x|: a candidate sees true coordinates, even if the run was centred on x⋆
_TRIAL_STEPS = 3  # enough for each variable to take part


def method_candidate(energy: Callable[..., Any] | str, method: Method) -> StepEnergy:
    """A typed formula or a function, as a function of the arguments of a step."""
    if isinstance(energy, str):
        return MethodEnergy(energy, parameters=method.describe().parameters, directions=_directions(method))
    require_signature(energy, STEP_ARGUMENTS, "A method's candidate energy")
    if list(inspect.signature(energy).parameters)[1:] == ["x", "v", "problem"]:
        raise InputError(f"This candidate is a flow's. A method's must be a function of ({STEP_ARGUMENTS}).")
    return energy


def _directions(method: Method) -> frozenset[str]:
    """The variables, such as a velocity, that stay as they are when the problem and the iterates are translated."""
    here = sample_objective(Layout(np.zeros(2)), quadratic=False, composite=False)
    if not method.capabilities(here).pure:  # a trial would disturb it
        return frozenset()
    try:
        with float64_if_loaded(), np.errstate(all="ignore"):
            first, second = (
                _first_iterates(method, problem) for problem in (here, translated_sample(here, np.ones(2)))
            )
            if not np.allclose(second["x"], first["x"] + 1.0):
                return frozenset()
            return frozenset(name for name in first if np.allclose(second[name], first[name]))
    except Exception:  # a user's hook may raise anything on a problem that it was not written for
        return frozenset()


def _first_iterates(method: Method, problem: Objective) -> dict[str, Array]:
    states = [method.initial_state(problem)]
    for k in range(_TRIAL_STEPS):
        states.append(method.step(k, {name: np.copy(value) for name, value in states[-1].items()}, problem))
    return {name: np.array([state[name] for state in states]) for name in states[0]}


def own_energy_bars(method: Method, problem: Problem, run: Run) -> Array | None:
    """The uncertainty of the energy that the run measured, if it measured one."""
    if run.energy is None or run.gap is None or run.floor is None:
        return None
    objective = objective_to_run(method, problem)
    uses_gap = method.capabilities(objective).energy_uses_gap()
    bars = energy_floor(objective, run.energy, run.gap, run.floor, uses_gap=uses_gap)
    return step_energy_floor(bars, run.energy, run.floor, run.k)


def with_candidate(method: Method, problem: SolverObjective, run: Run, candidate: StepEnergy) -> tuple[Run, Array]:
    """A run that holds its vectors, with the candidate in place of its energy, and the uncertainty of that."""
    # Where x0 is one number, the run holds a point as it holds a scalar. The first state tells them apart.
    start, sequences = method.initial_state(problem), {"x": rows(run.x)}
    for name, samples in run.state.items():
        sequences[name] = rows(samples) if np.ndim(start[name]) else samples

    def at(i: int) -> State:
        return {name: samples[i].copy() for name, samples in sequences.items()}

    with float64_if_loaded(), np.errstate(all="ignore"):
        values = (candidate(k, at(i), problem, method.eta) for i, k in enumerate(run.k))
        energy = np.array([one_number(value, "A candidate energy") for value in values])
        if run.gap is None or run.floor is None or run.grad_norm is None:
            bars = energy_floor_without_gap(energy, np.zeros(len(energy)), 1.0)
        else:
            rounding = _COORDINATE_ROUNDING * norm(sequences["x"].T)
            floor = run.floor + rounding * (run.grad_norm + problem.L * rounding)
            bars = energy_floor(problem, energy, run.gap, floor, uses_gap=False)
            bars = step_energy_floor(bars, energy, floor, run.k)
    return replace(run, energy=energy, bound=None, guaranteed=False), bars


def as_path(run: Run, bars: Array | None, *, candidate: bool) -> Trajectory:
    """The iterates as a path on the method's clock, so that whatever reads a flow's energy reads a method's."""
    steps = int(run.k[-1])
    return Trajectory(
        t=run.t,
        x=run.x,
        state=run.state,
        value=run.value,
        gap=run.gap,
        grad_norm=run.grad_norm,
        energy=run.energy,
        bound=run.bound,
        error=np.zeros(len(run.t)),
        floor=run.floor,
        energy_error=bars,
        guaranteed=run.guaranteed,
        valid_from=0.0,
        events=(),
        flow=run.method,
        problem=run.problem,
        solver=SolverInfo(
            backend=run.backend, name="steps", rtol=0.0, atol=0.0, steps=steps, evaluations=steps, seconds=run.seconds
        ),
        notes=run.notes,
        candidate=candidate,
    )
