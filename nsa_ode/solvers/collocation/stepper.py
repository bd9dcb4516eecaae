"""The collocation backend's loop: plan a window, solve its equations, and accept or reject the result."""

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
_MAX_VARIABLES = 3000  # of f, with a linear structure: a larger Hessian takes many seconds to diagonalise
MAX_STATE = 600  # entries of any other flow's state, since each window inverts several complex Jacobians

# In units of the tolerance. A window aims for a truncation error of 1, and a sample's error bar is at least 30.
_ACCEPTED_ERROR = 7.0
_NEWTON_GOAL = 0.02  # smaller, since the iteration's error may add up from window to window
# Radau IIA is superconvergent at a window's end. So inside it, the variables other than x may err ten times more.
_OTHER_VARIABLES_WEIGHT = 0.1
_CORNER_WEIGHT = 0.3  # on a smooth solution, the slope mismatch can be several times the truncation error
_ROUNDING = 16 * EPS  # the rounding error of a Legendre coefficient, relative to the state

_FIRST_LENGTH = 4.0  # in units of the flow's fastest timescale
_MAX_GROWTH = 0.25  # e-foldings for each node; an L-stable method would damp a mode that grows faster
_EARLY_EVENT = 0.9  # an event within this fraction of an unresolved window may be the cause
_EVENT_RTOL = 1e-3  # the fraction of the window to which such an event is located
_PAUSE = 50  # windows between chances to report progress
# On a smooth f few windows are rejected. Each kink takes several, and is better passed by an explicit solver.
_FREE_REJECTIONS, _REJECTED_FRACTION = 12, 0.3


def _is_reducible(system: System) -> bool:
    """The reduced equations are solved in orthogonal eigenvectors, which only a symmetric Jacobian has."""
    return system.problem.symmetric and has_linear_structure(system)


def why_unsupported(system: System) -> str | None:
    """Why collocation cannot take this flow on this problem, if it cannot."""
    if system.spec.size <= MAX_STATE:
        return None
    if not system.problem.symmetric:
        return f"on an operator it takes a state of at most {MAX_STATE} entries"
    if not has_linear_structure(system):
        return f"it takes a flow that is not linear in one gradient only up to a state of {MAX_STATE} entries"
    if system.problem.x0.size > _MAX_VARIABLES:
        return f"it forms the Hessian, and so takes at most {_MAX_VARIABLES:,} variables"
    return None


def is_efficient_for(system: System) -> bool:
    """Whether collocation is likely to be faster on this flow than SciPy is."""
    return _is_reducible(system) or is_cheap(system)


def _grows_too_fast(equations: newton.CollocationEquations, window: Window) -> bool:
    return equations.growth_rate * window.length > _MAX_GROWTH * window.count


class CollocationStepper(Stepper):
    needs_regular_start = False

    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        super().__init__(system, t, y, end, tolerance, name)
        self._slope = system.first_slope(t, y)  # at the end of the last window
        self._reduced = ReducedSystem(system, y, tolerance) if _is_reducible(system) else None
        self._squared_weights = tolerance.weights**2
        if self._reduced is not None:
            self._squared_weights[system.problem.x0.size :] *= _OTHER_VARIABLES_WEIGHT**2
        self._controller = WindowController(_FIRST_LENGTH * system.fastest_timescale())
        self._newton = newton.Convergence()
        self._allowed = self._allowed_at(y)
        self._solved: SolvedWindow | None = None  # the last window
        self._unresolved: tuple[Window, Array] | None = None  # an attempt that had too few nodes, and its unknowns
        self._attempts = 0
        self._checks_defect = needs_defect_control(system.whole if isinstance(system, ActiveSetSystem) else system)
        self._samples: list[WindowSamples] = []  # of the last block of samples

    def advance(self, times: Array) -> Array:
        rows, done, pause = np.empty((len(times), self.y.size)), 0, self._attempts + _PAUSE
        self._samples = []
        while done < len(times):
            if self._solved is not None and self.t >= times[done]:
                inside = slice(done, int(times.searchsorted(self.t, side="right")))
                weights = self._solved.window.weights(times[inside])
                np.dot(weights, self._solved.states, out=rows[inside])
                self._samples.append(WindowSamples(self._solved, inside, times[inside], weights))
                done = inside.stop
            elif self.stop or self._attempts >= pause:
                break
            else:
                self._attempt()
        return rows[:done]

    @property
    def is_inefficient(self) -> bool:
        if self._reduced is None and not is_cheap(self.system):
            return True
        return self._attempts - self.steps > _FREE_REJECTIONS + _REJECTED_FRACTION * self._attempts

    def inherit_step_size(self, previous: Stepper) -> None:
        if isinstance(previous, CollocationStepper):
            self._controller = previous._controller

    def interpolated_objective(self, states: Array) -> Smooth | None:
        problem = self.system.problem
        if problem.origin is None or problem.smooth.quadratic or self._reduced is None or self.tolerance.is_weighted:
            return None
        if isinstance(self.system, ActiveSetSystem):  # its f is the true one only up to the next joint
            return None
        return InterpolatedObjective(problem, self._samples, states[:, : problem.x0.size].T)

    @property
    def _max_nodes(self) -> int:
        return max_nodes(self.system) if self._reduced is None else self._reduced.max_nodes

    def _attempt(self) -> None:
        """Try one window. If it fails, the controller is told why."""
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
            if self._reduced is not None:
                self._reduced.hessian.diverged()
        else:
            self._accept_or_reject(window, equations)

    def _accept_or_reject(self, window: Window, equations: newton.CollocationEquations) -> None:
        """Accept a solved window if its polynomial passes every error test, and tell the controller either way."""
        states = equations.states()
        spectrum, allowed_at_end = window.spectrum(states, self._squared_weights), self._allowed_at(states[-1])
        if not sum(spectrum) < MAX_NORM:
            self.fail()
            return
        if _grows_too_fast(equations, window):  # some equations know their growth only now
            self._controller.diverged(window.length)
            return
        allowed = min(self._allowed, allowed_at_end)
        unknowns = np.concatenate([equations.initial[None], equations.unknowns])
        if truncation_error(spectrum) > _ACCEPTED_ERROR * allowed:
            event = self._event_in(window, states, _EVENT_RTOL)
            if event is not None and event - window.start < _EARLY_EVENT * window.length:
                self._controller.overshot(event - window.start, self._max_nodes)
            else:
                self._controller.unresolved(window.length, nodes_needed(spectrum, allowed))
            self._unresolved = window, unknowns
            return
        first_slope, last_slope = window.end_slopes(states)
        if (excess := self._corner_error(window, first_slope, _ACCEPTED_ERROR * allowed)) > 1:
            self._controller.missed_corner(window.length, excess)
            return
        if self._checks_defect and not self._has_small_defect(window, states, allowed):
            self._controller.missed_feature(window.length)
            return
        if not equations.matches_real_calls(states):
            self.stop = Stop.MISMATCH
            return
        self._controller.accepted(window.length, nodes_needed(spectrum, allowed), self._newton.measured_contraction)
        self._allowed, self._slope = allowed_at_end, last_slope
        equations.accept(states, self._newton.iterations)
        self._accept(SolvedWindow(window, states, unknowns if equations.unknowns_are_gradients else None, allowed))

    def _has_small_defect(self, window: Window, states: Array, allowed: float) -> bool:
        defect = Defect(self.system, window, states, self.tolerance)
        self.evaluations += defect.evaluations
        return defect.is_within(allowed, self._squared_weights)

    def _corner_error(self, window: Window, slope: Array, allowed: float) -> float:
        """The error that a corner before the first node may have caused, relative to what is `allowed`.

        No node sees a jump of the field there. It shows only as a mismatch of slopes with the previous window.
        """

        unseen = window.length * float(window.rule.nodes[0])

        def error(arriving: Array) -> float:
            mismatch = slope - arriving
            return _CORNER_WEIGHT * unseen * math.sqrt(self._squared_weights.dot(mismatch * mismatch))

        found = error(self._slope)
        if found > allowed and self.t > self.system.flow.t0:  # a jump on the very start does no harm
            found = min(found, error(self.system.field(self.t * (1 + _ROUNDING), self.y)))
        return float(found / allowed)

    def _solved_equations(self, window: Window) -> newton.CollocationEquations | None:
        """The window's equations once solved, or None if a shorter window must be tried."""
        earlier, self._unresolved = self._unresolved, None
        goal = _NEWTON_GOAL * self._allowed
        try:
            equations = self._equations(window, goal)
            if equations is None or _grows_too_fast(equations, window):
                return None
            if earlier is not None and window.end <= earlier[0].end:
                equations.unknowns[:] = earlier[0].weights(window.times).dot(earlier[1])
            self._newton = newton.solve(equations, goal, self._newton)
        except np.linalg.LinAlgError:  # singular, or not finite
            return None
        self.evaluations += self._newton.iterations * window.count + equations.jacobian_evaluations
        return equations if self._newton.has_converged else None

    def _equations(self, window: Window, goal: float) -> newton.CollocationEquations | None:
        if self._reduced is None:
            return full_equations(self.system, window, self.y, self.tolerance)
        equations = self._reduced.equations(window, goal)
        if equations is None:  # the field has taken a branch that is not linear
            self._reduced = None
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
