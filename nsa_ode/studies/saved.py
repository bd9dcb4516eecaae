"""`load`, and the list of everything that a saved file may hold."""

import os
from pathlib import Path
from typing import Any

from discretizations import Run
from discretizations.core.records import DynamicsInfo, ProblemInfo
from nsa_ode.solvers.trajectory import Event, SolverInfo, Trajectory
from nsa_ode.storage import netcdf
from nsa_ode.studies.compare import Comparison, Match
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.studies.order import OrderFit, OrderStudy
from nsa_ode.studies.plane import Plane
from nsa_ode.studies.rates import Race, Rate
from nsa_ode.studies.sweeps.sweep import Failure, Sweep
from nsa_ode.studies.verdict import Verdict

_RECORDS = (
    Trajectory, Comparison, EnergyStudy, OrderStudy, Race, Sweep,
    Run, DynamicsInfo, ProblemInfo, SolverInfo, Event, Match, Plane, Verdict, OrderFit, Rate, Failure,
)  # fmt: skip


def load(path: str | os.PathLike[str]) -> Any:
    """A result that `save` wrote, in this release or an earlier one."""
    return netcdf.read(Path(path), {kind.__name__: kind for kind in _RECORDS})
