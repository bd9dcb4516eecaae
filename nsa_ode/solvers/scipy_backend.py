"""SciPy's solvers, stepped one step at a time so that the tolerance can follow the solution."""

import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from discretizations.core.arrays import EPS, Array, norm
from discretizations.core.functions import Smooth
from nsa_ode.solvers.system import STALLED, Stepper, System, Tolerance

SOLVERS = ("LSODA", "DOP853", "BDF", "Radau")
DENSE_STATE = 1000  # the largest state for which a Jacobian is formed
_PAUSE = 2000  # steps between chances to report progress
_LSODA = threading.RLock()  # its C code is not safe in two threads at once


class ScipyStepper(Stepper):
    solver: Any

    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        super().__init__(system, t, y, end, tolerance, name)
        self.atol = np.full(y.size, tolerance.at(y) / y.size**0.5)
        # An implicit solver takes r/t for stiffness, and LSODA may never raise its step again, so DOP853 opens.
        early = 0 < t - system.flow.t0 < system.quickest() and name != "DOP853"
        self.kind, self.opening = name, system.flow.t0 + system.quickest() if early else np.inf
        self._launch("DOP853" if early else name)

    def _launch(self, kind: str) -> None:
        from scipy import integrate

        system, t, y = self.system, self.t, self.y
        first = min(max(self.pace, 1e3 * EPS * t), self.end - t)
        options: dict[str, Any] = {"rtol": 101 * EPS, "atol": self.atol, "first_step": first}
        if kind != "DOP853" and y.size > DENSE_STATE:
            self.solver, self.name = _matrix_free_bdf(system, t, y, self.end, options), "BDF with GMRES"
        else:
            if kind != "DOP853" and _is_linear(system):
                options["jac"] = lambda s, u: _linearised(system, s, u)(np.eye(y.size))
            self.solver = getattr(integrate, kind)(system.field, t, y, self.end, **options)
        self.solver.atol, self.counted = self.atol, 0

    def advance(self, times: Array) -> Array:
        rows, done, pause = [np.empty((0, self.y.size))], 0, self.steps + _PAUSE
        with _LSODA, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # its failure is reported as an error
            while done < len(times):
                if self.t >= times[done]:
                    reached = int(times.searchsorted(self.t, side="right"))
                    rows.append(self.solver.dense_output()(times[done:reached]).T)
                    done = reached
                elif self.stop or self.steps >= pause:
                    break
                else:
                    self._step()
        if self.name == "LSODA" and self.solver.njev:
            self.name = "LSODA (stiff: BDF)"
        return np.concatenate(rows)

    def _step(self) -> None:
        if self.t > self.opening:
            self.opening = np.inf
            self.pace = 1e-2 * self.system.quickest()
            self._launch(self.kind)
        solver = self.solver
        solver.step()
        self.steps += 1
        self.evaluations, self.counted = self.evaluations + solver.nfev - self.counted, solver.nfev
        size = norm(solver.y)
        if (
            solver.status == "failed"
            or not size < 1e150
            or (solver.t <= self.t + 2 * EPS * self.t and solver.t < self.end)
        ):
            self.stop = STALLED
            return
        before, self.t, self.y = self.t, solver.t, solver.y
        if self.system.flow.switches and self.system.guard(self.t, self.y) > 0:
            self._locate_event(before)
        elif size < self.tolerance.rest:
            self.stop = "rest"
        elif self.steps % 4 == 0 or self.kind == "DOP853":
            self.atol[:] = self.tolerance.at(self.y) / self.y.size**0.5

    def _locate_event(self, before: float) -> None:
        from scipy.optimize import brentq

        path = self.solver.dense_output()
        guard = lambda t: float(self.system.guard(t, path(t))) or -1e-300
        if guard(before) < 0 < guard(self.t):
            self.t = brentq(guard, before, self.t, xtol=1e-300, rtol=4 * EPS, maxiter=200, disp=False)
        self.y, self.stop = path(self.t), "event"


@dataclass(frozen=True, eq=False)
class _Tangent(Smooth):
    """The quadratic whose Hessian is that of `inner` at x."""

    inner: Smooth
    x: Array

    def grad(self, x: Array) -> Array:
        return self.inner.hvp(self.x, x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.inner.hvp(self.x, v)


def _is_linear(system: System) -> bool:
    """Whether the field is linear in the state and the gradient, as that of every plain built-in flow is."""
    return system.flow.built_in and system.flow.takes == "smooth" and not system.flow.switches


def _linearised(system: System, t: float, y: Array) -> Any:
    """The Jacobian as a function of directions: the same flow on f's tangent quadratic, or else differences."""
    if _is_linear(system):
        tangent = _Tangent(system.problem.smooth, y[: system.problem.x0.size].copy())
        linear = System(system.flow, replace(system.problem, smooth=tangent))
        return lambda directions: linear.field(t, directions)
    y, slope, step = y.copy(), system.field(t, y), 1e-7 * (norm(y) + 1e-100)
    return lambda d: (system.field(t, y + step / (norm(d) or 1) * d) - slope) * norm(d) / step


def _matrix_free_bdf(system: System, t: float, y: Array, end: float, options: dict[str, Any]) -> Any:
    """SciPy's BDF, with its LU factorisation replaced by GMRES on Jacobian-vector products."""
    from scipy.integrate import BDF
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import LinearOperator, gmres

    shape = (y.size, y.size)
    solver = BDF(system.field, t, y, end, jac=csc_array(shape), **options)
    solver.newton_tol = 0.03
    solver.jac = lambda s, u: LinearOperator(shape, matvec=_linearised(system, s, u), dtype=float)
    solver.I, solver.J = LinearOperator(shape, matvec=lambda d: d, dtype=float), solver.jac(t, y)
    solver.lu = lambda operator: operator
    solver.solve_lu = lambda operator, b: gmres(operator, b, rtol=1e-4, restart=60, maxiter=10)[0]
    return solver
