"""Results as one strict JSON document, in which whatever is unknown is null."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from discretizations.core.records import ProblemInfo
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.studies.order import OrderStudy
from nsa_ode.studies.rates import Race


def problem_of(result: Any) -> ProblemInfo:
    return result.path.problem if isinstance(result, EnergyStudy) else result.problem


def _ending(series: Any) -> dict[str, Any]:
    last = lambda values: None if values is None else values[-1]
    return {
        "final_value": last(series.value),
        "final_gap": last(series.gap),
        "final_gap_floor": last(series.floor),
        "final_energy": last(series.energy),
        "t_end": series.t[-1],
        "guaranteed": series.guaranteed,
    }


def _path(path: Trajectory) -> dict[str, Any]:
    events = [asdict(event) for event in path.events]
    return {"parameters": path.flow.parameters, **_ending(path), "events": events, "solver": asdict(path.solver)}


def _judged(verdict: Any) -> dict[str, Any]:
    return {"energy_monotone": verdict.monotone, "verdict": asdict(verdict)}


def _document(result: Any) -> dict[str, Any]:
    if isinstance(result, Comparison):
        run = result.run
        return {
            "method": asdict(run.method)
            | _ending(run)
            | {"steps": run.k[-1], "departure": run.departure, "calls": run.calls},
            "flows": {
                label: {"max_error": result.error[label].max(), **_judged(result.verdicts[label]), **_path(path)}
                for label, path in result.paths.items()
            },
        }
    if isinstance(result, Trajectory):
        return {"flows": {result.flow.name: _path(result)}}
    if isinstance(result, EnergyStudy):
        return {
            "flows": {result.path.flow.name: _judged(result.verdict) | {"balance": result.balance} | _path(result.path)}
        }
    if isinstance(result, OrderStudy):
        fits = {label: asdict(fit) | {"errors": result.error[label]} for label, fit in result.fits.items()}
        return {"method": asdict(result.method), "h": result.h, "hold": result.hold, "flows": fits}
    if isinstance(result, Race):
        return {
            "entries": {label: _ending(entry) | asdict(result.rates[label]) for label, entry in result.entries.items()}
        }
    return {
        "base": asdict(result.base),
        "grid": dict(list(result.coords.items())[:-1]),
        **{f"final_{name}": None if (v := getattr(result, name)) is None else v[..., -1] for name in ("value", "gap")},
        "failures": [asdict(failure) for failure in result.failures],
    }


def _strict(node: Any) -> Any:
    if isinstance(node, np.ndarray | np.generic):
        node = node.tolist()
    if isinstance(node, dict):
        return {key: _strict(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_strict(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def as_json(results: Sequence[Any], files: Sequence[Path]) -> str:
    parts = [_document(result) for result in results]
    document = {"problem": asdict(problem_of(results[0]))} | parts[0]
    for part in parts[1:]:  # several flows on one problem
        document["flows"] |= part["flows"]
    notes = list(dict.fromkeys(note for result in results for note in result.notes))
    return json.dumps(_strict(document | {"notes": notes, "files": list(map(str, files))}), indent=2, allow_nan=False)
