"""A sweep, a long run of iterates, and the command line, each against what a user would write."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import contenders
import jax
import numpy as np
from cases import CASES
from scipy.special import expit
from timing import best_times, largest_error, loosest_tolerance, process, shown, table

import discretizations as dz
import nsa_ode

CASE = CASES["small"]


def row(title: str, times: dict[str, float], ours: str, peers: list[str]) -> list[str]:
    peer = min(peers, key=times.__getitem__)
    return [title, shown(times[ours]), f"{shown(times[peer])} ({peer})", f"**{times[peer] / times[ours]:.3g}×**"]


def sweeps() -> list[list[str]]:
    ps, problem = np.linspace(2, 10, 256), contenders.our_problem(CASE)
    checked = slice(None, None, 15)
    reference = np.array([contenders.with_scipy(CASE, "DOP853", p)(1e-13) for p in ps[checked]])
    flow = nsa_ode.flows.NSA(beta=CASE.beta)
    solvers: dict[str, Any] = {
        keep: lambda tol, keep=keep: (
            nsa_ode.sweep(flow, problem, grid={"p": ps}, t=CASE.t, solver="Tsit5", rtol=tol, atol=tol, keep=keep).x
        )
        for keep in ("points", "all")
    }
    for method in ("Tsit5", "Dopri8"):
        program = jax.jit(jax.vmap(contenders.diffrax_program(CASE, method), in_axes=(None, 0)))
        solvers[f"vmap of diffrax {method}"] = lambda tol, program=program: np.asarray(program(tol, ps))
    tolerance = lambda solver: loosest_tolerance(lambda tol: solver(tol)[checked], reference)
    times = best_times({name: partial(solver, tolerance(solver)) for name, solver in solvers.items()}, 4)
    peers = list(times)[2:]
    return [
        row("Sweep of 256 values of p, logistic 200×5", times, "points", peers),
        row("with gaps and energy", times, "all", peers),
    ]


def iterates(steps: int = 100_000) -> list[list[str]]:
    problem, grad, eta, p = contenders.our_problem(CASE), contenders.gradient(CASE, np, expit), CASE.h**2, 3

    def plain() -> np.ndarray:
        xs, z = np.zeros((steps + 1, CASE.n)), np.zeros(CASE.n)
        for k in range(steps):
            alpha = p / (k + p)
            y = xs[k] + alpha * (z - xs[k])
            move = eta * grad(y)
            xs[k + 1], z = y - move, z - move / alpha
        return xs

    jax.config.update("jax_enable_x64", True)
    traced_grad = contenders.gradient(CASE, jax.numpy, jax.nn.sigmoid)

    def step(state: Any, k: Any) -> Any:
        (x, z), alpha = state, p / (k + p)
        y = x + alpha * (z - x)
        move = eta * traced_grad(y)
        return (y - move, z - move / alpha), x

    program = jax.jit(lambda x0: jax.lax.scan(step, (x0, x0), np.arange(steps + 1.0))[1])
    scan = lambda: np.asarray(program(np.zeros(CASE.n)))
    ours = lambda keep: dz.iterate(dz.NesterovSpokoiny(eta), problem, steps, keep=keep).x
    assert max(largest_error(ours("points"), peer()) for peer in (plain, scan)) < 1e-10
    jobs = {"NumPy loop": plain, "lax.scan": scan, "points": partial(ours, "points"), "all": partial(ours, "all")}
    times = best_times(jobs, 6)
    return [
        row("100,000 iterates, logistic 200×5", times, "points", ["NumPy loop"]),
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
        times = best_times(jobs, 15)
    return [
        row("`nsa-ode compare`, whole process", times, "compare", ["plain script"]),
        ["`nsa-ode --help`", shown(times["help"]), "", ""],
    ]


if __name__ == "__main__":
    print(table(["Work", "nsa-ode", "Peer", "Against it"], [*sweeps(), *iterates(), *command_line()]))
