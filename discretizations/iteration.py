"""`iterate`: run a method, measure its iterates, and say so if it diverges."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import discretizations
from discretizations.core.arrays import Array, Indices, norm
from discretizations.core.coordinates import in_user_coordinates
from discretizations.core.dynamics import About, misfit, require_fit
from discretizations.core.error_bounds import run_floor
from discretizations.core.errors import InputError, RunError, unknown, warn
from discretizations.core.guarantee import has_theorem, judge
from discretizations.core.measuring import ColumnBuffer, Columns, batch_size
from discretizations.core.parameters import MAX_STEPS, require_at_most, require_room, whole_number
from discretizations.core.progress import Progress
from discretizations.core.solver_objective import Solvable, SolverObjective, objective_to_run, require_problem
from discretizations.divergence import divergence_message, has_diverged, is_implicit
from discretizations.loops import CompiledLoop, PythonLoop
from discretizations.methods.base import Method, State
from discretizations.oracles import Oracle
from discretizations.run import Run

BACKENDS = ("auto", "numpy", "jax")
_WORTH_COMPILING = 40_000  # steps whose Python overhead matches importing JAX and compiling
_INNER_STEPS = 20  # about what a proximal step costs, in explicit ones, where it has no closed form
_DEAR_GRADIENT = 10**6  # multiplications; beyond it the time is NumPy's, and compiling saves nothing
_FLOAT32_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a recorded iterate, relative to its norm
_NOT_COMPILED = "Compiled by JAX, the step gives another result than it does in Python, so it was run in Python."


def iterate(
    method: Method,
    problem: Solvable,
    steps: int,
    *,
    oracle: Oracle | None = None,
    backend: str = "auto",
    every: int = 1,
    keep: str = "all",
    progress: Progress | None = None,
) -> Run:
    """Run a method from the problem's x0, and measure each iterate.

    Args:
        method: One of the catalogue, or your own, from `from_step` or a subclass of `Method`.
        problem: What to minimise: a `nsa_ode.Problem`.
        steps: How many steps to take.
        oracle: Replaces the gradient: an estimator such as `CoordinateDifferences()`, or a function `oracle(x, k)`.
        backend: "numpy", "jax" for a compiled loop, or "auto", which compiles a pure step if the run repays it.
        every: Keep each n-th iterate, and the last.
        keep: "all", "scalars" for no vectors, or "points" for no gaps or energies.
        progress: Called now and then with the share of the work that is done.

    Raises:
        RunError: If the method diverges. Its `partial` holds the run so far.

    Example:
        >>> import discretizations as dz, nsa_ode
        >>> run = dz.iterate(dz.GradientDescent(eta=0.5), nsa_ode.problems.quadratic([[1.0]]), steps=3)
        >>> run.x[:, 0].tolist()
        [1.0, 0.5, 0.25, 0.125]
    """
    require_method(method)
    require_problem(problem)
    steps, every = checked_steps(steps), whole_number("every", every, least=1)
    require_room(keep, steps // every + 1, problem.n)
    method = method.planned(steps)
    objective = objective_to_run(method, problem) if oracle is None and keep != "points" else problem.objective()
    require_fit(method, objective, discretizations.CATALOGUE)
    kept = kept_steps(steps, every)
    loop: PythonLoop
    if choose_loop(backend, method, problem, objective, steps, oracle) == "jax":
        loop = CompiledLoop(method, objective)
    else:
        loop = PythonLoop(method, objective, oracle)
    notes = [] if oracle is None else ["Gradients came from an oracle; the guarantee for exact ones is off."]
    run = record(loop, problem, loop.batches(kept), kept, keep, progress, notes)
    if steps and loop.observer is not None and not loop.observer.saw_penalty:
        raise misfit(method, objective, discretizations.CATALOGUE)
    if backend == "jax" and run.backend != "jax":
        return replace(run, notes=(*run.notes, warn(_NOT_COMPILED)))
    return run


def choose_loop(
    backend: str, method: Method, problem: Solvable, objective: SolverObjective, steps: int, oracle: Oracle | None
) -> str:
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    if backend == "jax" and (oracle is not None or not problem.traceable):
        cause = "An oracle" if oracle is not None else "An objective that JAX cannot trace"
        raise InputError(f"{cause} cannot run in the compiled loop. Leave the backend at 'auto'.")
    if backend != "auto":
        return backend
    if oracle is not None or objective.cost >= _DEAR_GRADIENT:
        return "numpy"
    work = steps * _INNER_STEPS if is_implicit(method) and not objective.smooth.quadratic else steps
    if work < _WORTH_COMPILING and type(method) not in objective._compiled_for:
        return "numpy"
    can = method.capabilities(objective)
    return "jax" if can.traceable and problem.traceable and not can.may_ignore_penalty else "numpy"


def replay(method: Method, problem: Solvable, points: Array, every: int, keep: str) -> Run:
    """A run made of iterates that were recorded elsewhere, one flat point a row."""
    objective, kept = problem.objective(), kept_steps(len(points) - 1, every)
    size, loop = batch_size(objective), PythonLoop(_Recorded(1.0), objective, None)
    batches = ((k, {"x": points[k]}) for k in np.split(kept, range(size, len(kept), size)))
    is_single = came_from_float32(points)
    notes = ["The recorded iterates have the 7 digits of float32, which sets their floor."] if is_single else []
    run = record(loop, problem, batches, kept, keep, None, notes)
    if is_single and run.floor is not None and run.grad_norm is not None:
        rounding = _FLOAT32_ROUNDING * norm(points[kept].T)
        run = replace(run, floor=run.floor + rounding * (run.grad_norm + objective.L * rounding))
    return replace(run, t=method.clock(run.k), method=method.describe(), backend="recorded", guaranteed=False)


def came_from_float32(points: Array) -> bool:
    """Whether all numbers fit in 24 bits, and some need the last four of those, which round numbers would not."""
    mantissas = np.frexp(points)[0] * 2.0**24
    return bool(not np.any(mantissas % 1) and np.any(mantissas % 2**4))


@dataclass(frozen=True)
class _Recorded(Method):
    about = About("Recorded iterates")
    stable_step = np.inf


def kept_steps(steps: int, every: int) -> Indices:
    return np.append(np.arange(0, steps, whole_number("every", every, least=1)), steps)


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise InputError(f"Expected a method, such as dz.NSA(eta=0.01), not {method!r}.")


def checked_steps(steps: object) -> int:
    count = whole_number("steps", steps)
    require_at_most("steps", count, MAX_STEPS, "Take fewer steps.")
    return count


def record(
    loop: PythonLoop,
    problem: Solvable,
    batches: Iterable[tuple[Indices, State]],
    kept: Indices,
    keep: str,
    progress: Progress | None,
    notes: list[str],
) -> Run:
    """Measure batches of states as they come, and make a `Run` of them. Any note turns the guarantee off."""
    method, objective = loop.method, loop.problem
    scalars, sequences = ColumnBuffer(len(kept)), ColumnBuffer(len(kept))
    last, overflowed = objective.x0, False
    with np.errstate(all="ignore"):
        for k, states in batches:
            overflowed = not np.isfinite(states["x"]).all()
            if overflowed:
                count = int(np.isfinite(states["x"]).all(axis=1).argmin())
                k, states = k[:count], {name: values[:count] for name, values in states.items()}
            if len(k):
                last = states["x"][-1]
                measured = {} if keep == "points" else loop.measure(k, states)
                scalars.add({"k": k} | measured)
                sequences.add({name: v for name, v in states.items() if keep != "scalars" or v.ndim == 1})
            if overflowed:
                break
            if progress:
                progress(k[-1] / max(kept[-1], 1))
        run = _assembled(loop, problem, scalars.take(), sequences.take(), notes)
        if overflowed or has_diverged(method, objective, last):
            raise RunError(divergence_message(method, objective, int(run.k[-1])), run)
    return run


def _assembled(loop: PythonLoop, problem: Solvable, columns: Columns, states: Columns, notes: list[str]) -> Run:
    method, objective, k = loop.method, loop.problem, columns["k"]
    floor = run_floor(objective, columns)
    guaranteed, findings = judge(method, objective, columns, floor)
    guaranteed, energy = guaranteed and not notes, columns.get("energy")
    bound = None
    if guaranteed and floor is not None:
        first_energy: Any = None if energy is None else energy[0]  # a bound need not rest on an energy
        bound = method.bound(k, first_energy, objective)
    state = {
        name: in_user_coordinates(objective, values, name in loop.capabilities.points)
        for name, values in states.items()
    }
    info = problem.describe()
    return Run(
        k=k,
        t=method.clock(k),
        x=state.pop("x", None),
        state=state,
        value=columns.get("value"),
        gap=columns.get("gap"),
        floor=floor,
        grad_norm=columns.get("grad_norm"),
        energy=energy,
        bound=None if bound is None else np.where(np.isnan(bound), np.inf, bound),
        guaranteed=guaranteed and has_theorem(method, columns),
        method=method.describe(),
        problem=info,
        backend=loop.name,
        calls=dict(loop.calls),
        seconds=loop.seconds,
        notes=(*info.notes, *notes, *findings),
    )
