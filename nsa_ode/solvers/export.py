"""A flow for other people's solvers, and a solve that JAX can transform. All work in true coordinates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from discretizations.core.objective import Objective
from discretizations.core.tracing import is_traced, join, require_float64
from nsa_ode.flows.base import Flow
from nsa_ode.problems import Problem
from nsa_ode.solvers.solve import checked_times, objective_for
from nsa_ode.solvers.system import System


def _require_one_leg(flow: Flow) -> None:
    if flow.switches:
        raise InputError(f"{flow.name} switches between right-hand sides, so it is no single ODE. Use nsa_ode.solve.")


def to_scipy(flow: Flow, problem: Problem) -> tuple[Callable[[float, Array], Array], Array]:
    """`fun, y0` for `scipy.integrate.solve_ivp`, from t = flow.t0. y joins `flow.variables`, so x comes first."""
    objective_for(flow, problem)
    _require_one_leg(flow)
    system = System(flow, problem.objective())
    with np.errstate(all="ignore"):
        y0 = system.start()
        slope = system.first_slope(flow.t0, y0)
    singular = system.limit(y0) is not None
    opened = _opened(system) if singular else -np.inf
    return lambda t, y: system.field(t, np.asarray(y)) if t > opened else slope.copy(), y0


def _opened(system: System) -> Any:
    """Until this time a singular field is taken at its limit. Evaluated so early, it would be mostly rounding."""
    return system.flow.t0 + 1e-8 / system.problem.L**0.5


def _term(system: System, y0: Array) -> Any:
    import diffrax
    from jax.numpy import where

    opened, limit = _opened(system), system.limit(y0)
    if limit is None:
        return diffrax.ODETerm(lambda t, y, args: system.field(t, y))
    # Both branches are evaluated, and a NaN in the unused one would poison gradients.
    return diffrax.ODETerm(lambda t, y, args: where(t > opened, system.field(where(t > opened, t, opened), y), limit))


def _on_device(flow: Flow, problem: Problem, entry_point: str, centred: bool) -> Objective:
    import jax

    require_float64(entry_point)
    with jax.ensure_compile_time_eval():
        objective_for(flow, problem)
        _require_one_leg(flow)
        if not problem.traceable:
            raise InputError(f"{entry_point} needs an objective that JAX can trace. Write it with jax.numpy.")
        return join(*problem.objective(centred)._on_device)


def to_diffrax(flow: Flow, problem: Problem) -> tuple[Any, Array]:
    """`term, y0` for `diffrax.diffeqsolve`, from t0 = flow.t0, laid out as by `to_scipy`. Needs JAX's float64."""
    system = System(flow, _on_device(flow, problem, "to_diffrax", centred=False))
    y0 = system.flat(flow.initial_state(system.problem))
    return _term(system, y0), y0


class JaxPath(NamedTuple):
    """What `solve_jax` returns: JAX arrays, time first. What is unknown is None."""

    t: Array
    x: Any
    value: Array
    gap: Array | None
    energy: Array | None


def solve_jax(
    flow: Flow,
    problem: Problem,
    t: Any,
    *,
    x0: Any = None,
    rtol: float = 1e-10,
    atol: float = 1e-12,
    max_steps: int = 16_384,
) -> JaxPath:
    """A pure solve that `jit`, `vmap` and `grad` pass through, in the flow's parameters, `t` and `x0`.

    It needs JAX's float64. It raises if `max_steps` is too few, and it marks no floor.
    """
    import diffrax
    import jax

    objective = _on_device(flow, problem, "solve_jax", centred=getattr(flow, "invariant", False))
    origin = 0.0 if objective.origin is None else objective.origin
    if x0 is not None:
        leaves = jax.tree.map(
            lambda part: jax.numpy.asarray(part, float), x0, is_leaf=lambda part: not isinstance(part, dict)
        )
        objective = replace(objective, x0=objective.layout.flatten(leaves, "x0") - origin)
    concrete = not any(map(is_traced, (*jax.tree.leaves(t), flow.t0, flow.t_end)))
    times = jax.numpy.atleast_1d(jax.numpy.asarray(checked_times(t, flow) if concrete else t, float))
    system = System(flow, objective)
    y0 = system.flat(flow.initial_state(objective))
    solution = diffrax.diffeqsolve(
        _term(system, y0), diffrax.Dopri8(), flow.t0, times[-1], 1e-3 / objective.L**0.5, y0,
        saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(rtol, atol), max_steps=max_steps,
    )  # fmt: skip

    def sample(at: Any, y: Array) -> JaxPath:
        x = flow.report(at, system.shaped(y), objective)["x"]
        gap = None if objective.f_star is None else objective.gap(x)
        energy = None if objective.x_star is None else flow.energy(at, system.shaped(y), objective)
        if flow.candidate is not None:
            velocity = _term(system, y0).vf(at, y, None)[: x.size]
            energy = flow.candidate(at, y[: x.size] + origin, velocity, join(*problem.objective()._on_device))
        return JaxPath(at, objective.layout.restore(x + origin), objective.value(x), gap, energy)

    return jax.vmap(sample)(times, solution.ys)
