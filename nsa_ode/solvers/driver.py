"""The one loop that drives every backend: blocks of samples, leg after leg, until the last time or a failure."""

import time
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import EPS, Array, norm
from discretizations.core.errors import warn
from discretizations.core.objective import Smooth
from discretizations.core.parameters import MAX_SOLVER_STEPS, MAX_SWITCHES
from discretizations.core.progress import Progress
from nsa_ode.solvers import active_set, collocation, scipy_backend
from nsa_ode.solvers.backends import BackendChoice, stepper_of
from nsa_ode.solvers.error_control import Settings, Tolerance
from nsa_ode.solvers.jacobians import jacobian
from nsa_ode.solvers.stepper import BLOCK_NUMBERS, MISMATCH, Stepper, error_model
from nsa_ode.solvers.stiffness import fastest_mode, generic_direction
from nsa_ode.solvers.system import CLOCK_ROUNDING, System
from nsa_ode.solvers.trajectory import Event, SolverInfo

_PATIENCE = 20_000  # steps over which the pace is judged
# So few do, if the pace would take this many times the limit and has not just doubled, as when a path slides on a kink.
_SHORT_PATIENCE, _HOPELESS = 1000, 3
_SLOWING = 1.2  # a fall of the pace by this factor is a trend, if the flow's fastest rate has grown as much
_FORECAST_TIMES = 16
_ATOL_MARGIN = 10  # the error, in units of atol, of a state that is as small as atol
_LIFT_OFF = 1e-5  # the longest first step along a limiting slope, as a share of the flow's quickest time
_SHORTEST_LIFT_OFF = 1e-100  # at which r/t is still far from overflow
_LIFT_OFF_TRIES = 30
_STATE_ROUNDING = 30 * EPS
_STAND_BY = BackendChoice("scipy", scipy_backend.SWITCHING)
_HANDED_OVER = "handed over"


class Block(NamedTuple):
    system: System
    t: Array
    states: Array  # one a row
    error: Array
    is_known: bool = False  # the system's f answers at these states with no work, if it is asked about all at once


class Integration:
    """Iterating over it gives the blocks. Afterwards `failure` is None, or says what stopped it and when.

    The `times` begin with the flow's start. The `settings` are as asked for, and `choice` is what was made of them.
    If collocation was not asked for, SciPy takes the legs that do not suit it.
    """

    def __init__(
        self, system: System, times: Array, settings: Settings, choice: BackendChoice, progress: Progress | None = None
    ) -> None:
        self.system, self.times, self.progress = system, times, progress
        self.choice = choice
        self._is_free = is_free = settings.backend == "auto" and not settings.solver
        self._may_hand_over = choice.backend == "collocation" and is_free
        # A solver that was asked for by name takes the field as it is, and so can serve as a check.
        is_ours = choice.backend == "collocation" or (choice.backend == "scipy" and is_free)
        self._kinks_to_hold = (
            MAX_SWITCHES if is_ours and active_set.has_pieces(system, choice.backend, settings.rtol) else 0
        )
        self._previous: Stepper | None = None
        self.y0 = system.start()
        self.tolerance = Tolerance.of(system, self.y0, times[-1] - times[0], settings.rtol, settings.atol)
        self.events: list[Event] = []
        self.failure: str | None = None
        self.notes: list[str] = []
        self.steps, self.evaluations, self.seconds = 0, 0, 0.0
        self._excess_error = 0.0  # that of all the steppers so far
        self._names: dict[str, str] = {}  # of the solver that each backend has used
        self._waiting = times[1:]  # the times that no block has held yet
        self._tolerance_before_switch = 0.0  # at the start of the last leg that ended on one

    def describe(self) -> SolverInfo:
        return SolverInfo(
            backend=self.choice.backend,
            name=" and ".join(self._names.values()) or self.choice.solver,
            rtol=self.tolerance.rtol,
            atol=self.tolerance.atol,
            steps=self.steps,
            evaluations=self.evaluations,
            seconds=self.seconds,
        )

    def __iter__(self) -> Iterator[Block]:
        system, t, y = self.system, float(self.times[0]), self.y0
        yield Block(system, self.times[:1], y[None], np.zeros(1))
        arrived, has_struggled = bool(norm(y) < self.tolerance.arrival), False
        while len(self._waiting):
            if arrived and self._stays_at_rest(system):
                yield from self._at_rest(system)
                return
            if arrived:
                self.tolerance = self.tolerance._replace(arrival=0.0)
            piece = active_set.piece_from(system, t, y) if self._kinks_to_hold > 0 else None
            is_unsuited = self._may_hand_over and (has_struggled or (self.events and not collocation.suits(system)))
            stepper = yield from self._leg(system, piece or system, t, y, _STAND_BY if is_unsuited else self.choice)
            if stepper is None or stepper.stop is None:
                return
            if stepper.stop == "rest":
                t, y, arrived = stepper.t, stepper.y, True
            elif stepper.stop == MISMATCH:
                self._take_plain_path(stepper.t)
                t, y = stepper.t, stepper.y
            elif stepper.stop == _HANDED_OVER:
                t, y, has_struggled = stepper.t, stepper.y, True
            elif stepper.stop == "event" and piece is not None:
                self._kinks_to_hold -= 1
                t, y = stepper.t, stepper.y
            elif stepper.stop == "event" and len(self.events) < MAX_SWITCHES:
                # A leg may end on x⋆ itself. What is left of the state is then its error, at the old leg's scale.
                t, self._tolerance_before_switch = stepper.t, float(self.tolerance.at(y))
                kind, flow, state = system.flow.switch(t, system.shaped(stepper.y), system.problem)
                self.events.append(Event(t, kind))
                system = system.with_flow(flow)
                y = system.checked(state, "state after a switch")
                arrived = bool(norm(y) < self.tolerance.arrival)
            else:
                self._fail(stepper)
                return

    def _take_plain_path(self, t: float) -> None:
        """SciPy calls the flow's own code and nothing else, so it takes the rest of the solve."""
        if not self._is_free:
            message = f"From t = {t:.6g} the {self.choice.backend} backend disagrees with plain calls of the flow"
            self.notes.append(warn(f"{message}, so SciPy took over."))
        self.choice = _STAND_BY

    def _fail(self, stepper: Stepper) -> None:
        cause = stepper.stop
        if cause == "event":
            cause = f"it switched more than the limit of {MAX_SWITCHES:,} times"
        if len(self._waiting):
            self.failure = f"stopped at t = {stepper.t:.6g}: {cause}"

    def _take(self, count: int) -> Array:
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken

    def _leg(
        self, system: System, piece: System, t: float, y: Array, choice: BackendChoice
    ) -> Generator[Block, None, Stepper | None]:
        """The blocks up to the next stop, and then the stepper that reached it, if one was needed.

        What is integrated is the `piece`: the system itself, or the smooth part of it that begins here.
        """
        began = time.perf_counter()
        kind = stepper_of(choice.backend)
        length, slope = singular_start_step(system, t, y, self.tolerance) if kind.needs_regular_start else (0.0, 0 * y)
        early = self._take(int(self._waiting.searchsorted(t + length, side="right")))
        if len(early):
            yield Block(system, early, y + np.outer(early - t, slope), np.full(len(early), self.tolerance.at(y)))
        if not len(self._waiting):
            return None
        start, end = y + length * slope, self.times[-1]
        stepper = kind(piece, t + length, start, end, self.tolerance, choice.solver)
        if self._previous is not None and self._previous.stop == "event":
            stepper.follow(self._previous)
        self._previous = stepper
        self.seconds += time.perf_counter() - began

        earlier_excess = self._excess_error
        earlier_steps, earlier_evaluations, watch = self.steps, self.evaluations, StepBudget(stepper)
        while len(self._waiting) and (not stepper.stop or self._waiting[0] <= stepper.t):
            began, t_before, steps_before = time.perf_counter(), stepper.t, self.steps
            states = stepper.advance(self._waiting[: stepper.block])
            self.seconds += time.perf_counter() - began
            self.steps = earlier_steps + stepper.steps
            if stepper.stop != MISMATCH or stepper.t > self.times[0]:
                self._names[choice.backend] = stepper.name
            self.evaluations = earlier_evaluations + stepper.evaluations
            self._excess_error = earlier_excess + stepper.excess_error
            if len(states):
                reached = self._take(len(states))
                error = stepper.error(reached, states)
                if error is None:
                    steps = np.interp(reached, (t_before, stepper.t), (steps_before, self.steps))
                    error = self._inferred_error(stepper.name, states, steps)
                known = stepper.known(states)
                yield Block(system.with_smooth(known) if known else system, reached, states, error, known is not None)
            if self.progress:
                self.progress(min((stepper.t - self.times[0]) / (end - self.times[0]), 1.0))
            if self._may_hand_over and stepper.is_struggling and not stepper.stop:
                stepper.stop = _HANDED_OVER
            stepper.stop = stepper.stop or watch.failure_reason(self.steps)
        return stepper

    def _inferred_error(self, name: str, states: Array, steps: Array) -> Array:
        """The relative errors of the `steps` so far may all point one way. The absolute ones are noise, and do not."""
        tolerance, model = self.tolerance, error_model(name, self.tolerance.rtol)
        relative = np.maximum(tolerance.at(states.T), self._tolerance_before_switch) - tolerance.atol
        error: Array = (model.once + model.each * steps) * relative + (_ATOL_MARGIN + steps**0.5) * tolerance.atol
        return error + self._excess_error * (relative + tolerance.atol)

    def _stays_at_rest(self, system: System) -> bool:
        """Whether nothing, such as a forcing term, moves the state away from x⋆ at any later sample."""
        flat, size = system.with_smooth(_Zero()), self.y0.size
        later = np.array_split(self._waiting, 1 + len(self._waiting) * size // BLOCK_NUMBERS)
        # A coefficient that has overflowed gives NaN at rest, and is no force.
        return not any((abs(flat.verified_fields(t, np.zeros((size, len(t))))) > 0).any() for t in later if len(t))

    def _at_rest(self, system: System) -> Iterator[Block]:
        """The remaining samples, on x⋆, where f need not be called."""
        flat, size = system.with_smooth(_Zero()), self.y0.size
        error = _ATOL_MARGIN * max(self.tolerance.atol, self._tolerance_before_switch) if self.y0.any() else 0.0
        while len(self._waiting):
            t = self._take(max(BLOCK_NUMBERS // size, 1))
            yield Block(flat, t, np.zeros((len(t), size)), np.full(len(t), error))


class _Zero(Smooth):
    def value(self, x: Array) -> Array:
        return np.zeros(x.shape[1:])

    def grad(self, x: Array) -> Array:
        return 0 * x

    def hvp(self, x: Array, v: Array) -> Array:
        return 0 * v


class StepBudget:
    """Gives up on a leg that, at its recent pace, would take more steps than the limit."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.t, self.steps = stepper, stepper.t, 0
        self.last_need, self.steps_too_slow = np.inf, 0
        self.last_step = 0.0  # the mean length, when the pace was last judged

    def failure_reason(self, steps_so_far: int) -> str | None:
        stepper, taken = self.stepper, self.stepper.steps - self.steps
        if taken < _SHORT_PATIENCE:
            return None
        step = max(stepper.t - self.t, EPS * stepper.end) / taken
        need = (stepper.end - stepper.t) / step
        if _SLOWING * step < self.last_step and need * self._speeding_up() > _HOPELESS * MAX_SOLVER_STEPS > need:
            return (
                f"it moves ever faster, and would need more steps than the limit of {MAX_SOLVER_STEPS:,}. "
                "The horizon is too long for coefficients that grow like these"
            )
        self.last_step = step
        is_hopeless = need > max(_HOPELESS * MAX_SOLVER_STEPS, self.last_need / 2)
        self.steps_too_slow = self.steps_too_slow + taken if steps_so_far + need > MAX_SOLVER_STEPS else 0
        self.t, self.steps, self.last_need = stepper.t, stepper.steps, need
        if not is_hopeless and self.steps_too_slow < _PATIENCE:
            return None
        return (
            f"at its pace it would need {need:.0e} steps, above the limit of {MAX_SOLVER_STEPS:,}. The horizon is too "
            "long, or the flow is too stiff for this solver, or not smooth: for kinks such as ReLU's, set rtol=1e-5"
        )

    def _speeding_up(self) -> float:
        """The mean factor by which time alone will raise the flow's fastest rate, if it has been raising it."""
        stepper, guess = self.stepper, generic_direction(self.stepper.y.size)
        times = [self.t, *np.linspace(stepper.t, stepper.end, _FORECAST_TIMES, endpoint=False)]
        rates = [fastest_mode(jacobian(stepper.system, t, stepper.y, stepper.tolerance), guess)[0] for t in times]
        before, now = rates[:2]
        return float(np.nanmean(rates[1:]) / now) if now > _SLOWING * before > 0 else 1.0


def singular_start_step(system: System, t: float, y: Array, tolerance: Tolerance) -> tuple[float, Array]:
    """How far a singular start may follow its limiting slope, and that slope. A regular start gets 0.

    No Runge-Kutta method can take this first step: at t = 0 its stages multiply rounding by r/c for each node c,
    however short the step is.
    """
    slope = system.first_slope(t, y)
    if t > system.flow.t0 or system.limit(y) is None:
        return 0.0, slope

    def representable(length: float) -> float:
        return float((t + max(length, CLOCK_ROUNDING * t, _SHORTEST_LIFT_OFF)) - t)

    allowed = tolerance.at(y) + _STATE_ROUNDING * norm(y)
    length = representable(min(_LIFT_OFF * system.fastest_timescale(), system.latest_end(t) - t))
    for _ in range(_LIFT_OFF_TRIES):
        miss = length * norm(tolerance.weights * (system.field(t + length, y + length * slope) - slope))
        if miss <= allowed:
            break
        # The miss grows as length², so aim a little under; if it is NaN, shrink by the most.
        length = representable(length * float(np.fmax(0.7 * (allowed / miss) ** 0.5, 1e-3)))
    return length, slope
