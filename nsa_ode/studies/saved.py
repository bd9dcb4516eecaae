"""`load`, and the list of everything that a saved file may hold."""

import os
from pathlib import Path
from typing import Any

from discretizations import Run
from discretizations.core.results import DynamicsInfo, ProblemInfo
from nsa_ode.io import result
from nsa_ode.solvers.trajectory import Event, SolverInfo, Trajectory
from nsa_ode.studies.compare import Comparison, Match
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.studies.ensemble.result import Band, Cloud, Ensemble
from nsa_ode.studies.order import OrderFit, OrderStudy
from nsa_ode.studies.projection import Plane
from nsa_ode.studies.rates import Race, Rate
from nsa_ode.studies.sweep import Failure, Sweep
from nsa_ode.studies.verdict import Verdict

_RESULTS = (Trajectory, Comparison, EnergyStudy, OrderStudy, Race, Sweep, Ensemble)
_PARTS_OF_A_PATH = (Run, DynamicsInfo, ProblemInfo, SolverInfo, Event)
_PARTS_OF_A_STUDY = (Match, Plane, Verdict, OrderFit, Rate, Failure, Cloud, Band)
_RECORDS = (*_RESULTS, *_PARTS_OF_A_PATH, *_PARTS_OF_A_STUDY)


def load(path: str | os.PathLike[str]) -> Any:
    """Read back a result that `save` wrote, in this release or an earlier one.

    Args:
        path: The NetCDF file.

    Example:
        >>> import tempfile, nsa_ode
        >>> path = nsa_ode.solve(nsa_ode.flows.GradientFlow(), nsa_ode.problems.named("valley"), [0, 1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     nsa_ode.load(path.save(f"{folder}/path.nc")).flow.name
        'gradient-flow'
    """
    return result.read_netcdf(Path(path), {kind.__name__: kind for kind in _RECORDS})
