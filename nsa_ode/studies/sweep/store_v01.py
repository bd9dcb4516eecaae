"""Stores that version 0.1 began. They hold no digests, only settings and the sizes of a few probes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

import discretizations as dz
from discretizations.core.arrays import Array
from nsa_ode.studies.sweep.cache_key import PROBE_RTOL, Prober, different_settings, settings_of
from nsa_ode.studies.sweep.grid import START_AXIS
from nsa_ode.studies.sweep.job import Chunk, Job

WARNING = (
    "The store {folder} was begun by nsa-ode 0.1, which knew a problem and a function only by a few of their values. "
    "These match, so it is resumed. If the data, a penalty or a function has changed since, delete the store."
)
_SAME_MINIMUM = 1e-8  # as a share of the value and the gap at the start: wide enough for a minimum that 0.1 searched
_RAW_ERROR = re.compile(r"\w+\(.*\)", re.DOTALL)  # the repr of an exception, such as MemoryError()


def is_v01_index(index: Mapping[str, Any]) -> bool:
    return "behaviour" in index


def differences(index: Mapping[str, Any], job: Job) -> list[str]:
    """In what the job differs from the sweep of this index, as far as that can tell."""
    names = different_settings(settings_of(job), index["settings"], job.base)
    if not names and not _behaves_as(index["behaviour"], job):
        names.append("the problem or a function")
    return names


def _behaves_as(stored: list[float], job: Job) -> bool:
    """The objective was always probed, and a candidate energy too. The count shows whether the rule was."""
    has_candidate = not isinstance(job.base, dz.Method) and job.base.candidate is not None
    prober = Prober(job.base, job.problem.objective())
    readings = prober.read(Prober.objective)
    if len(stored) > len(readings) + has_candidate:
        readings += prober.read(Prober.rule)
    if has_candidate:
        readings += prober.read(Prober.energy)
    sizes = [reading.size for reading in readings]
    return len(sizes) == len(stored) and np.allclose(sizes, stored, rtol=PROBE_RTOL, atol=0)


def has_other_minimum(chunk: Chunk, job: Job) -> bool:
    """Whether the chunk's gaps were measured from another f⋆, which gives away a change that the probes miss."""
    if "gap" not in chunk.arrays:
        return False
    value: Array = chunk.arrays["value"][:, 0]
    gap: Array = chunk.arrays["gap"][:, 0]
    f_star = job.problem.f_star
    if f_star is None:
        return False
    if START_AXIS in job.grid.axes and not job.problem.objective().convex:
        return False  # each start may have a local minimum of its own
    return bool(np.any(abs(value - gap - f_star) > _SAME_MINIMUM * (abs(value) + abs(gap))))


def usable_part(chunk: Chunk, job: Job) -> Chunk:
    """The chunk without its retryable failures, and without members that lack a gap which is known today."""
    chunk.retryable_failures.update(member for member, cause in chunk.failures.items() if _RAW_ERROR.fullmatch(cause))
    if "value" in chunk.arrays and ("gap" in chunk.arrays) != (job.problem.f_star is not None):
        chunk.retryable_failures.update(chunk.members.tolist())
    return chunk.settled()
