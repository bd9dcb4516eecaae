"""A sweep, a long run of iterates and the command line, each against what a user would write; and a phase diagram."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import contenders
import numpy as np
from cases import Case
from scipy.special import expit
from timing import best_times, largest_error, loosest_tolerance, median_times, process, shown, table

import discretizations as dz
import nsa_ode

SMALL = Case("small")
SWEPT = (Case("diabetes"), Case("cancer"))
MEMBERS, CHECKED = 256, slice(None, None, 51)


def row(title: str, times: dict[str, float], ours: str, peers: list[str]) -> list[str]:
    peer = min(peers, key=times.__getitem__)
    return [title, shown(times[ours]), f"{shown(times[peer])} ({peer})", f"**{times[peer] / times[ours]:.2g}×**"]


def sweep(case: Case) -> list[list[str]]:
    """The tolerance is the one that suits six of the members."""
    import jax

    ps, problem = np.linspace(2, 10, MEMBERS), contenders.our_problem(case.key, None)
    reference = np.array([contenders.with_scipy(case, "DOP853", p)(1e-13) for p in ps[CHECKED]])

    def ours(keep: str, tol: float, ps: np.ndarray) -> np.ndarray:
        flow = nsa_ode.flows.NSA(beta=case.beta)
        return nsa_ode.sweep(flow, problem, grid={"p": ps}, t=case.t, rtol=tol, atol=tol, keep=keep).x

    def theirs(program: Any, tol: float, ps: np.ndarray) -> np.ndarray:
        return np.asarray(program(tol, ps, case.beta, case.t))

    solvers: dict[str, Any] = {keep: partial(ours, keep) for keep in ("points", "all")}
    for method in ("Tsit5", "Dopri8"):
        program = jax.jit(jax.vmap(contenders.diffrax_program(case.data, method), in_axes=(None, 0, None, None)))
        solvers[f"vmap of diffrax {method}"] = partial(theirs, program)
    jobs = {
        name: partial(solver, loosest_tolerance(partial(solver, ps=ps[CHECKED]), reference), ps)
        for name, solver in solvers.items()
    }
    for job in jobs.values():  # the peers compile for this number of members
        job()
    times = median_times(jobs, 0, turns=2)
    peers = list(times)[2:]
    return [
        row(f"Sweep of {MEMBERS} values of p: {case.title}", times, "points", peers),
        row("with gaps and energy", times, "all", peers),
    ]


def iterates(steps: int = 100_000) -> list[list[str]]:
    import jax

    jax.config.update("jax_enable_x64", True)
    problem, eta, p = contenders.our_problem(SMALL.key, None), SMALL.h**2, 3
    grad = contenders.gradient(SMALL.data, np, expit)
    traced_grad = contenders.gradient(SMALL.data, jax.numpy, jax.nn.sigmoid)

    def plain() -> np.ndarray:
        xs, z = np.zeros((steps + 1, problem.n)), np.zeros(problem.n)
        for k in range(steps):
            alpha = p / (k + p)
            y = xs[k] + alpha * (z - xs[k])
            move = eta * grad(y)
            xs[k + 1], z = y - move, z - move / alpha
        return xs

    def step(state: Any, k: Any) -> Any:
        (x, z), alpha = state, p / (k + p)
        y = x + alpha * (z - x)
        move = eta * traced_grad(y)
        return (y - move, z - move / alpha), x

    program = jax.jit(lambda x0: jax.lax.scan(step, (x0, x0), np.arange(steps + 1.0))[1])

    def scan() -> np.ndarray:
        return np.asarray(program(np.zeros(problem.n)))

    def ours(keep: str) -> np.ndarray:
        return dz.iterate(dz.NesterovSpokoiny(eta), problem, steps, keep=keep).x

    assert max(largest_error(ours("points"), peer()) for peer in (plain, scan)) < 1e-10
    jobs = {"NumPy loop": plain, "lax.scan": scan, "points": partial(ours, "points"), "all": partial(ours, "all")}
    times = median_times(jobs, 0.3, turns=2)
    return [
        row(f"100,000 iterates: {SMALL.title}", times, "points", ["NumPy loop"]),
        row("with gaps and energy", times, "all", ["NumPy loop"]),
        row("points alone, against a compiled loop", times, "points", ["lax.scan"]),
    ]


def command_line() -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "compare": process("-m", "nsa_ode", "compare", "--problem", "logistic", "--out", folder),
            "plain script": process(Path(__file__).with_name("plain_compare.py"), Path(folder) / "plain.png"),
            "help": process("-m", "nsa_ode", "--help"),
        }
        times = median_times(jobs, 0, turns=2)
    return [
        row("`nsa-ode compare`, whole process", times, "compare", ["plain script"]),
        ["`nsa-ode --help`", shown(times["help"]), "", ""],
    ]


def phase_diagram(side: int = 40) -> list[list[str]]:
    """The whole process, with its fitted rates, its files and its figures."""
    grid = ["--grid", f"r=1:6:{side}", "--grid", f"c=0:1:{side}", "--t-end", 50, "--rate", "gap"]
    with tempfile.TemporaryDirectory() as folder:
        words = ["sweep", "--flow", "su-boyd-candes", "--f", "x^4 + y^4 + c*(x + 2y)^2", *grid, "--out", folder]
        times = best_times({"ours": process("-m", "nsa_ode", *words)}, 0, turns=1)
    return [[f"Phase diagram over (r, c), {side} × {side}, whole process", shown(times["ours"]), "", ""]]


if __name__ == "__main__":
    sweeps = [line for case in SWEPT for line in sweep(case)]
    print(table(["Work", "nsa-ode", "Peer", "Against it"], [*sweeps, *iterates(), *command_line(), *phase_diagram()]))
