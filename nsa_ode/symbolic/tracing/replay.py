"""The check on every reading: the real hooks, on real numbers, must compute what was read.

Stand-ins cannot see a random draw, a test of a type, an update in place, or a constant that was computed from a
parameter beforehand. A replay does.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import Error
from discretizations.methods.base import Method
from nsa_ode.flows.base import Flow
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.tracing.algebra import X_STAR, Atom, Vector
from nsa_ode.symbolic.tracing.literals import exact
from nsa_ode.symbolic.tracing.sample import Sample, Sized
from nsa_ode.symbolic.tracing.setting import Call, K, Nest, Reading, Setting, T, checked_step, leaves, map_leaves
from nsa_ode.symbolic.tracing.specimen import DIMENSION

_AGREEMENT = 1e-9  # relative to the terms of a sum; a prox is solved to about 1e-12
# Moving the inputs by so small a share redraws the real call's rounding, and leaves a true disagreement as it is.
_JITTERS = (1e-5, -2e-5)
_JITTER_MARGIN = 100  # a miss is rounding unless it is this many times larger than its change under jitter
_TIE = 1e-12  # relative to its terms, a tested quantity this near to zero has no sure sign
_STEPS_AHEAD = (0, 1, 6)  # the values of k that are replayed, from the start
_SHARES_AHEAD = (0.37, 0.81, 0.0013)  # likewise for t, as shares of the first unit of time; the last for fast growth
_NUDGE = 0.9  # a parameter that is a symbol is also replayed at this multiple of its value
_MOST_ROUNDS = 8  # of draws, to meet each branch. One that is never met may well be impossible
_HUGE = 1e250  # beyond it a guard against overflow may be at work
_RUN_STEPS = 24  # consecutive steps of a run, which cover a warm-up and any short cycle
_LATE_TIMES = (50, 100, 1000, 10**4, 10**6)  # after the start; the run then jumps to each of these
_EULER_STEP = 0.125  # of a flow's run. It need not be accurate: it only supplies states
# A vector of a run is drawn anew once its distance from 0 or x⋆ leaves this range, where rounding could hide a miss.
_SMALLEST, _LARGEST = 1e-3, 1e3


def replay(dynamics: Dynamics, call: Call, state: Nest, setting: Setting, readings: Sequence[Reading]) -> None:
    """Refuse the readings unless real calls at several times and random states agree with them."""
    met: set[int] = set()
    seed = 0
    for _ in range(_MOST_ROUNDS):
        for real, symbols in _trials(dynamics, setting, readings):
            seed += 1
            with np.errstate(all="ignore"):
                branch = _Trial(real, call, state, setting, symbols, seed).agreeing_branch(readings)
            if branch is not None:
                met.add(branch)
        if len(met) == len(readings):
            return
    if not met:
        raise Refused("it gives no finite numbers against which to check what was read")


def replay_along_run(
    dynamics: Dynamics, call: Call, state: Nest, setting: Setting, readings: Sequence[Reading]
) -> None:
    """Refuse the readings unless real calls agree with them throughout a run, and at late times.

    Each vector of `state` must be one free atom, perhaps plus a multiple of x⋆, and each scalar a symbol.
    """
    if isinstance(dynamics, Method):
        time, times = K, [*range(int(setting.start) + _RUN_STEPS)]
    else:
        time, times = T, [float(setting.start) + _EULER_STEP * (i + 1) for i in range(_RUN_STEPS)]
    times += [float(setting.start) + late for late in _LATE_TIMES]
    trial = _Trial(dynamics, call, state, setting, setting.values, seed=0)
    with np.errstate(all="ignore"):
        trial = trial.at(dynamics.initial_state(trial.sample().objective))
        for seed, now in enumerate(now for now in times if now < setting.end):
            trial = replace(trial, symbols={**trial.symbols, time: now}, seed=seed)
            try:
                if now >= setting.start:
                    trial.agreeing_branch(readings)
                trial = trial.at(trial.next_state())
            except Refused as refusal:
                # A pole, or a weight 2ᵏ that overflows, leaves nothing to compare. No real run gets past it either.
                if not isinstance(refusal.__cause__, ArithmeticError):
                    raise Refused(f"at {time} = {now:g}, {refusal}") from refusal.__cause__


def _trials(
    dynamics: Dynamics, setting: Setting, readings: Sequence[Reading]
) -> Iterator[tuple[Dynamics, dict[sp.Symbol, float]]]:
    """The real flow or method for each trial, with the values of the time and of the parameters' symbols."""
    start, end = float(setting.start), float(setting.end)
    time = exact(setting.time)
    if time.has(K):
        times = [{K: start + ahead} for ahead in _STEPS_AHEAD if start + ahead < end]
    elif time.has(T):
        times = [{T: start + share * min(end - start, 1)} for share in _SHARES_AHEAD]
    else:
        times = [{}]
    for now in times:
        yield dynamics, dict(setting.values) | now

    nudged = {symbol: value * _NUDGE for symbol, value in setting.values.items()}
    conditions = [condition for reading in readings for condition in reading.conditions]
    if nudged and all(condition.subs(nudged | times[-1]) is sp.true for condition in conditions):
        scalars = {name: exact(value) for name, value in setting.parameters.items() if not isinstance(value, Vector)}
        try:
            rebuilt = replace(dynamics, **{name: float(value.subs(nudged)) for name, value in scalars.items()})
        except (TypeError, ValueError):  # the value is out of range, or the class has a constructor of its own
            return
        yield rebuilt, nudged | times[-1]


@dataclass(frozen=True)
class _Trial:
    """One real call, at one time and one state, which is random but for the given `symbols` and `atoms`."""

    dynamics: Dynamics
    call: Call
    state: Nest
    setting: Setting
    symbols: Mapping[sp.Symbol, float]
    seed: int
    atoms: Mapping[Atom, Array] = field(default_factory=dict)

    def sample(self, jitter: float = 0.0) -> Sample:
        return Sample(self.setting, self.symbols, self.atoms, self.seed, jitter)

    def at(self, real_state: Nest) -> "_Trial":
        """The trial at this state of a run."""
        if isinstance(self.state, Mapping):
            real_state = [real_state[name] for name in self.state]
        sample, symbols, atoms = self.sample(), dict(self.setting.values), {}
        for variable, value in zip(leaves(self.state), leaves(real_state), strict=True):
            if not isinstance(variable, Vector):
                if np.isfinite(value):
                    symbols[variable] = float(value)
            elif np.shape(value) == (DIMENSION,):
                (atom,) = variable.terms.keys() - {X_STAR}
                sizes = (np.abs(value - limit).max() for limit in (0, sample.objective.x_star))
                if all(_SMALLEST < size < _LARGEST for size in sizes):
                    atoms[atom] = np.asarray(value) - sample.real(Vector({X_STAR: variable[X_STAR]}))
        return replace(self, symbols=symbols, atoms=atoms)

    def next_state(self) -> Nest:
        """After one step of a method, or one Euler step of a flow."""
        call = checked_step if isinstance(self.dynamics, Method) else _euler_step
        return self._called(call, self.sample())

    def agreeing_branch(self, readings: Sequence[Reading]) -> int | None:
        """The number of the branch that the call took, or None if it gave nothing to compare."""
        sample = self.sample()
        real, again = self._real(sample), self._real(sample)
        if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(real, again, strict=False)):
            raise Refused("two calls with the same input differ, so it draws random numbers or has a memory of its own")
        possible = [branch for branch, reading in enumerate(readings) if _is_possible(reading, sample)]
        for branch in possible:
            sample.follow(readings[branch])
            expected = _expected(readings[branch], sample)
            if not all(leaf.size < _HUGE for leaf in expected if leaf is not None):
                return None
            if self._agrees(readings[branch], expected, real):
                return branch
        if possible:
            raise Refused(
                "a real call disagrees with what was read from it. It may test a type, change an array in place, or "
                "use a constant that was computed from a parameter beforehand"
            )
        return None

    def _agrees(self, reading: Reading, expected: list[Sized | None], real: list[Array]) -> bool:
        if len(expected) != len(real):
            return False
        for i, (leaf, value) in enumerate(zip(expected, real, strict=True)):
            if leaf is None:
                agrees = bool(np.isinf(value).all())
            else:
                agrees = leaf.value.shape == value.shape and self._is_rounding(
                    reading, i, value - leaf.value, leaf.size
                )
            if not agrees:
                return False
        return True

    def _is_rounding(self, reading: Reading, leaf: int, miss: Array, size: float) -> bool:
        """Whether rounding explains a miss. Terms that cancel exactly in the reading still round in the real call."""
        if np.abs(miss).max() <= _AGREEMENT * size:
            return True
        for jitter in _JITTERS:
            sample = self.sample(jitter)
            real = self._real(sample)[leaf]
            sample.follow(reading)
            change = real - sample.sized(leaves(reading.result)[leaf]).value - miss
            if np.abs(miss).max() <= _JITTER_MARGIN * np.abs(change).max() < np.inf:
                return True
        return False

    def _real(self, sample: Sample) -> list[Array]:
        return [np.array(leaf, dtype=float) for leaf in leaves(self._called(self.call, sample))]

    def _called(self, call: Call, sample: Sample) -> Nest:
        twin = copy.copy(self.dynamics)
        vars(twin).update(map_leaves(sample.real, self.setting.parameters))
        time = sample.number(exact(self.setting.time))
        if isinstance(twin, Method):
            time = int(time)
        try:
            return call(twin, time, map_leaves(sample.real, self.state), sample.objective)
        except Error:
            raise
        except Exception as error:  # a user's hook may raise anything on a problem that it was not written for
            cause = f"{type(error).__name__}: {str(error).strip().rstrip('.')}"
            raise Refused(f"it fails on a trial problem with {DIMENSION} variables ({cause})") from error


def _euler_step(flow: Flow, t: float, state: Nest, problem: Nest) -> Nest:
    slopes = leaves(flow.vector_field(t, map_leaves(copy.copy, state), problem))
    moved = [value + _EULER_STEP * slope for value, slope in zip(leaves(state), slopes, strict=True)]
    return dict(zip(state, moved, strict=True)) if isinstance(state, Mapping) else moved


def _is_possible(reading: Reading, sample: Sample) -> bool:
    """Whether the real call may have taken this branch. At a tie, rounding decides, so either may be taken."""
    sample.follow(reading)
    return all(fact.value >= -_TIE * fact.size for fact in map(sample.sized, reading.facts))


def _expected(reading: Reading, sample: Sample) -> list[Sized | None]:
    """The reading's numbers, with None for an infinite marker."""
    return [None if leaf in (sp.oo, -sp.oo) else sample.sized(leaf) for leaf in leaves(reading.result)]
