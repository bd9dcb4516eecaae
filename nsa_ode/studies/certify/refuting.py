"""The search for a function on which an energy rises from the true start. A quick run screens; a study judges."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import AccuracyWarning, RunError
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.objective import Objective
from discretizations.methods.base import Method
from nsa_ode.flows.base import Flow
from nsa_ode.problems import Problem
from nsa_ode.studies.certify import trials
from nsa_ode.studies.certify.asking import Energy
from nsa_ode.studies.energy import EnergyStudy, energy_study, study_of_run
from nsa_ode.symbolic.lyapunov.decision import Decision
from nsa_ode.symbolic.lyapunov.statements import Question, copied

_HORIZON = 10.0  # some oscillations, at a curvature of 1
_LONG_HORIZON = 100.0  # at least, for a second pass
_PAST_THE_WITNESS = 3.0  # times the time at which some state is known to make the energy rise
_PAST_THE_PEAK = 1.5  # the figure goes on this much longer than the rise
_SAMPLES = 300  # of a flow's energy, or steps of a method
_SHOWN = 121  # times in the study of a flow: enough for a smooth figure of one rise, and each costs 40 energies
_AFTER_THE_START = 1e-6  # where a screening run begins, since a field may be singular at t₀
_RTOL, _ATOL = 1e-7, 1e-10
_FLOW_RISE = 1e-5  # of the largest energy; a hundred times the tolerance of the screening run
_METHOD_RISE = 1e-9  # iterates have no error but rounding


@dataclass(frozen=True)
class Refutation:
    problem: Problem
    formula: str
    study: EnergyStudy


class _OutOfTime(Exception):
    """Ends a run of SciPy's solver from within."""


class Search:
    """`tried` counts the functions so far, and `is_cut_short` says whether the time ran out before the last.

    A run that raises an error refutes nothing, and the search goes on. `failure` describes the first such error.
    """

    def __init__(self, question: Question, candidate: Energy | None, decision: Decision, seconds: float) -> None:
        self._question, self._candidate, self._decision = question, candidate, decision
        self._mu, self._L = float(question.functions.mu), float(question.functions.L)
        self._deadline = time.monotonic() + seconds
        self.tried, self.is_cut_short = 0, False
        self.failure: str | None = None

    def run(self) -> Refutation | None:
        dynamics = self._question.dynamics
        assert isinstance(dynamics, (Flow, Method))
        suspects = self._flow_suspects(dynamics) if isinstance(dynamics, Flow) else self._method_suspects(dynamics)
        # A trial may well overflow or stall. What bears on the one that is kept stays in the notes of its study.
        quiet = warnings.catch_warnings(action="ignore", category=AccuracyWarning)
        with float64_if_loaded(), np.errstate(all="ignore"), quiet:
            try:
                confirmed = (self._confirmed(dynamics, trial, horizon) for trial, horizon in suspects)
                return next((refutation for refutation in confirmed if refutation is not None), None)
            except _OutOfTime:
                self.is_cut_short = True
                return None

    def _confirmed(self, dynamics: Flow | Method, trial: trials.Trial, horizon: float) -> Refutation | None:
        with self._surviving_errors():
            problem = trial.problem(self._L)
            study = self._study(dynamics, problem, horizon)
            if study.monotone is False:
                return Refutation(problem, trial.formula, study)
        return None

    def _study(self, dynamics: Flow | Method, problem: Problem, horizon: float) -> EnergyStudy:
        times = np.linspace(dynamics.t0, horizon, _SHOWN) if isinstance(dynamics, Flow) else horizon
        try:
            return energy_study(dynamics, problem, times, energy=self._candidate, backend="scipy")
        except RunError as error:
            if isinstance(dynamics, Flow) or error.partial is None:
                raise
            # The step is so long that the method diverges. Its iterates so far are exact, and can be judged.
            return study_of_run(dynamics, problem, int(horizon), error.partial, self._candidate)

    @contextmanager
    def _surviving_errors(self) -> Iterator[None]:
        try:
            yield
        except _OutOfTime:
            raise
        except Exception as error:  # a user's hook may raise anything on a function that it was not written for
            cause = str(error).partition("\n")[0].rstrip(".")
            self.failure = self.failure or f"{type(error).__name__}: {cause}"

    def _moved(self, functions: Iterator[trials.Trial]) -> Iterator[trials.Trial]:
        statement = self._decision.statement
        return trials.moved(functions, along_x=statement.holds_minimiser, along_f=statement.holds_least_value)

    def _check_time(self) -> None:
        if time.monotonic() >= self._deadline:
            raise _OutOfTime

    def _flow_suspects(self, flow: Flow) -> Iterator[tuple[trials.Trial, float]]:
        """Each function on which a quick run rises, with a time by which it has."""
        span, witness = self._decision.statement.cases[0].span, self._decision.witness
        start = float(span.start)
        known = float(witness.time) if witness is not None and witness.time is not None else 0.0
        lengths = (_HORIZON, max(_LONG_HORIZON, _PAST_THE_WITNESS * known, _HORIZON / math.sqrt(self._L)))
        for end in dict.fromkeys(min(start + length, float(span.end)) for length in lengths):
            times = np.linspace(start + _AFTER_THE_START, end, _SAMPLES, endpoint=False)
            for trial in self._moved(trials.for_flows(self._mu, self._L)):
                self._check_time()
                peak = None
                with self._surviving_errors():
                    peak = _peak(self._flow_energies(flow, trial.objective(self._L), times), _FLOW_RISE)
                self.tried += 1
                if peak is not None:
                    yield trial, min(end, _rounded_up(start + _PAST_THE_PEAK * (times[peak] - start)))

    def _flow_energies(self, flow: Flow, problem: Objective, times: Array) -> Array:
        from scipy.integrate import solve_ivp

        first = flow.initial_state(problem)
        shaped = (lambda y: y) if len(flow.variables) == 1 else (lambda y: tuple(y[:, None]))

        def field(t: float, y: Array) -> Array:
            self._check_time()
            return np.ravel(flow.vector_field(t, shaped(y.copy()), problem))

        span = (flow.t0 + _AFTER_THE_START, times[-1])
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # LSODA's, when it gives up
            path = solve_ivp(field, span, np.ravel(first), "LSODA", times, rtol=_RTOL, atol=_ATOL)
        if not len(path.t):
            return np.zeros(1)
        ended = flow.ending_at(shaped(path.y[:, -1]))
        samples = zip(path.t, path.y.T, strict=True)
        return np.array([self._question.energy(ended, t, shaped(y), problem) for t, y in samples], dtype=float)

    def _method_suspects(self, method: Method) -> Iterator[tuple[trials.Trial, float]]:
        for trial in self._moved(trials.for_methods(self._mu, self._L, method.eta)):
            self._check_time()
            rise = None
            with self._surviving_errors():
                rise = self._first_rise(method, trial.objective(self._L))
            self.tried += 1
            if rise is not None:
                yield trial, math.ceil(_PAST_THE_PEAK * (rise + 1))

    def _first_rise(self, method: Method, problem: Objective) -> int | None:
        """The first k at which the energy is higher than at the step before."""
        state = method.initial_state(problem)
        energies = [self._question.energy(method, 0, state, problem)]
        for k in range(_SAMPLES):
            state = method.step(k, copied(state), problem)
            energies.append(self._question.energy(method, k + 1, state, problem))
            if not energies[-1] - energies[-2] <= _METHOD_RISE * max(abs(energies[0]), abs(energies[-2])):
                return k + 1
        return None


def _peak(energies: Array, threshold: float) -> int | None:
    """Where the largest rise ends, if it exceeds this share of the energy so far."""
    finite = np.where(np.isfinite(energies), energies, np.nan)
    rises = finite - np.fmin.accumulate(finite)
    clear = np.where(rises > threshold * np.fmax.accumulate(abs(finite)), rises, 0.0)
    return int(clear.argmax()) if clear.any() else None


def _rounded_up(value: float) -> float:
    """To two digits, so that the horizon can be typed."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
