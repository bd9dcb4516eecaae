"""What a sweep's functions return at a fixed point.

A digest sees code and the values that it captures. Probes also see what lies beyond those, such as a file that a
function reads, or a precision that differs in another process.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import discretizations as dz
from discretizations.core.arrays import Array
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.solver_objective import SolverObjective
from discretizations.core.state import StateSpec
from nsa_ode.flows import Flow
from nsa_ode.studies.sweep.job import Job, Swept

# Stores on disk hold probes that were taken at these places, so none of them may change.
_SEED = 0
_NUDGE = 0.01  # away from the start, where terms may vanish
_FAR = 100  # times the point, to reach a constraint
_STEP = 3  # a k at which momentum has begun
_TIME = 0.7  # after the flow's start, which may be singular

# Machines differ by rounding, which an ill-conditioned x⋆ magnifies. Data rounded to float32 differ by 1e-8.
AGREEMENT = 1e-10

Values: TypeAlias = list[Any]  # numbers and arrays, as a user's hooks return them
Probes: TypeAlias = dict[str, list[list[float]] | None]  # as JSON keeps them; None where nothing can be learnt


class Reading(NamedTuple):
    """An array as two sums, with irregular weights."""

    signed: float
    size: float


class Prober:
    """Calls the functions of a flow or a method and of a problem, each at its fixed point."""

    def __init__(self, dynamics: Swept, problem: SolverObjective) -> None:
        self.dynamics, self.problem = dynamics, problem
        self._draws = np.random.default_rng(_SEED)
        self._x = problem.x0 + _NUDGE * (1 + abs(problem.x0)) * self._draws.uniform(size=problem.x0.size)

    def read(self, probe: Callable[["Prober"], Values]) -> list[Reading]:
        """The values of one of the probes below. The weights go on from those of the call before."""
        readings = []
        with np.errstate(all="ignore"), float64_if_loaded():
            for value in probe(self):
                weighted = self._draws.uniform(1, 2, np.shape(value)) * np.asarray(value, dtype=float)
                signed, size = np.nan_to_num([weighted.sum(), abs(weighted).sum()]).tolist()
                readings.append(Reading(signed, size))
        return readings

    def objective(self) -> Values:
        problem, x = self.problem, self._x
        pushed = [problem.penalty_prox(sign * _FAR * x, 1.0) for sign in (1, -1)]
        return [problem.smooth.value(x), problem.grad(x), *pushed]

    def rule(self) -> Values:
        """A method's next state, or a flow's field and the state that it was taken at."""
        if isinstance(self.dynamics, dz.Method):
            return list(self.dynamics.step(_STEP, self._start(), self.problem).values())
        return [self._field(self.dynamics), self._flat_state(self.dynamics)]

    def energy(self) -> Values:
        dynamics, problem = self.dynamics, self.problem
        if isinstance(dynamics, dz.Method):
            energy = dynamics.energy(_STEP, self._start(), problem)
        elif dynamics.candidate is None:
            state = self._spec(dynamics).shaped(self._flat_state(dynamics))
            energy = dynamics.energy(np.float64(dynamics.t0 + _TIME), state, problem)
        else:
            x, v = self._flat_state(dynamics)[: problem.x0.size], self._field(dynamics)[: problem.x0.size]
            energy = dynamics.candidate(np.float64(dynamics.t0 + _TIME), x, v, problem)
        return [] if energy is None else [energy]

    def _start(self) -> Any:
        """A method's first state, as a copy that its step may overwrite."""
        return {name: np.copy(part)[()] for name, part in self.dynamics.initial_state(self.problem).items()}

    def _spec(self, flow: Flow) -> StateSpec:
        return StateSpec(flow.initial_state(self.problem), len(flow.variables))

    def _flat_state(self, flow: Flow) -> Array:
        start: Array = np.asarray(self._spec(flow).flat(flow.initial_state(self.problem)), dtype=float)
        return start + _NUDGE

    def _field(self, flow: Flow) -> Array:
        spec = self._spec(flow)
        slope = flow.vector_field(np.float64(flow.t0 + _TIME), spec.shaped(self._flat_state(flow)), self.problem)
        return np.asarray(np.hstack(spec.parts(slope)), dtype=float)


def probes_of(job: Job) -> Probes:
    """The job's probes, by what each looks at. One that does not repeat, as with noise, tells nothing."""
    subject = job if job.is_pure else _expendable(job)
    if subject is None:
        return {}
    first, second = probed(subject), probed(subject)
    return {name: readings if _agree(readings, second[name]) else None for name, readings in first.items()}


def _expendable(job: Job) -> Job | None:
    """A copy to probe, so that the sweep's own counters do not move. None if a probe would use up random draws."""
    import cloudpickle

    if job.inspection.generators or "random" in job.inspection.names:
        return None
    try:
        with float64_if_loaded():
            copy: Job = cloudpickle.loads(cloudpickle.dumps(job))
    except Exception:  # an object refuses to be pickled in a way of its own
        return job
    return copy


def differences(ours: Probes, theirs: Probes) -> list[str]:
    """The names of the probes that both sides could take, and that disagree."""
    comparable = (name for name, readings in ours.items() if readings is not None and theirs.get(name) is not None)
    return [name for name in comparable if not _agree(ours[name], theirs[name])]


def probed(job: Job) -> Probes:
    """One reading of each probe."""
    found: Probes = {}
    probes = {"the problem": Prober.objective, "the step or the field": Prober.rule, "the energy": Prober.energy}
    dynamics = job.typical() if job.is_pure else job.base  # a member that ends its process must not end this one
    for name, probe in probes.items():
        prober = Prober(dynamics, job.problem.objective())
        try:
            found[name] = [list(reading) for reading in prober.read(probe)]
        except Exception:  # a hook need not be defined at a point that no run visits
            found[name] = None
    return found


def _agree(ours: Sequence[Sequence[float]] | None, theirs: Sequence[Sequence[float]] | None) -> bool:
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    for one, other in zip(ours, theirs, strict=True):
        mine, yours = Reading(*one), Reading(*other)
        if max(abs(mine.signed - yours.signed), abs(mine.size - yours.size)) > AGREEMENT * mine.size:
            return False
    return True
