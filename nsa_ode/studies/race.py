"""`race`: flows and methods side by side, each with the rate of convergence that `decay_rate` fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import discretizations as dz
from discretizations.core.arrays import Array, Indices, norm
from discretizations.core.errors import InputError
from discretizations.core.layout import rows
from discretizations.core.measuring import batch_size
from discretizations.core.parameters import require_room, whole_number
from discretizations.core.progress import Progress, part_of
from discretizations.core.results import ProblemInfo
from discretizations.core.solver_objective import PreparedProblem, SolverObjective, prepare
from discretizations.iteration import MethodSimulation, checked_steps, kept_steps
from discretizations.oracles import Oracle
from nsa_ode.flows.base import Flow
from nsa_ode.io import Record, Result
from nsa_ode.problems import Problem
from nsa_ode.solvers.error_control import Settings
from nsa_ode.solvers.flow_simulation import FlowSimulation
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.pairing.names import labelled
from nsa_ode.studies.pairing.parameters import longest_step

_MIN_SAMPLES = 10  # above the floor, for a rate to be fitted at all
_MIN_FITTED = 6  # within the fitted decade, so that each half of it has three
_FITTED = 200  # points at most, evenly spread in the logarithm of the clock
_END_MARGIN = 1.2  # the fit stops short by this factor: the envelope dips at the end, where no later peak holds it up
_GEOMETRIC_FALL = 2.0  # in the logarithm; over a smaller fall an exponential cannot be told from a power
_GEOMETRIC_GAIN = 2.0  # how many times better the exponential must fit
_MIN_UNCERTAINTY = 0.01  # the last digit that is shown of an exponent


@dataclass(frozen=True, kw_only=True)
class Rate(Record):
    """An envelope that decays as clock^−exponent, fitted over the last decade of samples above the floor.

    `geometric` says that an exponential fits far better, so that the exponent is only local.
    """

    exponent: float | None = None
    uncertainty: float | None = None
    geometric: bool = False

    def __str__(self) -> str:
        if self.exponent is None:
            return "-"
        if self.geometric:
            return "geometric"
        return f"{self.exponent:.2f} ± {max(self.uncertainty or 0, _MIN_UNCERTAINTY):.2f}"


def decay_rate(result: dz.Run | Trajectory, quantity: str = "gap") -> Rate:
    """The power at which the envelope of a quantity decays.

    Args:
        result: A run, whose rate is in k, or a trajectory, whose rate is in t.
        quantity: "gap" or "grad_norm".

    Example:
        >>> import numpy as np, nsa_ode
        >>> parabola = nsa_ode.problems.quadratic([[1.0]])
        >>> path = nsa_ode.solve(nsa_ode.flows.SuBoydCandes(), parabola, np.linspace(0, 1000, 20_001))
        >>> round(nsa_ode.decay_rate(path).exponent, 1)
        3.0
    """
    if quantity not in ("gap", "grad_norm") or not isinstance(result, dz.Run | Trajectory):
        raise InputError("decay_rate takes a run or a trajectory, and the quantity 'gap' or 'grad_norm'.")
    values = result.gap if quantity == "gap" else result.grad_norm
    if values is None:
        return Rate()
    clock = result.k.astype(float) if isinstance(result, dz.Run) else result.t
    usable = (clock > 0) & (values > 0) & np.isfinite(values)
    if result.resolved is not None:
        usable &= result.resolved
    clock, envelope = clock[usable], np.maximum.accumulate(values[usable][::-1])[::-1]
    if len(clock) < _MIN_SAMPLES:
        return Rate()
    end = clock[-1] / _END_MARGIN
    at = np.unique(clock.searchsorted(np.geomspace(end / 10, end, _FITTED)))
    return _fitted(clock[at], np.log(envelope[at])) if len(at) >= _MIN_FITTED else Rate()


def _fitted(clock: Array, logs: Array) -> Rate:
    """The uncertainty is half the difference between the exponents of the two halves."""
    x, half = np.log(clock), len(clock) // 2

    def exponent(part: slice) -> float:
        return -float(np.polyfit(x[part], logs[part], 1)[0])

    def residual(abscissa: Array) -> float:
        return float(np.std(logs - np.polyval(np.polyfit(abscissa, logs, 1), abscissa)))

    return Rate(
        exponent=exponent(slice(None)),
        uncertainty=abs(exponent(slice(half)) - exponent(slice(half, None))) / 2,
        geometric=bool(logs[0] - logs[-1] > _GEOMETRIC_FALL and _GEOMETRIC_GAIN * residual(clock) < residual(x)),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Race(Result):
    """Runs and trajectories on one count k, with the quantities of the NSA theorems under each label.

    `scaled_gap` is k²(f − f⋆). With g the gradient at y_k (at x if there is no y), `scaled_gradient` is
    k³·min|g|² so far, and `gradient_sum` is Σ k²|g|². Under the floor they are NaN. `calls` and `seconds`
    spread each entry's total evenly over its steps.
    """

    k: Indices
    entries: dict[str, dz.Run | Trajectory]
    rates: dict[str, Rate]
    gradient_rates: dict[str, Rate]
    scaled_gap: dict[str, Array]
    scaled_gradient: dict[str, Array]
    gradient_sum: dict[str, Array]
    calls: dict[str, Array]
    seconds: dict[str, Array]
    problem: ProblemInfo
    notes: tuple[str, ...]

    def _axes(self) -> dict[str, np.ndarray]:
        return {"k": self.k}

    def _summary(self) -> tuple[Sequence[str], Sequence[Sequence[str]]]:
        gap, field = self.problem.gap_name, "|T|" if self.problem.is_operator else "|∇f|"
        table = [["entry", f"final {gap}", f"{gap} exponent", f"{field} exponent", "calls"]]
        for label, entry in self.entries.items():
            rates = str(self.rates[label]), str(self.gradient_rates[label])
            table.append([label, entry._gap_text(-1), *rates, f"{self.calls[label][-1]:,.0f}"])
        return [str(self.problem), f"{self.k[-1]:,} steps"], table


class _Outcome(NamedTuple):
    """What one entry did. `grad_norm` is taken at y_k if there is a y, as in the NSA theorems, and else at x_k."""

    result: dz.Run | Trajectory
    grad_norm: Array
    calls: int
    seconds: float

    def above_floor(self, values: Array) -> Array:
        resolved = self.result.resolved
        return values if resolved is None else np.where(resolved, values, np.nan)


def race(
    entries: Any,
    problem: Problem,
    steps: int,
    *,
    oracle: Oracle | None = None,
    every: int = 1,
    max_step: float | None = None,
    progress: Progress | None = None,
) -> Race:
    """Run methods and flows for the same number of steps, and measure their rates.

    For a flow, one step lasts √η, or η if it is of first order, with the η of the first method, or else 1/L.

    Args:
        entries: Methods and flows, as a sequence or a {label: entry} mapping. Those of one name are labelled by the
            parameters in which they differ.
        problem: What they minimise.
        steps: How many steps each takes.
        oracle: Replaces the methods' gradient, as in `dz.iterate`.
        every: Keep each n-th step, and the last. The least gradient and the sum are then taken from those alone.
        max_step: The longest step of a flow's solver, as in `solve`.
        progress: Called now and then with the fraction of the work that is done.

    Example:
        >>> import discretizations as dz, nsa_ode
        >>> result = nsa_ode.race([dz.Nesterov(0.1, r=3), dz.Nesterov(0.1, r=4)], nsa_ode.problems.named("softmax"), 50)
        >>> list(result.entries)
        ['nesterov(r=3)', 'nesterov(r=4)']
    """
    prepared = prepare(problem)
    steps, every, objective = checked_steps(steps), whole_number("every", every, least=1), prepared.objective()
    named = labelled(entries, (dz.Method, Flow), "method or flow")
    methods = [entry for entry in named.values() if isinstance(entry, dz.Method)]
    require_room("all" if methods else "scalars", steps // every + 1, problem.n)
    k, eta = kept_steps(steps, every), race_step(methods, prepared)

    def simulation_of(entry: dz.Method | Flow) -> MethodSimulation | FlowSimulation:
        if isinstance(entry, dz.Method):
            return MethodSimulation(entry, prepared, steps, oracle=oracle, backend="numpy", every=every)
        times = entry.t0 + k * eta**entry.clock_power
        return FlowSimulation(entry, prepared, times, Settings(max_step=max_step), "scalars")

    simulations = {label: simulation_of(entry) for label, entry in named.items()}  # refusals come before any work
    (objective.value if objective.symmetric else objective.grad)(
        objective.x0
    )  # a JAX function compiles now, and not on the first entry's time
    outcomes = {}
    for i, (label, simulation) in enumerate(simulations.items()):
        result = simulation.run(part_of(progress, i, len(named)))
        outcomes[label] = _of_run(result, objective) if isinstance(result, dz.Run) else _of_path(result)
    return _race(k, outcomes, prepared.describe())


def race_step(methods: Sequence[dz.Method], problem: Problem | PreparedProblem) -> float:
    """The η that sets the clock of the flows in a race."""
    return longest_step(methods[0]) if methods else 1 / problem.objective().L


def _of_path(path: Trajectory) -> _Outcome:
    assert path.grad_norm is not None
    return _Outcome(path, path.grad_norm, path.solver.evaluations, path.solver.seconds)


def _of_run(run: dz.Run, problem: SolverObjective) -> _Outcome:
    assert run.grad_norm is not None
    grad_norm, size = run.grad_norm, batch_size(problem)
    if "y" in run.state and problem.penalty is None:
        y = rows(run.state["y"])
        if y.shape[1:] == problem.x0.shape:  # a multiplier may be called y too
            grad_norm = np.concatenate([norm(problem.grad(y[i : i + size].T)) for i in range(0, len(y), size)])
    return _Outcome(replace(run, x=None, state={}), grad_norm, sum(run.calls.values()), run.seconds)


def _race(k: Indices, outcomes: dict[str, _Outcome], problem: ProblemInfo) -> Race:
    count, strides, steps = k.astype(float), np.diff(k, prepend=0), max(k[-1], 1)
    scaled_gap, scaled_gradient, gradient_sum = {}, {}, {}
    for label, outcome in outcomes.items():
        if outcome.result.gap is not None:
            scaled_gap[label] = outcome.above_floor(count**2 * outcome.result.gap)
        scaled_gradient[label] = outcome.above_floor(count**3 * np.minimum.accumulate(outcome.grad_norm) ** 2)
        gradient_sum[label] = outcome.above_floor(np.cumsum(strides * (count * outcome.grad_norm) ** 2))
    return Race(
        k=k,
        entries={label: outcome.result for label, outcome in outcomes.items()},
        rates={label: decay_rate(outcome.result) for label, outcome in outcomes.items()},
        gradient_rates={label: decay_rate(outcome.result, "grad_norm") for label, outcome in outcomes.items()},
        scaled_gap=scaled_gap,
        scaled_gradient=scaled_gradient,
        gradient_sum=gradient_sum,
        calls={label: outcome.calls * count / steps for label, outcome in outcomes.items()},
        seconds={label: outcome.seconds * count / steps for label, outcome in outcomes.items()},
        problem=problem,
        notes=tuple(dict.fromkeys(note for outcome in outcomes.values() for note in outcome.result.notes)),
    )
