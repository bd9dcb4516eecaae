"""From blocks of states to a `Trajectory`: what is measured at each sample, and how far it can be trusted."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from discretizations.core.arrays import Array, Indices, squared
from discretizations.core.coordinates import in_user_coordinates, offset
from discretizations.core.error_bounds import energy_floor, energy_floor_without_gap, gap_floor, position_floor
from discretizations.core.errors import InputError
from discretizations.core.guarantee import has_theorem, judge
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.layout import real_array
from discretizations.core.measuring import ColumnBuffer, Columns, batch_size, measure, vectorized
from discretizations.core.solver_objective import SolverObjective
from nsa_ode.flows.base import Flow
from nsa_ode.formulas.energy import FlowEnergy
from nsa_ode.problems import Problem
from nsa_ode.solvers.driver import Block, Integration
from nsa_ode.solvers.system import System
from nsa_ode.solvers.trajectory import Trajectory

Probe: TypeAlias = Callable[[System, Array, Array], Columns]  # further scalars of (system, times, states)


def reported(system: System, t: Array, states: Array) -> Columns:
    """The flow's variables for states that are stacked time first, each with its samples last."""
    flow, problem = system.flow, system.problem
    state = system.shaped(states.T)
    if type(flow).report is Flow.report:  # the default only names the parts of the state
        variables = flow.report(t, state, problem)
    else:
        variables = vectorized(flow.report, t, state, problem, system.capabilities.takes_batches("report"))
    if np.shape(variables.get("x", ())) != (problem.x0.size, len(t)):
        remedy = (
            " The state of a flow with one variable is that vector, not a tuple of it." if system.count == 1 else ""
        )
        raise InputError(
            f"One of a flow's variables must be called 'x', and be a flat vector like x0. They are {flow.variables}."
            + remedy
        )
    return variables


def candidate_energy(system: System, plain: SolverObjective, t: Array, states: Array) -> Array:
    """The user's energy, which sees true coordinates even where the solve is centred."""
    flow, position = system.flow, system.spec.slices[0]
    assert flow.candidate is not None
    x = states[:, position] + offset(system.problem, flow.variables[0] in system.capabilities.points)
    v = slopes_at(system, t, states)[:, position]
    with float64_if_loaded():
        if isinstance(flow.candidate, FlowEnergy):  # a formula takes batches
            return np.broadcast_to(flow.candidate(t, x.T, v.T, plain), t.shape).astype(float)
        values = [
            real_array(flow.candidate(*sample, plain), "A candidate energy") for sample in zip(t, x, v, strict=True)
        ]
    for value in values:
        if value.size != 1:
            raise InputError(f"A candidate energy must be one number, but it has shape {value.shape}. Sum it.")
    return np.array([value.item() for value in values])


def slopes_at(system: System, t: Array, states: Array) -> Array:
    """The field at each state, one a row, with its limit at the flow's start."""
    if t[0] > system.flow.t0:
        return system.verified_fields(t, states.T).T
    return np.array(
        [
            system.first_slope(at, y) if at == system.flow.t0 else system.field(at, y)
            for at, y in zip(t, states, strict=True)
        ]
    )


def energy_of(system: System, plain: SolverObjective, t: Array, states: Array) -> Array:
    flow, problem = system.flow, system.problem
    if flow.candidate is not None:
        return candidate_energy(system, plain, t, states)
    batched = system.capabilities.takes_batches("energy")
    energy: Array = vectorized(flow.energy, t, system.shaped(states.T), problem, batched)
    return energy


class Recorder:
    """Measures blocks as they come, so that memory holds only what is to be kept."""

    def __init__(self, problem: Problem, times: Array, wanted: Array, keep: str, probe: Probe | None) -> None:
        """All the `times` are measured. The `wanted` ones among them make the trajectory."""
        self.problem, self.keep, self.probe = problem, keep, probe
        self.scalars, self.vectors = ColumnBuffer(len(times)), ColumnBuffer(len(wanted))
        self._wanted, self._places = wanted, times.searchsorted(wanted)

    def add(self, block: Block) -> None:
        size = len(block.t) if block.is_known else batch_size(block.system.problem)
        for start in range(0, len(block.t), size):
            part = slice(start, start + size)
            self._add_batch(block.system, block.t[part], block.states[part], block.error[part])

    def _add_batch(self, system: System, t: Array, states: Array, error: Array) -> None:
        variables, columns = reported(system, t, states), {"t": t, "error": error}
        if self.keep != "points":
            state, batched = system.shaped(states.T), system.capabilities.takes_batches("energy")
            columns |= measure(system.flow, system.problem, t, variables["x"], state, batched)
            if system.flow.candidate is not None:
                columns["candidate"] = candidate_energy(system, self.problem.objective(), t, states)
        if self.probe is not None:
            columns |= self.probe(system, t, states)
        first = self.scalars.filled
        self.scalars.add(columns)
        if self.keep != "scalars":
            kept = self._picked(first, self.scalars.filled)
            self.vectors.add({name: np.moveaxis(values, -1, 0)[kept] for name, values in variables.items()})

    def _picked(self, first: int, end: int) -> Indices | slice:
        """Which of the samples from `first` to `end` are wanted. A slice, which copies nothing, if all are."""
        low, high = self._places.searchsorted([first, end])
        places = self._places[low:high] - first
        return slice(None) if np.array_equal(places, np.arange(end - first)) else places

    def finish(self, integration: Integration) -> tuple[Trajectory, Columns]:
        """The trajectory at those of the wanted times that were reached, and every measured column there."""
        system = integration.system
        flow, objective = system.flow, system.problem
        columns, vectors = self.scalars.take(), self.vectors.take()
        t = columns["t"]
        columns["error"] = _position_error(objective, columns["error"])
        floor = _floor(integration, columns)
        if floor is not None:
            columns["floor"] = floor
        guaranteed, findings = judge(flow, objective, columns, floor)
        valid_from = float(flow.valid_from)
        if "candidate" in columns:
            columns["energy"], guaranteed, valid_from = columns["candidate"], False, float(t[0])
        if "energy" in columns:
            columns["energy_error"] = _energy_error(system, columns)
            if guaranteed:
                columns |= _bound(system, t, columns["energy"])

        wanted, picked = self._wanted[self._wanted <= t[-1]], self._picked(0, len(t))
        columns = {name: values[picked] for name, values in columns.items()}
        state = {
            name: in_user_coordinates(objective, vectors.pop(name), name in system.capabilities.points)
            for name in list(vectors)
        }
        info = self.problem.describe()
        path = Trajectory(
            t=wanted,
            x=state.pop("x", None),
            state=state,
            value=columns.get("value"),
            gap=columns.get("gap"),
            grad_norm=columns.get("grad_norm"),
            energy=columns.get("energy"),
            bound=columns.get("bound"),
            error=columns["error"] + objective.origin_error * (wanted > flow.t0),
            floor=columns.get("floor"),
            energy_error=columns.get("energy_error"),
            guaranteed=guaranteed and has_theorem(flow, columns),
            valid_from=valid_from,
            events=tuple(integration.events),
            flow=flow.describe(),
            problem=info,
            solver=integration.describe(),
            notes=(*info.notes, *integration.notes, *findings),
            candidate=flow.candidate is not None,
        )
        return path, columns


def _position_error(problem: SolverObjective, error: Array) -> Array:
    """The error of each sample, from the solver's own account of it. The first sample is the start, and exact."""
    if problem.origin is None:  # nothing says that an error, once made, dies away
        error = np.maximum.accumulate(error)
    elif len(error) > 3:  # it scales with the state, which may be small at one sample and not at its neighbours
        error[2:-1] = np.maximum(error[2:-1], np.minimum(error[1:-2], error[3:]))
    error[1:] += position_floor(problem)
    return error


def _floor(integration: Integration, columns: Columns) -> Array | None:
    """The uncertainty of each gap. Where the solver weighted its errors, f is less steep in that measure."""
    problem, tolerance = integration.system.problem, integration.tolerance
    if tolerance.is_weighted and integration.choice.backend != "exact" and "gap" in columns:
        assert problem.scales is not None
        L = float(problem.L * squared(problem.scales / tolerance.weights[: problem.x0.size]) / squared(problem.scales))
        slope = np.minimum(columns["grad_norm"], np.sqrt(2 * L * abs(columns["gap"])))  # as f is convex
        problem, columns = replace(problem, L=L), columns | {"grad_norm": slope}
    is_proximal = "x" not in integration.system.flow.variables  # then `report` has made it from the state
    return gap_floor(problem, columns, columns["error"], is_proximal=is_proximal)


def _energy_error(system: System, columns: Columns) -> Array:
    if "floor" not in columns:
        return energy_floor_without_gap(columns["energy"], columns["error"], columns["distance"].max())
    uses_gap = system.flow.candidate is None and system.capabilities.energy_uses_gap()
    return energy_floor(system.problem, columns["energy"], columns["gap"], columns["floor"], uses_gap=uses_gap)


def _bound(system: System, t: Array, energy: Array) -> Columns:
    """The column of the flow's ceiling on the gap, if it has one. It is infinite where it says nothing."""
    valid_from = system.flow.valid_from
    if valid_from > t[-1]:
        return {}
    bound = system.flow.bound(t, energy[t.searchsorted(valid_from)], system.problem)
    return {} if bound is None else {"bound": np.where((t >= valid_from) & ~np.isnan(bound), bound, np.inf)}
