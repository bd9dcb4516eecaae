"""diffrax's solvers, compiled once for each kind of flow and problem. Importing this module imports JAX."""

from dataclasses import replace
from typing import Any

import diffrax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

from discretizations.core.arrays import EPS, Array, norm
from discretizations.core.objective import Objective
from discretizations.core.tracing import float64, jit
from nsa_ode.flows.base import Flow
from nsa_ode.solvers.scipy_backend import DENSE_STATE
from nsa_ode.solvers.system import STALLED, Stepper, System, Tolerance

_STAGES = {"Dopri8": 13, "Tsit5": 6, "Kvaerno5": 7}
_PAUSE = 10_000  # steps between chances to report progress or to be interrupted


class DiffraxStepper(Stepper):
    def __init__(self, system: System, t: float, y: Array, end: float, tolerance: Tolerance, name: str) -> None:
        super().__init__(system, t, y, end, tolerance, name)
        self.block = min(self.block, 256)  # fixed, so that new times compile nothing

    def advance(self, times: Array) -> Array:
        padded = times[np.minimum(np.arange(self.block), len(times) - 1)]
        flow, limits = replace(self.system.flow, candidate=None), tuple(vars(self.tolerance).values())
        with float64():
            outcome = jit(_advance)(
                flow, self.system.problem, self.t, self.y, self.pace, padded, limits, name=self.name
            )
        rows, t, y, steps, pace = map(np.asarray, outcome[:5])
        event, paused = map(bool, outcome[5:])
        self.steps += int(steps)
        self.evaluations = self.steps * _STAGES[self.name]
        if np.isfinite(y).all() and norm(y) < 1e150 and t > self.t:
            self.t, self.y, self.pace = float(t), y, max(float(pace), 1e3 * EPS * float(t))
        else:
            paused = event = False
        if event:
            self.stop = "event" if flow.switches else "rest"
        elif not paused and self.t < times[-1]:
            self.stop = STALLED
        return rows[: times.searchsorted(self.t, side="right")]


class _Normwise(diffrax.PIDController):
    """The usual controller, with the error measured against a `Tolerance` that it finds in `args`."""

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, y_error: Any, *rest: Any) -> Any:
        scaled = y_error * y0.size**0.5 / Tolerance(*args).at(y0)
        return super().adapt_step_size(t0, t1, y0, y1, args, jnp.where(jnp.isnan(scaled), jnp.inf, scaled), *rest)


def _implicit(y: Array, speed: Array) -> Any:
    # diffrax's own chord iteration stalls at a singular start, so this is Newton's method proper.
    krylov = lineax.GMRES(rtol=1e-6, atol=1e-9 * speed, restart=20, max_steps=50)
    linear = krylov if y.size > DENSE_STATE else lineax.LU()
    return diffrax.Kvaerno5(root_finder=optimistix.Newton(rtol=1e-7, atol=1e-7 * speed, linear_solver=linear))


def _advance(flow: Flow, problem: Objective, t: Any, y: Array, pace: Any, times: Array, limits: Any, name: str) -> Any:
    system, tolerance = System(flow, problem), Tolerance(*limits)
    ode = diffrax.ODETerm(lambda t, y, args: system.field(t, y))
    controller: Any = _Normwise(rtol=0.0, atol=1.0, dtmin=4 * EPS * t + 1e-300, force_dtmin=False)
    if name == "Kvaerno5":
        solver = _implicit(y, norm(ode.vf(t, y, None)) + tolerance.at(y) / (tolerance.rtol * times[-1]))
        controller = diffrax.ClipStepSizeController(controller, step_ts=times)  # its interpolant is only cubic
    else:
        solver = getattr(diffrax, name)()
    if flow.switches:
        # Bisection needs only the sign, and stops only once the value is small too.
        start = t
        side = lambda t, y, args, **_: jnp.where((t > start) & (system.guard(t, y) > 0), 1e-250, -1e-250)
        bisection: Any = optimistix.Bisection(rtol=4 * EPS, atol=1e-200, flip=False)  # type: ignore[call-arg]
        event = diffrax.Event(side, bisection, direction=True)
    else:
        event = diffrax.Event(lambda t, y, args, **_: norm(y) < tolerance.rest)
    saveat = diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)])
    solution = diffrax.diffeqsolve(
        ode, solver, t, times[-1], pace, y, limits, saveat=saveat, stepsize_controller=controller, event=event,
        max_steps=_PAUSE // (50 if name == "Kvaerno5" else 1), throw=False, adjoint=diffrax.ForwardMode(),
    )  # fmt: skip
    reached, steps, outcome = solution.ts[1][0], solution.stats["num_steps"], solution.result
    paused = outcome == diffrax.RESULTS.max_steps_reached
    return (
        solution.ys[0],
        reached,
        solution.ys[1][0],
        steps,
        (reached - t) / steps,
        outcome == diffrax.RESULTS.event_occurred,
        paused,
    )
