"""Single solves against SciPy, diffrax and CyRK, warm and cold. Name cases as arguments to run only those."""

import sys
from functools import partial
from pathlib import Path

import contenders
import numpy as np
from cases import CASES, Case
from timing import best_times, loosest_tolerance, process, shown, table

LIBRARIES = ("scipy", "diffrax", "CyRK")


def our_entries(case: Case) -> list[str]:
    """Warm, a logistic solve is compiled, with the better of two solvers as for each peer; the rest is `auto`."""
    return ["nsa-ode Dopri8", "nsa-ode Tsit5"] if case.loss == "logistic" and not case.stiff else ["nsa-ode auto"]


def gradient_seconds(case: Case, compiled: bool) -> float:
    """One of our gradients, in a bare loop of the kind that the solve uses."""
    objective = contenders.our_problem(case).objective(centred=True)
    count, x = max(10**7 // objective.cost, 20), objective.x0
    if not compiled:
        return best_times({"": lambda: [objective.grad(x) for _ in range(count)]}, 0.3)[""] / count
    import jax

    from discretizations.core.tracing import join

    leaves, skeleton = objective._on_device
    loop = jax.jit(
        lambda data, x: jax.lax.fori_loop(0, count, lambda _, x: x - 1e-12 * join(data, skeleton).grad(x), x)
    )
    return best_times({"": lambda: loop(leaves, x).block_until_ready()}, 0.3)[""] / count


def measure(key: str) -> tuple[list[str], list[str]]:
    case, entries = CASES[key], our_entries(CASES[key])
    reference = contenders.build("scipy Radau" if case.stiff else "scipy DOP853", case)(1e-13 if case.stiff else 1e-14)
    solvers, tolerances = {}, {}
    peers = contenders.IMPLICIT if case.stiff else contenders.EXPLICIT
    for name in (*peers, *entries, *(f"{name} all" for name in entries)):
        solvers[name] = contenders.build(name, case)
        if (tolerance := loosest_tolerance(solvers[name], reference)) is not None:
            tolerances[name] = tolerance
    warm = best_times({name: partial(solvers[name], tolerance) for name, tolerance in tolerances.items()})
    print(key, {name: (shown(seconds), f"{tolerances[name]:.0e}") for name, seconds in warm.items()}, file=sys.stderr)
    best = [
        min((name for name in warm if name.startswith(library)), key=warm.__getitem__, default=None)
        for library in LIBRARIES
    ]
    cell = lambda times, name: "misses 1e-8" if name is None else f"{shown(times[name])} ({name.split()[1]})"
    fastest = lambda times: min(times[name] for name in best if name)

    ours = min(entries, key=warm.__getitem__)
    info, share = solvers[ours].last.solver, "-"  # type: ignore[attr-defined]
    if info.evaluations:
        share = f"{min(info.evaluations * gradient_seconds(case, info.backend == 'diffrax') / warm[ours], 1):.0%}"
    warm_row = [
        case.title, f"{shown(warm[ours])} ({info.name.split()[0].replace('modes', 'exact')})",
        shown(warm[f"{ours} all"]), *(cell(warm, name) for name in best),
        f"{warm[best[0]] / warm[ours]:.3g}×", f"**{fastest(warm) / warm[ours]:.3g}×**", share,
    ]  # fmt: skip

    auto = "nsa-ode auto"
    tolerances[auto] = loosest_tolerance(contenders.build(auto, case), reference) or np.nan
    script = Path(contenders.__file__)
    cold = best_times({name: process(script, name, key, tolerances[name]) for name in (auto, *filter(None, best))}, 0)
    return warm_row, [
        case.title,
        shown(cold[auto]),
        *(cell(cold, name) for name in best),
        f"**{fastest(cold) / cold[auto]:.2g}×**",
    ]


def main(keys: list[str]) -> None:
    warm, cold = zip(*map(measure, keys or CASES), strict=True)
    peers = ["SciPy", "diffrax", "CyRK"]
    print(
        table(
            ["Warm", "nsa-ode", "with gaps and energy", *peers, "Against SciPy", "Against the best", "In the gradient"],
            list(warm),
        )
    )
    print()
    print(table(["Cold: a whole process", "nsa-ode (`auto`)", *peers, "Against the best"], list(cold)))


if __name__ == "__main__":
    main(sys.argv[1:])
