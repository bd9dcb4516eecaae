"""Resuming stores of version 0.1. They hold no digests, only settings and the magnitudes of a few probes."""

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
_MINIMUM_RTOL = 1e-8  # relative to |f| + |gap| at the start; it allows for an f⋆ that 0.1 found numerically
_EXCEPTION_REPR = re.compile(r"\w+\(.*\)", re.DOTALL)  # such as MemoryError()


def is_v01_index(index: Mapping[str, Any]) -> bool:
    return "behaviour" in index


def differences(index: Mapping[str, Any], job: Job) -> list[str]:
    """The names of what differs between the job and the stored sweep, as far as this index can tell."""
    names = different_settings(settings_of(job), index["settings"], job.base)
    if not names and not _probes_match(index["behaviour"], job):
        names.append("the problem or a function")
    return names


def _probes_match(stored: list[float], job: Job) -> bool:
    """0.1 always probed the objective and any candidate energy. The length shows whether it probed the dynamics."""
    has_candidate = not isinstance(job.base, dz.Method) and job.base.candidate is not None
    prober = Prober(job.base, job.problem.objective())
    checksums = prober.checksums(Prober.objective)
    if len(stored) > len(checksums) + has_candidate:
        checksums += prober.checksums(Prober.rule)
    if has_candidate:
        checksums += prober.checksums(Prober.energy)
    sizes = [checksum.absolute for checksum in checksums]
    return len(sizes) == len(stored) and np.allclose(sizes, stored, rtol=PROBE_RTOL, atol=0)


def has_other_minimum(chunk: Chunk, job: Job) -> bool:
    """Whether the chunk's gaps were measured from another f⋆, which reveals a change that the probes miss."""
    if "gap" not in chunk.arrays:
        return False
    value: Array = chunk.arrays["value"][:, 0]
    gap: Array = chunk.arrays["gap"][:, 0]
    f_star = job.problem.f_star
    if f_star is None:
        return False
    if START_AXIS in job.grid.axes and not job.problem.objective().convex:
        return False  # each start may have a local minimum of its own
    return bool(np.any(abs(value - gap - f_star) > _MINIMUM_RTOL * (abs(value) + abs(gap))))


def usable_part(chunk: Chunk, job: Job) -> Chunk:
    """The chunk without its retryable failures, and without members that lack a gap which is known today."""
    chunk.retryable_failures.update(
        member for member, cause in chunk.failures.items() if _EXCEPTION_REPR.fullmatch(cause)
    )
    if "value" in chunk.arrays and ("gap" in chunk.arrays) != (job.problem.f_star is not None):
        chunk.retryable_failures.update(chunk.members.tolist())
    return chunk.without_retryable()
