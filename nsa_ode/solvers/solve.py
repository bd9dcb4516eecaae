"""`solve`: a flow on a problem, at the times asked for."""

import operator
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from discretizations.core.arrays import Array, norm
from discretizations.core.dynamics import misfit, require_fit
from discretizations.core.errors import InputError, RunError
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.layout import finite_array, rows
from discretizations.core.measuring import Columns
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, SCALARS_PER_SAMPLE, require_at_most, require_room
from discretizations.core.penalty_use import PenaltyObserver
from discretizations.core.progress import Progress
from discretizations.core.solver_objective import SolverObjective, objective_to_run, require_problem
from nsa_ode import flows
from nsa_ode.flows.base import Flow
from nsa_ode.problems import Problem
from nsa_ode.problems.losses.on_data import CentredLoss
from nsa_ode.solvers import collocation
from nsa_ode.solvers.backends import choose_backend
from nsa_ode.solvers.discontinuities import find_tstops
from nsa_ode.solvers.driver import Integration
from nsa_ode.solvers.error_control import RTOL, Settings
from nsa_ode.solvers.sampling import Probe, Recorder
from nsa_ode.solvers.system import System
from nsa_ode.solvers.trajectory import Trajectory

_TIME_SLACK = 1e-14  # the share by which rounding may put a time outside the flow's own span
_MOST_TIMES = MAX_ARRAY_ENTRIES // SCALARS_PER_SAMPLE
_SAFETY = 3  # an error bar is this many times the difference between two solves
_NEIGHBOURS = 2  # a difference may vanish by chance, so that of so many samples to either side counts too
_MOST_CAUTION = 1000  # the factor by which a measured bar may undercut the inferred one


def solve(
    flow: Flow,
    problem: Problem,
    t: ArrayLike,
    *,
    backend: str = "auto",
    solver: str | None = None,
    rtol: float = RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    keep: str = "all",
    estimate_error: bool = False,
    progress: Progress | None = None,
) -> Trajectory:
    """Integrate a flow from its own start, and sample it.

    Args:
        flow: One of `nsa_ode.flows`, or your own.
        problem: What to minimise, and from where.
        t: A time, or times in increasing order.
        backend: "collocation", "scipy", "diffrax" (compiled), "exact" (for quadratics), or "auto" for the fastest.
        solver: The name of one of a backend's solvers, such as "Radau".
        rtol: A step's error is held under rtol·|state| + atol, with the state measured from x⋆ where possible.
        atol: By default 1e-22 of the starting distance. It is raised to the gradient's noise.
        max_step: The longest step. No term in t that the samples show is stepped over; this is for a briefer one.
        keep: "all", "scalars" for no vectors, or "points" for no gaps or energies.
        estimate_error: Measure `error` by a second solve, on another backend. Otherwise it is inferred from rtol.
        progress: Called now and then with the share of the work that is done.

    Raises:
        RunError: If the last time cannot be reached. Its `partial` holds the path so far.

    Example:
        >>> from nsa_ode import flows, problems, solve
        >>> path = solve(flows.SuBoydCandes(), problems.quadratic([[1.0]]), [1, 10])
        >>> path.x[:, 0].round(10).tolist()
        [0.8801011715, 0.0086945492]
    """
    settings = Settings(backend, solver, rtol, atol, max_step)
    if not estimate_error:
        return integrate(flow, problem, t, settings, keep, progress)[0]
    with_vectors = "all" if keep == "scalars" else keep
    path = integrate(flow, problem, t, settings, with_vectors, progress)[0]
    path = with_measured_error(path, second_opinion(path, flow, problem, settings, with_vectors))
    if keep != "scalars":
        return path
    return replace(path, x=None, state={})


def second_opinion(path: Trajectory, flow: Flow, problem: Problem, settings: Settings, keep: str) -> Trajectory:
    """The same path at another tolerance and by another backend, which does not miss the same features.

    The same backend serves if no other can finish the job, and for a closed form, which takes no steps.
    """
    settings, backend = settings.at_another_tolerance(), path.solver.backend
    if backend != "exact":
        other = "scipy"
        if backend == "scipy" and problem.n * len(flow.variables) <= collocation.MAX_STATE:
            other = "collocation"
        with suppress(InputError, RunError):
            return integrate(flow, problem, path.t, replace(settings, backend=other, solver=None), keep)[0]
    return integrate(flow, problem, path.t, settings, keep)[0]


def with_measured_error(path: Trajectory, other: Trajectory) -> Trajectory:
    """The path, with its uncertainties raised to what its distance from a second solve shows."""
    with np.errstate(invalid="ignore"):
        if path.floor is not None and path.gap is not None and other.gap is not None:
            path = replace(path, floor=_widened(path.floor, abs(path.gap - other.gap)))
        if path.energy_error is not None and path.energy is not None and other.energy is not None:
            path = replace(path, energy_error=_widened(path.energy_error, abs(path.energy - other.energy)))
    if path.x is not None and other.x is not None:
        least = path.error if path.solver.backend == "exact" else path.error / _MOST_CAUTION
        path = replace(path, error=_widened(least, norm((rows(path.x) - rows(other.x)).T)))
    return path


def _widened(bars: Array, difference: Array) -> Array:
    padded = np.pad(np.nan_to_num(difference, posinf=0.0), _NEIGHBOURS, mode="edge")
    nearby: Array = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1).max(axis=1)
    return np.maximum(bars, _SAFETY * nearby)


def _require_flow_and_problem(flow: object, problem: object) -> None:
    if not isinstance(flow, Flow):
        raise InputError(f"Expected a flow, such as flows.SuBoydCandes(), not {flow!r}.")
    require_problem(problem)


def objective_for(flow: Flow, problem: Problem) -> SolverObjective:
    """The problem as this flow will see it. A misfit is refused."""
    _require_flow_and_problem(flow, problem)
    objective = objective_to_run(flow, problem)
    require_fit(flow, objective, flows.CATALOGUE)
    return objective


def checked_times(t: ArrayLike, flow: Flow) -> Array:
    # A lazy sequence, such as a range, is counted before it is read.
    require_at_most("The number of times", operator.length_hint(t), _MOST_TIMES, "Give fewer.")
    times = np.array(finite_array(t, "t"), ndmin=1)
    if times.ndim != 1 or not times.size:
        raise InputError(f"t must be a time or a vector of times, but its shape is {times.shape}.")
    if times.min() < flow.t0 * (1 - _TIME_SLACK):
        kind = "negative" if times.min() < 0 else "too early"
        raise InputError(
            f"The time {times.min():g} is {kind}: {flow.describe().name} starts at t = {flow.t0:g}. Give later times."
        )
    if np.any(np.diff(times) < 0):
        raise InputError("The times t must be in increasing order. Sort them.")
    if times[-1] > flow.t_end * (1 + _TIME_SLACK):
        raise InputError(
            f"{flow.describe().name} ends at t = {flow.t_end:g}, before {times[-1]:g}. Give earlier times."
        )
    return times.clip(flow.t0, flow.t_end)


def system_for(flow: Flow, objective: SolverObjective, times: Array, settings: Settings) -> System:
    """The system, with the limits on its steps for these `times`, which increase from the flow's start."""
    system = System(flow, objective)
    if system.capabilities.may_ignore_penalty:
        system.observer = PenaltyObserver(objective)
    system.stops = find_tstops(times, system.capabilities, flow.t_end)
    system.max_step = settings.max_step or np.inf
    return system


def integrate(
    flow: Flow,
    problem: Problem,
    t: ArrayLike,
    settings: Settings,
    keep: str = "all",
    progress: Progress | None = None,
    probe: Probe | None = None,
    also: ArrayLike = (),
) -> tuple[Trajectory, Columns]:
    """`solve`, with the columns of a `probe` that looks at each block of states, and at the times `also`."""
    _require_flow_and_problem(flow, problem)
    wanted = checked_times(t, flow)
    require_room(keep, len(wanted), problem.n)
    settings.require_reach(float(wanted[-1] - flow.t0))
    times = np.union1d(wanted, np.append(also, [flow.t0, flow.valid_from]).clip(None, wanted[-1]))
    flow = flow._checked_over(times)
    recorder, objective = Recorder(problem, times, wanted, keep, probe), objective_for(flow, problem)
    setting = objective.smooth.working() if isinstance(objective.smooth, CentredLoss) else nullcontext()
    with np.errstate(all="ignore"), float64_if_loaded(), setting:
        system, span = system_for(flow, objective, times, settings), times[-1] - times[0]
        choice = choose_backend(flow, problem, objective, span, settings.backend, settings.solver, system=system)
        if np.isfinite(flow.t_end):  # its energy may need its last state
            *_, last = Integration(system, np.array([flow.t0, flow.t_end]), settings, choice)
            system = system.with_flow(flow.ending_at(system.shaped(last.states[-1])))
        integration = Integration(system, times, settings, choice, progress)
        for block in integration:
            recorder.add(block)
        path, columns = recorder.finish(integration)
    if integration.steps and system.observer is not None and not system.observer.saw_penalty:
        raise misfit(flow, objective, flows.CATALOGUE)
    if integration.failure:
        raise RunError(
            f"{path.flow.name} {integration.failure}. Check that f is smooth and bounded below, or shorten the "
            "horizon. The error's `partial` holds the path so far.",
            path,
        )
    return path, columns
