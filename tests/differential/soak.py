"""Run the generators on many seeds, and list the faults: `make soak`, or `make soak SOAK_FLAGS="--cases 100 steps"`."""

import argparse
import importlib
import importlib.util
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from differential import GENERATORS

CASES_PER_PROCESS = 200  # a fresh process then frees what JAX has compiled
CASES_PER_TASK = 25


def outcomes(name, seeds):
    check, found = importlib.import_module(f"differential.{name}").check, Counter()
    for seed in seeds:
        try:
            found[check(seed)] += 1
        except Exception:
            found["FAULT"] += 1
            print(f"--- {name}, seed {seed}\n{traceback.format_exc(limit=-2)}", flush=True)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("generators", nargs="*", default=GENERATORS)
    parser.add_argument("--cases", type=int, default=1000, help="for each generator")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int)
    options, faults = parser.parse_args(), 0
    seeds = range(options.first, options.first + options.cases)
    tasks = [seeds[i : i + CASES_PER_TASK] for i in range(0, len(seeds), CASES_PER_TASK)]
    for name in options.generators:
        if name == "torch_models" and importlib.util.find_spec("torch") is None:
            print(f"{name}: skipped, since PyTorch is not installed")
            continue
        total = Counter()
        tasks_per_round = (options.workers or 2) * CASES_PER_PROCESS // CASES_PER_TASK
        for i in range(0, len(tasks), tasks_per_round):
            batch = tasks[i : i + tasks_per_round]
            with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
                total += sum(pool.map(outcomes, [name] * len(batch), batch), Counter())
        print(f"{name}: {dict(total)}", flush=True)
        faults += total["FAULT"]
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
