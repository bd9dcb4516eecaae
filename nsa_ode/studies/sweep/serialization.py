"""Sending a job to another process, and checking that it is the same job when it arrives."""

import pickle
import threading
import uuid
from typing import Any, NamedTuple

import nsa_ode
from discretizations.core.arrays import Indices
from discretizations.core.errors import InputError
from nsa_ode.problems.user_code import dumps, loads
from nsa_ode.studies.sweep.cache_key import different_digests, different_probes, digests_of, probes_of
from nsa_ode.studies.sweep.job import Chunk, Job

_cached_job: dict[str, Job] = {}  # in a worker: the job that it was last sent, with whatever that has compiled
_cache_lock = threading.Lock()  # the threads of one worker share it


class SerializedJob(NamedTuple):
    """A pickled job under a unique key. The fields are plain values, so that a worker of any version can read them."""

    key: str
    version: str
    content: bytes | None  # None: the worker may have the job already


def serialize(job: Job) -> SerializedJob:
    expected = {"probes": probes_of(job), "digests": digests_of(job) if job.is_pure else None}
    try:
        pickled = dumps(job)
    except Exception as error:  # an object refuses to be pickled in a way of its own
        raise InputError(
            f"The problem cannot be sent to another process ({error}). Use a ThreadPoolExecutor."
        ) from None
    content = pickle.dumps({"job": pickled, **expected})
    return SerializedJob(uuid.uuid4().hex, nsa_ode.__version__, content)


def run_in_worker(key: str, version: str, content: bytes | None, members: Indices) -> Chunk | None:
    """Run a chunk in a worker. It returns None if the worker lacks the job and `content` is None."""
    if version != nsa_ode.__version__:
        raise InputError(
            f"A worker has nsa-ode {nsa_ode.__version__}, and this process has {version}. "
            "Install the same version on every worker."
        )
    with _cache_lock:
        if key not in _cached_job:
            if content is None:
                return None
            _cached_job.clear()
            _cached_job[key] = _deserialize(**pickle.loads(content))
        job = _cached_job[key]
    return job.run(members)


def _deserialize(job: bytes, probes: Any, digests: dict[str, str] | None) -> Job:
    """Unpickle and verify a job. A module's function is pickled by name, so its code or globals may differ here."""
    try:
        arrived: Job = loads(job)
    except Exception as error:
        raise InputError(
            f"A worker cannot rebuild the problem ({error!r}). Install its modules there, or use a ThreadPoolExecutor."
        ) from None
    changed = [] if digests is None else different_digests(digests_of(arrived), digests)
    changed = changed or different_probes(probes_of(arrived), probes)
    if changed:
        raise InputError(
            f"A worker's copy of the sweep differs from ours ({', '.join(changed)}). A module of yours has other code "
            "or other globals there. Restart the workers, pass such values in a closure, or use a ThreadPoolExecutor."
        )
    return arrived
