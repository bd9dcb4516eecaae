"""Timing at the same measured error, on a noisy machine."""

import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import numpy as np

Answer = TypeVar("Answer")

ERROR = 1e-8
RUNS = 3
_LEAST_TURNS, _MOST_TURNS = 3, 60


def largest_error(x: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(x - reference, axis=-1).max()) if x.shape == reference.shape else np.inf


def loosest_tolerance(
    solver: Callable[[float], np.ndarray], reference: np.ndarray, goal: float = ERROR
) -> float | None:
    """The loosest tolerance, in steps of √10, at which the error is at most `goal`."""
    exponent = np.log10(goal) + 1
    while exponent >= -15:
        error = largest_error(solver(10**exponent), reference)
        if error <= goal:
            return float(10**exponent)
        exponent -= 0.5 if error < 30 * goal else 1.0
    return None


def best_times(
    jobs: Mapping[str, Callable[[], Any]], seconds: float = 2.0, turns: int = _LEAST_TURNS
) -> dict[str, float]:
    """The least time of each job. They take turns, so that a slow spell of the machine falls on all alike.

    Each has at least so many `turns`, and more until it has used its `seconds`.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for turn in range(_MOST_TURNS):
        for name, job in jobs.items():
            if turn < turns or sum(times[name]) < seconds:
                began = time.perf_counter()
                job()
                times[name].append(time.perf_counter() - began)
    return {name: min(seen) for name, seen in times.items()}


def median_times(
    jobs: Mapping[str, Callable[[], Any]], seconds: float, turns: int = _LEAST_TURNS, runs: int = RUNS
) -> dict[str, float]:
    """The median, over several runs, of each job's least time."""
    found = [best_times(jobs, seconds, turns) for _ in range(runs)]
    return {name: median(times[name] for times in found) for name in jobs}


def remembered(folder: Path | None, key: str, find: Callable[[], Answer]) -> Answer:
    """`find()`, kept in the folder if there is one. It is for references and peers' tolerances, which do not change."""
    if folder is None:
        return find()
    path = folder / f"{key}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(find()))
    return pickle.loads(path.read_bytes())


def process(*arguments: Any) -> Callable[[], Any]:
    return lambda: subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def shown(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
