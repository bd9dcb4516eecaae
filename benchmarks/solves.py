"""Single solves against SciPy, diffrax, CyRK and heyoka, at the same measured error."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import contenders
from cases import FROM_FILES, Case
from timing import ERROR, loosest_tolerance, median_times, process, remembered, shown, table

LIBRARIES = ("SciPy", "diffrax", "CyRK", "heyoka")
OURS, OURS_IN_FULL = "nsa-ode points", "nsa-ode all"
DAMPED = [Case(key) for key in ("small", "heart", "diabetes", "cancer", "wine", "softmax", "digits", "large")]
UNDAMPED = [Case(key, damped=False) for key in ("small", "heart", "diabetes", "softmax", "digits")]
SOME = [Case(key) for key in ("small", "heart", "diabetes", "cancer", "wine", "softmax", "digits")]
LIMIT = "BLAS alone"
SECONDS = 0.15  # for each contender, in each run of each row


class Part(NamedTuple):
    title: str
    cases: list[Case]
    goal: float = ERROR
    has_mean: bool = True


PARTS = {
    "main": Part("1,000 steps, error 1e-8", DAMPED + UNDAMPED),
    "tight": Part("1,000 steps, error 1e-11", DAMPED, goal=1e-11),
    "long": Part("10,000 steps, error 1e-8", [replace(case, steps=10_000) for case in SOME]),
    "special": Part(
        "Special cases, error 1e-8",
        [Case("stiff", steps=3000), Case("arrives"), Case("squares", steps=10_000)],
        has_mean=False,
    ),
}
COLD = [
    Case("small"),
    Case("cancer"),
    Case("digits"),
    Case("digits", damped=False),
    Case("large"),
    Case("stiff", steps=3000),
]


def tolerances_for(case: Case, names: tuple[str, ...], goal: float, cache: Path | None = None) -> dict[str, float]:
    """Of those contenders that can meet the goal. The reference is SciPy's, at its finest tolerance."""
    key = f"{case.key} {case.damped} {case.steps}"
    reference = remembered(cache, key, partial(contenders.reference, case))

    def search(name: str) -> float | None:
        return loosest_tolerance(contenders.build(name, case), reference, goal)

    found = {
        name: remembered(None if name == OURS else cache, f"{key} {goal} {name}", partial(search, name))
        for name in names
    }
    return {name: tolerance for name, tolerance in found.items() if tolerance is not None}


def peers_for(case: Case) -> tuple[str, ...]:
    if case.is_stiff:
        return contenders.IMPLICIT
    if case.key == "large":  # LSODA takes minutes on it at tight tolerances
        return tuple(name for name in contenders.EXPLICIT if "LSODA" not in name)
    suits_taylor = case.data.loss == "logistic" and case.data.A.size <= contenders.MAX_TAYLOR_ENTRIES
    return (*contenders.EXPLICIT, contenders.TAYLOR) if suits_taylor else contenders.EXPLICIT


def best_of(library: str, times: dict[str, float]) -> str:
    name = min((name for name in times if name.startswith(library)), key=times.__getitem__, default=None)
    return "–" if name is None else f"{shown(times[name])} ({name.split()[1]})"


def lead(times: dict[str, float]) -> float:
    return min(seconds for name, seconds in times.items() if name.startswith(LIBRARIES)) / times[OURS]


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def warm(part: Part, cases: list[Case], cache: Path | None) -> None:
    print(table([part.title, "nsa-ode", "Gaps and energy add", LIMIT, *LIBRARIES, "Against the best"], []))
    leads = []
    for case in cases:
        tolerances = tolerances_for(case, (OURS, *peers_for(case)), part.goal, cache)
        if OURS not in tolerances:
            print_row(case.title, "misses", *[""] * (len(LIBRARIES) + 3))
            continue
        tolerances[OURS_IN_FULL] = tolerances[OURS]
        jobs = {name: partial(contenders.build(name, case), tolerance) for name, tolerance in tolerances.items()}
        jobs[LIMIT] = contenders.blas_limit(case, tolerances[OURS])
        for job in jobs.values():  # to compile
            job()
        times = median_times(jobs, SECONDS, turns=1)
        leads.append(lead(times))
        added, peers = times[OURS_IN_FULL] / times[OURS] - 1, (best_of(library, times) for library in LIBRARIES)
        print_row(
            case.title,
            shown(times[OURS]),
            f"{added:.0%}",
            "–" if case.data.loss == "least-squares" else shown(times[LIMIT]),
            *peers,
            f"**{leads[-1]:.2g}×**",
        )
    if part.has_mean:
        print_row("Geometric mean", *[""] * (len(LIBRARIES) + 3), f"**{geometric_mean(leads):.2g}×**")
    print()


def cold(cache: Path | None) -> None:
    """The other peers are left out: they compile for some seconds, and so trail SciPy in every row."""
    print(table(["A whole process, error 1e-8", "nsa-ode", "SciPy", "Against it"], []))
    for case in COLD:
        names = (OURS, *(name for name in peers_for(case) if name.startswith("SciPy")))
        command = partial(process, Path(contenders.__file__))
        jobs = {
            name: command(name, case.key, case.damped, case.steps, tolerance)
            for name, tolerance in tolerances_for(case, names, ERROR, cache).items()
        }
        times = median_times(jobs, 0, turns=1)
        print_row(case.title, shown(times[OURS]), best_of("SciPy", times), f"**{lead(times):.2g}×**")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} and cold; by default all")
    parser.add_argument("--data", type=Path, help="a folder with heart_scale and winequality-red.csv, for their rows")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the references and the peers' tolerances")
    options = parser.parse_args()
    for name in options.parts or [*PARTS, "cold"]:
        if name == "cold":
            cold(options.cache)
        else:
            cases = [case for case in PARTS[name].cases if options.data or case.key not in FROM_FILES]
            warm(PARTS[name], [replace(case, folder=options.data) for case in cases], options.cache)


if __name__ == "__main__":
    main()
