"""A folder of finished chunks, from which a sweep resumes. It belongs to one set of settings."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from nsa_ode.solvers.sampling import candidate_energy
from nsa_ode.solvers.system import System
from nsa_ode.storage import atomically
from nsa_ode.storage.netcdf import FORMAT_VERSION
from nsa_ode.studies.sweeps.job import Chunk, Job


def _digest(values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float).tobytes()).hexdigest()


def _behaviour(job: Job) -> list[float]:
    """Functions cannot be compared, so the problem and the dynamics are known by their values at fixed points."""
    problem, base, rng = job.problem.objective(), job.base, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        x = problem.x0 + 0.01 * (1 + abs(problem.x0)) * rng.uniform(size=problem.x0.size)
        seen = [
            problem.smooth.value(x),
            problem.grad(x),
            problem.penalty_prox(100 * x, 1.0),
            problem.penalty_prox(-100 * x, 1.0),
        ]
        if not base.built_in and hasattr(base, "step"):
            seen += list(base.step(3, base.initial_state(problem), problem).values())
        elif hasattr(base, "vector_field"):
            system, t = System(base, problem), base.t0 + 0.7
            y = system.start() + 0.01
            seen += [] if base.built_in else [system.field(t, y), y]
            seen += [] if base.candidate is None else [candidate_energy(system, problem, np.array([t]), y[None])]
    return [float(np.nan_to_num(np.sum(rng.uniform(1, 2, np.shape(v)) * np.abs(v)))) for v in seen]


class Store:
    def __init__(self, folder: Path, job: Job, asked: str) -> None:
        """`backend` is the one that the store was begun with, which "auto" must go on using."""
        self.folder, index, base = folder, folder / "sweep.json", job.base.describe()
        settings: dict[str, Any] = {
            "format version": FORMAT_VERSION,
            "flow or method": [base.name, {name: v for name, v in base.parameters.items() if name not in job.grid}],
            "grid": [[name, _digest(values)] for name, values in job.grid.items()],
            "times or steps": _digest(job.clock),
            "start": _digest(job.problem.objective().x0),
            "backend": [asked, job.settings.solver],
            "tolerances": [job.settings.rtol, job.settings.atol],
            "keep": job.keep,
        }
        mine: dict[str, Any] = {"settings": settings, "behaviour": _behaviour(job), "backend": job.settings.backend}
        if not index.exists():
            if folder.is_file() or any(folder.glob("chunk-*.npz")):
                raise InputError(f"{folder} is in use, but is not the store of a sweep. Choose another folder.")
            with atomically(index) as scratch:
                scratch.write_text(json.dumps(mine, indent=1))
        try:
            theirs = json.loads(index.read_text())
            differs = [name for name, value in settings.items() if theirs["settings"][name] != value]
            same = len(theirs["behaviour"]) == len(mine["behaviour"]) and np.allclose(
                theirs["behaviour"], mine["behaviour"], 1e-12, 0
            )
            self.backend: str = theirs["backend"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{index} is damaged. Choose another store, or delete this one.") from None
        if differs or not same:
            raise InputError(
                f"The store {folder} is from a sweep with different settings "
                f"({', '.join(differs) or 'the problem or a function'}). "
                "Choose another store, or delete this one."
            )

    def _path(self, members: Array) -> Path:
        return self.folder / f"chunk-{members[0]:07d}.npz"

    def read(self, members: Array) -> Chunk | None:
        """The chunk, or None if it is absent or damaged and has to be computed."""
        try:
            with self._path(members).open("rb") as stream, np.load(stream) as file:
                arrays = dict(file)
            failures, notes = json.loads(str(arrays.pop("remarks")))
            whole = np.array_equal(arrays.pop("members"), members)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return (
            Chunk(members, arrays, {int(member): cause for member, cause in failures.items()}, notes) if whole else None
        )

    def write(self, chunk: Chunk) -> None:
        extras: dict[str, Any] = {"members": chunk.members, "remarks": json.dumps([chunk.failures, chunk.notes])}
        with atomically(self._path(chunk.members)) as scratch:
            np.savez(scratch, **extras, **chunk.arrays)
