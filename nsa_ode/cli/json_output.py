"""Results as one strict JSON document, in which whatever is unknown is null."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, is_dataclass
from functools import singledispatch
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from discretizations import Run
from discretizations.core.arrays import Array
from discretizations.core.results import ProblemInfo
from nsa_ode import Comparison, EnergyStudy, OrderStudy, Race, Sweep, Trajectory
from nsa_ode.io import Result
from nsa_ode.studies.verdict import Verdict

Document: TypeAlias = dict[str, Any]


def problem_of(result: Any) -> ProblemInfo:
    problem: ProblemInfo = result.path.problem if isinstance(result, EnergyStudy) else result.problem
    return problem


def of_results(results: Sequence[Result]) -> Document:
    """The document of one result, or of several flows on one problem."""
    document: Document = {"problem": problem_of(results[0])} | _of_result(results[0])
    for result in results[1:]:
        document["flows"] |= _of_result(result)["flows"]
    return document


def dumps(document: Mapping[str, Any]) -> str:
    return json.dumps(_strict(document), indent=2, allow_nan=False)


def _strict(node: object) -> object:
    """The node in JSON's own types, which have neither NaN nor infinity."""
    if isinstance(node, np.ndarray | np.generic):
        node = node.tolist()
    if is_dataclass(node):
        node = {field.name: getattr(node, field.name) for field in fields(node)}
    if isinstance(node, Mapping):
        return {key: _strict(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_strict(value) for value in node]
    if isinstance(node, float) and not math.isfinite(node):
        return None
    return str(node) if isinstance(node, Path) else node


def _last(values: Array | None) -> Array | None:
    return None if values is None else values[..., -1]


def _ending(series: Run | Trajectory) -> Document:
    return {
        "final_value": _last(series.value),
        "final_gap": _last(series.gap),
        "final_gap_floor": _last(series.floor),
        "final_energy": _last(series.energy),
        "t_end": series.t[-1],
        "guaranteed": series.guaranteed,
    }


def _path(path: Trajectory) -> Document:
    return {"parameters": path.flow.parameters, **_ending(path), "events": path.events, "solver": path.solver}


def _run(run: Run) -> Document:
    return {**asdict(run.method), **_ending(run), "steps": run.k[-1], "departure": run.departure, "calls": run.calls}


def _judged(verdict: Verdict | None) -> Document:
    return {"energy_monotone": None if verdict is None else verdict.monotone, "verdict": verdict}


@singledispatch
def _of_result(result: Any) -> Document:
    """A result with no entry below gives its own account."""
    document: Document = result._document()
    return document


@_of_result.register
def _of_comparison(result: Comparison) -> Document:
    flows = {
        label: {"max_error": np.nanmax(result.error[label]), **_judged(result.verdicts[label]), **_path(path)}
        for label, path in result.paths.items()
    }
    return {"method": _run(result.run) | _judged(result.method_verdict), "flows": flows}


@_of_result.register
def _of_trajectory(result: Trajectory) -> Document:
    return {"flows": {result.flow.name: _path(result)}}


@_of_result.register
def _of_energy_study(result: EnergyStudy) -> Document:
    account = {**_judged(result.verdict), "balance": result.balance, **_path(result.path)}
    return {"flows": {result.path.flow.name: account}}


@_of_result.register
def _of_order_study(result: OrderStudy) -> Document:
    fits = {label: asdict(fit) | {"errors": result.error[label]} for label, fit in result.fits.items()}
    return {"method": result.method, "h": result.h, "hold": result.hold, "flows": fits}


@_of_result.register
def _of_race(result: Race) -> Document:
    entries = {
        label: {**_ending(entry), **asdict(result.rates[label]), "calls": result.calls[label][-1]}
        for label, entry in result.entries.items()
    }
    return {"steps": result.k[-1], "entries": entries}


@_of_result.register
def _of_sweep(result: Sweep) -> Document:
    *axes, _clock = result.coords.items()
    return {
        "base": result.base,
        "grid": dict(axes),
        "final_value": _last(result.value),
        "final_gap": _last(result.gap),
        "failures": result.failures,
    }
