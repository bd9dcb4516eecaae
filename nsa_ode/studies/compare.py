"""`compare`: a method's iterates beside flows, each on the clock that matches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import discretizations as dz
from discretizations.core.arrays import Array, Indices
from discretizations.core.errors import RunError
from discretizations.core.layout import rows
from discretizations.core.parameters import require_room, whole_number
from discretizations.core.progress import Progress, part_of
from discretizations.core.results import ProblemInfo, digits
from discretizations.core.solver_objective import require_problem
from discretizations.iteration import require_method
from discretizations.oracles import Oracle
from nsa_ode.io import Record, Result
from nsa_ode.problems import Problem
from nsa_ode.solvers.error_control import RTOL, Settings
from nsa_ode.solvers.solve import integrate
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.feasibility import require_sequences, require_solvable
from nsa_ode.studies.gauge import DistanceObserver
from nsa_ode.studies.iterates import Iterates, recorded_for, steps_for, without_vectors
from nsa_ode.studies.pairing.choice import Choice, Paired, choose
from nsa_ode.studies.pairing.notes import pairing_notes
from nsa_ode.studies.projection import Frame, Plane, best_plane, intermediate_steps, principal_frame
from nsa_ode.studies.recorded import check_recorded_iterates
from nsa_ode.studies.run_energy import own_energy_bars
from nsa_ode.studies.verdict import Verdict, judge_path, judge_run


@dataclass(frozen=True, kw_only=True)
class Match(Record):
    """How a flow was laid beside the method: which sequence against which variable, and on what clock.

    They are compared from the step `first`. The flow starts at the time `t0`.
    """

    sequence: str
    variable: str
    clock: str
    order: float | None
    first: int = 0
    t0: float = 0.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """A `run` and, under each label, a flow's path at the times of its iterates.

    `error[label]` is |x_k − X(t_k)| for every k that was kept. It is NaN before the step `matches[label].first`, at
    which a flow may start from the iterates. `verdicts[label]` judges the flow's energy, and `method_verdict` the
    method's.
    """

    run: dz.Run
    paths: dict[str, Trajectory]
    error: dict[str, Array]
    verdicts: dict[str, Verdict]
    matches: dict[str, Match]
    plane: Plane | None
    notes: tuple[str, ...]
    method_verdict: Verdict | None = None

    @property
    def k(self) -> Indices:
        return self.run.k

    @property
    def times(self) -> dict[str, Array]:
        return {label: path.t for label, path in self.paths.items()}

    @property
    def problem(self) -> ProblemInfo:
        return self.run.problem

    @property
    def departure(self) -> int | None:
        """The first k at which NSA took its plain-gradient branch, and so left the smooth ODEs."""
        return self.run.departure

    def _axes(self) -> dict[str, np.ndarray]:
        return {"k": self.k}

    def _summary(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        run = self.run
        table = [
            ["flow", "max |x_k − X(t_k)|", "at the end", "final gap", "energy"],
            ["(iterates)", "", "", run._gap_text(-1), str(self.method_verdict or "")],
        ]
        for label, path in self.paths.items():
            error = self.error[label]
            worst = np.nan_to_num(error).argmax()
            distances = digits(error[worst], path.error[worst]), digits(error[-1], path.error[-1])
            table.append([label, *distances, path._gap_text(-1), str(self.verdicts[label])])
        return [str(self.problem), f"{run.method}: {run.k[-1]:,} steps, to t = {run.t[-1]:.4g}"], table


def compare(
    method: dz.Method,
    problem: Problem,
    steps: int | None = None,
    flows: Any = None,
    *,
    t_end: float | None = None,
    iterates: Any = None,
    sequence: str | None = None,
    oracle: Oracle | None = None,
    every: int = 1,
    keep: str = "all",
    backend: str = "auto",
    solver: str | None = None,
    rtol: float = RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run a method, solve flows at the times of its iterates, and measure how far apart they are.

    Args:
        method: One of the catalogue, or your own.
        problem: What both minimise.
        steps: How many steps to take.
        flows: One flow, a sequence or a {label: flow} mapping; by default those that the method is paired with.
            A name gets the parameters and the clock that match the method, and "derived" or "derived-3" is the
            method's own ODE to that order. An instance keeps its parameters, and the method's plain clock unless
            it states a `Matching`. A function of the method may give the instance.
        t_end: The horizon on the method's plain clock, in place of `steps`.
        iterates: Iterates that were recorded elsewhere, in place of a run: an array, a list or a file, x0 first.
        sequence: Which of the method's sequences to compare, or which of them the recorded iterates are.
        oracle: Replaces the method's gradient, as in `dz.iterate`.
        every: Keep each n-th iterate, and the last.
        keep: "all", "scalars" for no vectors, or "points" for no gaps or energies.
        backend: As in `solve`. With "diffrax" the method's loop is compiled too, if it can be.
        solver: As in `solve`.
        rtol: As in `solve`.
        atol: As in `solve`.
        max_step: As in `solve`.
        progress: Called now and then with the share of the work that is done.

    Example:
        >>> import discretizations as dz, nsa_ode
        >>> result = nsa_ode.compare(dz.ProximalNSA(0.01), nsa_ode.problems.named("softmax"), 100)
        >>> [f"{result.error[label].max():.3f}" for label in ("nsa", "nsa-modified")]
        ['0.182', '0.015']
    """
    require_method(method)
    require_problem(problem)
    settings, objective = Settings(backend, solver, rtol, atol, max_step), problem.objective()
    points = None if iterates is None else recorded_for(method, problem, iterates, steps, t_end)
    steps = steps_for(method, steps, t_end) if points is None else len(points) - 1
    require_room(keep, steps // whole_number("every", every, least=1) + 1, problem.n)
    method = method.planned(steps)
    choice = choose(method, objective, steps, flows, sequence=sequence)
    require_solvable(choice, method, problem, steps, settings)
    if points is None:
        require_sequences(choice, method, problem, sequence)
        begun = part_of(progress, 0, len(choice.paired) + 1)
        side = Iterates.made(
            method, problem, steps, oracle=oracle, backend=backend, every=every, keep=keep, progress=begun
        )
    else:
        side, sequence = Iterates.recorded(method, problem, points, every=every, keep=keep), sequence or "x"
        choice.notes.extend(check_recorded_iterates(side.method, objective, points, sequence))
    return comparison(side, choice, settings, sequence=sequence, keep=keep, progress=progress)


class _Beside(NamedTuple):
    """One flow's share of a comparison. `curve` is its variable in the plane, at the iterates and between them."""

    path: Trajectory
    error: Array
    verdict: Verdict
    match: Match
    curve: Array | None


def comparison(
    side: Iterates, choice: Choice, settings: Settings, *, sequence: str | None, keep: str, progress: Progress | None
) -> Comparison:
    """Solve each flow beside a run that has been made. The run was the first stage of the `progress`."""
    run, objective = side.run, side.problem.objective()
    beside, notes = {}, [*run.notes, *choice.notes]
    # With the frame known first, each flow's extra points can be cut down to two numbers as soon as it is solved.
    points = np.asarray(side.rows(sequence or "x")) if keep == "all" else None
    frame = None
    if points is not None and points.shape[1] == side.problem.n > 1:
        frame = principal_frame([points], objective.x_star)
    for stage, (label, paired) in enumerate(choice.paired.items(), 1):
        try:
            share = part_of(progress, stage, len(choice.paired) + 1)
            beside[label] = _beside(side, paired, sequence, settings, keep, frame, share)
        except RunError as failure:
            if label not in choice.optional:
                raise
            notes.append(f"The flow {label} is left out, since it could not be solved: {failure}")
    plane = None
    if points is not None and frame is not None:
        curves = {label: one.curve for label, one in beside.items() if one.curve is not None}
        plane = best_plane(objective, frame, points, curves)
    notes += pairing_notes(side.method, run, {label: choice.paired[label] for label in beside}, objective.L)
    notes += [note for one in beside.values() for note in one.path.notes]
    return Comparison(
        run=without_vectors(run) if keep == "scalars" else run,
        paths={label: one.path for label, one in beside.items()},
        error={label: one.error for label, one in beside.items()},
        verdicts={label: one.verdict for label, one in beside.items()},
        matches={label: one.match for label, one in beside.items()},
        plane=plane,
        notes=tuple(dict.fromkeys(notes)),
        method_verdict=judge_run(run, own_energy_bars(side.method, side.problem, run)),
    )


def _beside(
    side: Iterates,
    paired: Paired,
    sequence: str | None,
    settings: Settings,
    keep: str,
    frame: Frame | None,
    progress: Progress | None,
) -> _Beside:
    flow, pairing, k = paired.flow, paired.pairing.for_sequence(sequence), side.run.k
    times = np.maximum(pairing.clock.times(side.method, k), flow.t0)  # earlier iterates meet the flow's start
    extra = np.interp(intermediate_steps(len(k) if keep == "all" else 0), np.arange(len(k)), times)
    gauge = DistanceObserver(pairing.variable, side.rows(pairing.sequence), times, extra)
    path, _ = integrate(flow, side.problem, times, settings, keep, progress, gauge, extra)
    curve, drawn = None, gauge.points
    if frame is not None and drawn.shape[1] == side.problem.n:
        at_iterates = rows(path.x if pairing.variable == "x" else path.state[pairing.variable])
        curve = np.vstack([frame.project(at_iterates), frame.project(drawn)])
    return _Beside(
        path=path,
        error=np.where(k < pairing.first, np.nan, gauge.distances),
        verdict=judge_path(path, flow, side.problem, settings),
        match=Match(
            sequence=pairing.sequence,
            variable=pairing.variable,
            clock=pairing.clock.formula,
            order=pairing.order,
            first=pairing.first,
            t0=float(flow.t0),
        ),
        curve=curve,
    )
