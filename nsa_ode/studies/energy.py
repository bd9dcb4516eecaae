"""`energy_study`: the energy of a flow or a method, its budget, and a verdict on whether it rises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretizations import Method, Run, iterate
from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError, warn
from discretizations.core.measuring import Columns
from discretizations.core.progress import Progress, part_of
from discretizations.core.results import digits
from discretizations.core.solver_objective import require_problem
from discretizations.iteration import checked_steps
from discretizations.methods.custom import StepEnergy
from nsa_ode.flows.base import Flow
from nsa_ode.io import Result
from nsa_ode.problems import Problem
from nsa_ode.solvers.error_control import RTOL, Settings
from nsa_ode.solvers.solve import checked_times, integrate, objective_for
from nsa_ode.solvers.system import System
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.energy_balance import PART, TERM, Rates, panel_edges, quadratures
from nsa_ode.studies.iterates import loop_for, without_vectors
from nsa_ode.studies.run_energy import as_path, method_candidate, own_energy_bars, with_candidate
from nsa_ode.studies.verdict import Verdict, judge_path, judge_run

_SAMPLES = 601  # if only a horizon is given: enough for a smooth curve in a figure
_CLOSED = 1e3  # times rtol: a balance that the solver's own error explains
_WORTH_A_WARNING = 1e-4  # a mismatch that would show in the four digits of a table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnergyStudy(Result):
    """The energy along `path`, with its `parts`, its derivative `rate`, and the `terms` that sum to that.

    `dissipation` is the integral of −dE/dt from the start. It should equal the fall of the energy; `balance` is
    the largest mismatch, as a share of the largest energy.

    For a method, `run` holds the iterates and `path` lays them on its clock. `rate` is then the change of E in the
    next step over the time that the step lasts, and the budget closes by construction.
    """

    path: Trajectory
    parts: dict[str, Array]
    rate: Array
    terms: dict[str, Array]
    dissipation: Array
    balance: float
    verdict: Verdict
    notes: tuple[str, ...]
    run: Run | None = None

    @property
    def t(self) -> Array:
        return self.path.t

    @property
    def energy(self) -> Array:
        assert self.path.energy is not None  # a study of no energy is refused
        return self.path.energy

    @property
    def bound(self) -> Array | None:
        return self.path.bound

    @property
    def monotone(self) -> bool | None:
        return self.verdict.monotone

    def _axes(self) -> dict[str, np.ndarray]:
        return {"t": self.t}

    def _summary(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        heading, table = self.path._summary() if self.run is None else self.run._summary()
        subject = "The candidate energy" if self.path.candidate else "The energy"
        if self.monotone is None:
            return [*heading, f"{subject} was not judged."], table
        lines = [*heading, f"{subject} {self.verdict}."]
        if self.run is None:
            lines.append(f"The fall of E and the integral of −dE/dt differ by {digits(self.balance)} of E.")
        return lines, table


def energy_study(
    flow: Flow | Method,
    problem: Problem,
    t: Any = None,
    *,
    steps: int | None = None,
    energy: Callable[..., Any] | str | None = None,
    keep: str = "all",
    backend: str = "auto",
    solver: str | None = None,
    rtol: float = RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    progress: Progress | None = None,
) -> EnergyStudy:
    """Follow the energy of a flow or a method, and judge whether it rises.

    Args:
        flow: A flow, or a method.
        problem: What it minimises.
        t: For a flow, the times to sample, or one horizon for 601 samples; the verdict looks between them too.
            For a method, the number of steps.
        steps: The number of steps of a method, by its own name.
        energy: A candidate to judge in place of the own energy. It is a formula, such as "t^2*F + VV/2", or a
            function: `energy(t, x, v, problem)` for a flow, and `energy(k, state, problem, eta)` for a method.
        keep: "all", or "scalars" for no vectors.
        backend: As in `solve`. With "diffrax" a method's loop is compiled, if it can be.
        solver: As in `solve`.
        rtol: As in `solve`.
        atol: As in `solve`.
        max_step: As in `solve`.
        progress: Called now and then with the share of the work that is done.

    Example:
        >>> import discretizations as dz, nsa_ode
        >>> problem = nsa_ode.problems.named("log-cosh")
        >>> nsa_ode.energy_study(nsa_ode.flows.NSA(p=1.5, beta=0), problem, 10).monotone
        False
        >>> nsa_ode.energy_study(dz.NesterovSpokoiny(0.01, p=3), problem, steps=100).monotone
        True
    """
    require_problem(problem)
    settings, keep = Settings(backend, solver, rtol, atol, max_step), "all" if keep == "points" else keep
    if isinstance(flow, Method):
        if (t is None) == (steps is None):
            raise InputError("Give the number of steps of the method once, as in steps=100.")
        return _of_method(flow, problem, checked_steps(t if steps is None else steps), energy, backend, keep, progress)
    if not isinstance(flow, Flow):
        raise InputError(f"Expected a flow or a method, such as flows.SuBoydCandes(), not {flow!r}.")
    if t is None or steps is not None:
        raise InputError("A flow takes no steps. Give its horizon or its times, as in t=10.")
    return _of_flow(flow if energy is None else flow.with_energy(energy), problem, t, settings, keep, progress)


def _of_flow(
    flow: Flow, problem: Problem, t: Any, settings: Settings, keep: str, progress: Progress | None
) -> EnergyStudy:
    system, times = System(flow, objective_for(flow, problem)), checked_times(t, flow)
    if np.ndim(t) == 0:
        times = np.linspace(flow.t0, times[0], _SAMPLES)
    at_start, _ = integrate(flow, problem, flow.t0, Settings(), "scalars")
    if at_start.energy is None:
        raise _no_energy(flow, problem)
    probe = Rates.of(system, problem.objective())
    path, columns = integrate(flow, problem, times, settings, keep, part_of(progress, 0, 2), probe)

    edges = panel_edges(system, path)
    for quadrature in quadratures(system, edges):
        fine, sampled = integrate(flow, problem, quadrature.nodes, settings, "scalars", part_of(progress, 1, 2), probe)
        budget = quadrature.budget(sampled["energy"], sampled["rate"])
        if budget.balance < _CLOSED * settings.rtol:
            break
    notes = _undefined(fine) if path.candidate else []
    if not notes and budget.balance > max(_WORTH_A_WARNING, _CLOSED * settings.rtol):
        causes = "the energy jumps or is rough, or the horizon is too long to resolve"
        notes.append(warn(f"The energy budget closes only to {budget.balance:.0e}: {causes}."))
    return EnergyStudy(
        path=path,
        parts=_beginning_with(PART, columns),
        rate=columns["rate"],
        terms=_beginning_with(TERM, columns),
        dissipation=budget.dissipation[edges.searchsorted(times)],
        balance=budget.balance,
        verdict=judge_path(fine, flow, problem, settings),
        notes=(*path.notes, *notes),
    )


def _of_method(
    method: Method,
    problem: Problem,
    steps: int,
    energy: Callable[..., Any] | str | None,
    backend: str,
    keep: str,
    progress: Progress | None,
) -> EnergyStudy:
    candidate = None if energy is None else method_candidate(energy, method)
    if candidate is None and (problem.objective().x_star is None or type(method).energy is Method.energy):
        raise _no_energy(method, problem)
    # A candidate is evaluated afterwards, so it needs the states.
    held = "all" if candidate is not None and keep == "scalars" else keep
    run = iterate(method, problem, steps, backend=loop_for(backend, method, problem), keep=held, progress=progress)
    return study_of_run(method, problem, steps, run, candidate, keep)


def study_of_run(
    method: Method, problem: Problem, steps: int, run: Run, candidate: StepEnergy | None, keep: str = "all"
) -> EnergyStudy:
    """The study of a run that was planned for so many steps. With a candidate, the run must hold its vectors."""
    if candidate is None:
        bars = own_energy_bars(method.planned(steps), problem, run)
    else:
        run, bars = with_candidate(method, problem.objective(), run, candidate)
    if run.energy is None:
        raise _no_energy(method, problem)
    kept = without_vectors(run) if keep == "scalars" else run
    path = as_path(kept, bars, candidate=candidate is not None)
    with np.errstate(invalid="ignore"):
        rate = np.append(np.diff(run.energy) / np.diff(run.t), np.nan)
        dissipation = run.energy[np.isfinite(run.energy).argmax()] - run.energy
    return EnergyStudy(
        path=path,
        parts={},
        rate=rate,
        terms={},
        dissipation=dissipation,
        balance=0.0,
        verdict=judge_run(run, bars),
        notes=(*run.notes, *(_undefined(path) if path.candidate else [])),
        run=kept,
    )


def _no_energy(subject: Dynamics, problem: Problem) -> InputError:
    remedy = "Give a candidate (energy=, --energy)."
    finding = f"{subject.describe().name} has no energy on {problem.name}"
    if problem.objective().x_star is None:
        return InputError(f"{finding}, for there is no known minimiser. Add an l2 term, or {remedy.lower()}")
    return InputError(f"{finding}. {remedy}")


def _undefined(path: Trajectory) -> list[str]:
    """A warning if a candidate is NaN anywhere but at the start, where a pole is common."""
    assert path.energy is not None
    times = path.t[np.isnan(path.energy) & (path.t > path.t[0])]
    if not times.size:
        return []
    return [warn(f"The candidate energy is NaN, first at t = {times[0]:.4g}. Only the rest was judged.")]


def _beginning_with(prefix: str, columns: Columns) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in columns.items() if name.startswith(prefix)}
