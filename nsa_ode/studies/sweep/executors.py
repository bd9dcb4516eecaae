"""Chunks on a pool of threads or processes, or on a Dask cluster."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from discretizations.core.arrays import Indices
from discretizations.core.errors import InputError, RunError
from nsa_ode.studies.sweep.chunk import Chunk
from nsa_ode.studies.sweep.job import COMPILED, Job
from nsa_ode.studies.sweep.parcel import Parcel, packed, work
from nsa_ode.studies.sweep.probes import probed

_QUEUED = 2  # chunks out for each thread, so that the next is at hand when one ends
_BACKLOG = 16  # more on a cluster: one that adapts its size starts workers only for tasks that wait
_KILLED = "Its worker died while it ran alone, so it crashes the process or takes too much memory."


def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from loky import cpu_count

    return int(cpu_count())


class Workers:
    """Something that runs the chunks of one job."""

    def capacity(self) -> int:
        """How many chunks should be out at a time."""
        raise NotImplementedError

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        """A future of the chunk, or of None if the worker needs the job sent with it."""
        raise NotImplementedError

    def survives(self, error: BaseException) -> bool:
        """Whether this error says that a worker died, and that another will take its place."""
        return False

    def run(self, chunks: Sequence[Indices]) -> Iterator[Chunk]:
        """Finish the chunks. A dead worker takes bystanders with it, so its members are then tried one by one."""
        suspects: list[int] = []
        yield from self._as_completed(chunks, suspects)
        for member in suspects:
            alone, lost = np.array([member]), list[int]()
            yield from self._as_completed([alone], lost)
            if lost:
                yield Chunk(alone, failures={member: _KILLED}, accidents={member})

    def _as_completed(self, chunks: Sequence[Indices], lost: list[int]) -> Iterator[Chunk]:
        """Only a few chunks are out at a time, so that memory does not grow with the sweep."""
        waiting = list(reversed(chunks))
        running: dict[Future[Any], Indices] = {}
        try:
            while waiting or running:
                for _ in range(min(self.capacity() - len(running), len(waiting))):
                    members = waiting.pop()
                    running[self.submit(members, with_job=False)] = members
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    members, error = running.pop(future), future.exception()
                    if error is not None and self.survives(error):
                        lost.extend(members.tolist())
                    elif (chunk := future.result()) is None:
                        running[self.submit(members, with_job=True)] = members
                    else:
                        yield chunk
        except (BrokenExecutor, CancelledError) as error:
            raise RunError(
                f"The executor lost its workers ({error!r}). With store=, a new call resumes the sweep."
            ) from error
        finally:
            for future in running:
                future.cancel()


class Threads(Workers):
    def __init__(self, job: Job, executor: ThreadPoolExecutor) -> None:
        self._job, self._executor = job, executor

    def capacity(self) -> int:
        return _QUEUED * _size_of(self._executor)

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        return self._executor.submit(self._job.run, members)


class Processes(Workers):
    """A plain executor cannot address a worker, so the job goes only with a chunk that came back for want of it."""

    def __init__(self, parcel: Parcel, executor: Any) -> None:
        self._parcel, self._executor = parcel, executor

    def capacity(self) -> int:
        return _size_of(self._executor)  # with a longer queue, one worker would send back several

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        parcel = self._parcel if with_job else self._parcel._replace(content=None)
        future: Future[Any] = self._executor.submit(work, *parcel, members)
        return future


class Cluster(Workers):
    """The job is the result of a task. Unlike scattered data, that needs no live worker and outlasts them all."""

    def __init__(self, parcel: Parcel, client: Any) -> None:
        self._parcel, self._client = parcel, client
        self._executor = client.get_executor(pure=False)
        self._content: Any = None

    def capacity(self) -> int:
        threads: int = sum(self._client.nthreads().values())
        return _QUEUED * threads + _BACKLOG

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        if self._content is None or self._content.status in ("error", "cancelled"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # it is sent once, and on purpose
                self._content = self._client.submit(bytes, self._parcel.content, pure=False)
        key, version = self._parcel.key, self._parcel.version
        future: Future[Any] = self._executor.submit(_by_value(), key, version, self._content, members)
        return future

    def survives(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def run(self, chunks: Sequence[Indices]) -> Iterator[Chunk]:
        try:
            yield from super().run(chunks)
        except ImportError as error:
            raise InputError(
                f"A worker lacks nsa-ode {self._parcel.version} ({error}). Install the same version on every worker."
            ) from None


def _by_value() -> Callable[..., Any]:
    """`work` as a local function, which travels as code. A worker that lacks it can then say so."""

    def sweep_chunk(*arguments: Any) -> Any:
        from nsa_ode.studies.sweep.parcel import work

        return work(*arguments)

    return sweep_chunk


def require_executor(executor: Any, job: Job) -> None:
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a distributed.Client or a concurrent.futures executor, not {executor!r}.")
    if _forks(executor) and _uses_jax(job):
        raise InputError(
            "This sweep uses JAX, which hangs in a forked process. Leave executor out, or make it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def may_compile(executor: object) -> bool:
    """False if the members would run in a forked process, where JAX hangs once the parent has used it."""
    is_child = multiprocessing.parent_process() is not None
    is_forked = is_child and multiprocessing.get_start_method(allow_none=True) == "fork"
    return not is_forked and not _forks(executor)


def _forks(executor: object) -> bool:
    context = getattr(executor, "_mp_context", None)  # an executor has no public way to tell
    return context is not None and context.get_start_method() == "fork"


def workers_of(executor: Any, job: Job) -> Workers:
    if hasattr(executor, "get_executor"):
        return Cluster(packed(job), executor)
    if isinstance(executor, ThreadPoolExecutor):
        return Threads(job, executor)
    return Processes(packed(job), executor)


def _size_of(executor: object) -> int:
    return int(getattr(executor, "_max_workers", None) or cores())


def _uses_jax(job: Job) -> bool:
    """A function that uses JAX hands it our NumPy arrays, so it fails where that is forbidden."""
    if "jax" not in sys.modules:
        return False
    if job.backend in COMPILED:
        return True
    with sys.modules["jax"].transfer_guard("disallow_explicit"):
        forbidden = probed(job)
    return any(forbidden[name] is None and readings is not None for name, readings in probed(job).items())
