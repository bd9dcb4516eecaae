"""The collocation backend: window after window, each planned from the one before."""

import math

import numpy as np

from discretizations.core.arrays import EPS, TINY, Array
from discretizations.core.objective import Smooth
from nsa_ode.solvers.active_set import ActiveSetSystem
from nsa_ode.solvers.collocation import newton
from nsa_ode.solvers.collocation.dense_output import InterpolatedObjective, SolvedWindow, WindowSamples
from nsa_ode.solvers.collocation.full_system import full_equations, is_cheap, max_nodes
from nsa_ode.solvers.collocation.reduced_system import ReducedSystem
from nsa_ode.solvers.collocation.step_control import (
    Defect,
    WindowController,
    needs_defect_control,
    nodes_needed,
    truncation_error,
)
from nsa_ode.solvers.collocation.window import Window, radau
from nsa_ode.solvers.discontinuities import first_event
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.linear_structure import has_linear_structure
from nsa_ode.solvers.stepper import MAX_NORM, Stepper, Stop
from nsa_ode.solvers.system import System

NAME = "Radau IIA"
_MAX_VARIABLES = 3000  # of f, for a flow that can be read: the eigenvectors of a larger Hessian take many seconds
MAX_STATE = 600  # entries of any other flow's state, since each window inverts several complex Jacobians

# In units of the tolerance. A window aims for a tail of 1, and a sample's error bar is at least 30.
_ACCEPTED_TAIL = 7.0
_NEWTON_GOAL = 0.02  # lower, since what Newton leaves may add up from window to window
# A window's end is far more exact than its inside. There the later variables of a linear flow may miss by more.
_SIDE_WEIGHT = 0.1
_CORNER_SHARE = 0.3  # a smooth path that is just resolved shows a corner of several times its tail
_ROUNDING = 16 * EPS  # of the state's size: the noise in a Legendre coefficient

_FIRST_LENGTH = 4.0  # in units of the flow's quickest time
_MAX_GROWTH = 0.25  # e-foldings for each node; a mode that grows faster would be damped, as a stiff one is
_EARLY_EVENT = 0.9  # the share of an unresolved window within which a switch may be what spoilt it
_ROUGH_EVENT = 1e-3  # and the share to which that switch is located
_PAUSE = 50  # windows between chances to report progress
# On a smooth f few windows are rejected. Each kink takes several, and is better passed by an explicit solver.
_FREE_REJECTIONS, _REJECTED_SHARE = 12, 0.3


def why_unsupported(system: System) -> str | None:
    """Why collocation cannot take this flow on this problem, if it cannot."""
    if system.spec.size <= MAX_STATE:
        return None
    if not has_linear_structure(system):
        return f"it takes a flow that is not linear in one gradient only up to a state of {MAX_STATE} entries"
    if system.problem.x0.size > _MAX_VARIABLES:
        return f"it forms the Hessian, and so takes at most {_MAX_VARIABLES:,} variables"
    return None


def is_efficient_for(system: System) -> bool:
    """Whether collocation is likely to be faster on this flow than SciPy is."""
    return has_linear_structure(system) or is_cheap(system)


def _outgrows(equations: newton.CollocationEquations, window: Window) -> bool:
    return equations.growth_rate * window.length > _MAX_GROWTH * window.count


class CollocationStepper(Stepper):
    needs_regular_start = False

    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        super().__init__(system, t, y, end, tolerance, name)
        self._slope = system.first_slope(t, y)  # with which the path arrives at the next window
        self._model = ReducedSystem(system, y, tolerance) if has_linear_structure(system) else None
        self._importance = tolerance.weights**2  # of each entry's squared error
        if self._model is not None:
            self._importance[system.problem.x0.size :] *= _SIDE_WEIGHT**2
        self._controller = WindowController(_FIRST_LENGTH * system.fastest_timescale())
        self._convergence = newton.NewtonResult()
        self._allowed = self._allowed_at(y)
        self._solved: SolvedWindow | None = None  # the last window
        self._unresolved: tuple[Window, Array] | None = None  # an attempt that had too few nodes, and its unknowns
        self._attempts = 0
        self._checks_defect = needs_defect_control(system.whole if isinstance(system, ActiveSetSystem) else system)
        self._stretches: list[WindowSamples] = []  # of the last block of samples

    def advance(self, times: Array) -> Array:
        rows, done, pause = np.empty((len(times), self.y.size)), 0, self._attempts + _PAUSE
        self._stretches = []
        while done < len(times):
            if self._solved is not None and self.t >= times[done]:
                held = slice(done, int(times.searchsorted(self.t, side="right")))
                weights = self._solved.window.weights(times[held])
                np.dot(weights, self._solved.states, out=rows[held])
                self._stretches.append(WindowSamples(self._solved, held, times[held], weights))
                done = held.stop
            elif self.stop or self._attempts >= pause:
                break
            else:
                self._attempt()
        return rows[:done]

    @property
    def is_inefficient(self) -> bool:
        if self._model is None and not is_cheap(self.system):
            return True
        return self._attempts - self.steps > _FREE_REJECTIONS + _REJECTED_SHARE * self._attempts

    def inherit_step_size(self, previous: Stepper) -> None:
        if isinstance(previous, CollocationStepper):
            self._controller = previous._controller

    def interpolated_objective(self, states: Array) -> Smooth | None:
        problem = self.system.problem
        if problem.origin is None or problem.smooth.quadratic or self._model is None or self.tolerance.is_weighted:
            return None
        if isinstance(self.system, ActiveSetSystem):  # its f is the true one only up to the next joint
            return None
        return InterpolatedObjective(problem, self._stretches, states[:, : problem.x0.size].T)

    @property
    def _max_nodes(self) -> int:
        return max_nodes(self.system) if self._model is None else self._model.max_nodes

    def _attempt(self) -> None:
        """Try one window. Either the leg moves on, or the planner learns why it could not."""
        self._attempts += 1
        latest = min(self.end, self.system.latest_end(self.t))
        length, count = self._controller.plan(latest - self.t, self._max_nodes)
        is_whole = length == latest - self.t
        if not is_whole and length <= _ROUNDING * self.t + TINY:
            self.fail()
            return
        window = Window(self.t, latest if is_whole else self.t + length, radau(count))
        equations = self._solved_equations(window)
        if equations is None:
            self._controller.diverged(window.length)
            if self._model is not None:
                self._model.hessian.diverged()
        else:
            self._judge(window, equations)

    def _judge(self, window: Window, equations: newton.CollocationEquations) -> None:
        """Accept a solved window if its polynomial can be trusted, and tell the planner either way."""
        states = equations.states()
        spectrum, allowed_at_end = window.spectrum(states, self._importance), self._allowed_at(states[-1])
        if not sum(spectrum) < MAX_NORM:
            self.fail()
            return
        if _outgrows(equations, window):  # some equations know their growth only now
            self._controller.diverged(window.length)
            return
        allowed = min(self._allowed, allowed_at_end)
        unknowns = np.concatenate([equations.initial[None], equations.unknowns])
        if truncation_error(spectrum) > _ACCEPTED_TAIL * allowed:
            event = self._event_in(window, states, _ROUGH_EVENT)
            if event is not None and event - window.start < _EARLY_EVENT * window.length:
                self._controller.overshot(event - window.start, self._max_nodes)
            else:
                self._controller.unresolved(window.length, nodes_needed(spectrum, allowed))
            self._unresolved = window, unknowns
            return
        first_slope, last_slope = window.end_slopes(states)
        if (excess := self._corner(window, first_slope, _ACCEPTED_TAIL * allowed)) > 1:
            self._controller.missed_corner(window.length, excess)
            return
        if self._checks_defect and not self._has_small_defect(window, states, allowed):
            self._controller.missed_feature(window.length)
            return
        if not equations.matches_real_calls(states):
            self.stop = Stop.MISMATCH
            return
        self._controller.accepted(
            window.length, nodes_needed(spectrum, allowed), self._convergence.measured_contraction
        )
        self._allowed, self._slope = allowed_at_end, last_slope
        equations.accept(states, self._convergence.iterations)
        self._accept(SolvedWindow(window, states, unknowns if equations.unknowns_are_gradients else None, allowed))

    def _has_small_defect(self, window: Window, states: Array, allowed: float) -> bool:
        defect = Defect(self.system, window, states, self.tolerance)
        self.evaluations += defect.evaluations
        return defect.is_within(allowed, self._importance)

    def _corner(self, window: Window, slope: Array, allowed: float) -> float:
        """The error, as a share of what is allowed, that a corner before the first node may have caused.

        No node sees a jump of the field there. It shows only in that the window does not leave as the path arrived.
        """

        unseen = window.length * float(window.rule.nodes[0])

        def error(arriving: Array) -> float:
            miss = slope - arriving
            return _CORNER_SHARE * unseen * math.sqrt(self._importance.dot(miss * miss))

        found = error(self._slope)
        if found > allowed and self.t > self.system.flow.t0:  # a jump on the very start does no harm
            found = min(found, error(self.system.field(self.t * (1 + _ROUNDING), self.y)))
        return float(found / allowed)

    def _solved_equations(self, window: Window) -> newton.CollocationEquations | None:
        """A window's equations, if they can be solved. Those of a shorter window may yet be."""
        earlier, self._unresolved = self._unresolved, None
        goal = _NEWTON_GOAL * self._allowed
        try:
            equations = self._equations(window, goal)
            if equations is None or _outgrows(equations, window):
                return None
            if earlier is not None and window.end <= earlier[0].end:
                equations.unknowns[:] = earlier[0].weights(window.times).dot(earlier[1])
            self._convergence = newton.solve(equations, goal, self._convergence)
        except np.linalg.LinAlgError:  # singular, or not finite
            return None
        self.evaluations += self._convergence.iterations * window.count + equations.jacobian_evaluations
        return equations if self._convergence.has_converged else None

    def _equations(self, window: Window, goal: float) -> newton.CollocationEquations | None:
        if self._model is None:
            return full_equations(self.system, window, self.y, self.tolerance)
        equations = self._model.equations(window, goal)
        if equations is None:  # the field has taken a branch that is not linear
            self._model = None
        return equations

    def _accept(self, solved: SolvedWindow) -> None:
        window, states = solved.window, solved.states
        self._solved, self.t, self.y = solved, window.end, states[-1]
        self.steps += 1
        event = self._event_in(window, states, 0.0)
        if event is not None:
            self.t, self.y, self.stop = event, window.weights(np.array([event]))[0].dot(states), Stop.EVENT
        elif self.y.dot(self.y) < self.tolerance.arrival**2:
            self.stop = Stop.ARRIVED

    def _event_in(self, window: Window, states: Array, slack: float) -> float | None:
        if not self.system.switches:
            return None
        points = window.start + window.length * window.rule.points
        return first_event(self.system, points, lambda times: window.weights(times).dot(states).T, slack)

    def _allowed_at(self, y: Array) -> float:
        return float(self.tolerance.at(y)) + _ROUNDING * math.sqrt(y.dot(y))
