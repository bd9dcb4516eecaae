"""From batches of a method's states to a `Run`: what is measured, and how far it can be trusted."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from discretizations.core.arrays import Indices
from discretizations.core.coordinates import in_user_coordinates
from discretizations.core.errors import RunError
from discretizations.core.floors import run_floor
from discretizations.core.guarantee import has_theorem, judge
from discretizations.core.measuring import Columns, Gathered
from discretizations.core.prepared import Solvable
from discretizations.core.progress import Progress
from discretizations.divergence import divergence_message, has_diverged
from discretizations.methods.base import State
from discretizations.run import Run
from discretizations.stepping import PythonLoop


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
    scalars, sequences = Gathered(len(kept)), Gathered(len(kept))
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
    state = {name: in_user_coordinates(objective, values, name in loop.can.points) for name, values in states.items()}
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
