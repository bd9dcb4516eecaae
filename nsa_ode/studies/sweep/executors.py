"""Where the chunks of a sweep run: on threads, on processes or on a Dask cluster.

`workers_of` adapts the user's executor. Without one, `run_locally` uses all cores if that is safe and worthwhile.
"""

import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from discretizations.core.arrays import Indices
from discretizations.core.errors import InputError, RunError
from discretizations.core.snapshot import Snapshot
from nsa_ode.studies.sweep.cache_key import evaluate_probes
from nsa_ode.studies.sweep.job import COMPILED, Chunk, Job
from nsa_ode.studies.sweep.serialization import SerializedJob, run_in_worker, serialize

_CHUNKS_PER_THREAD = 2  # submitted at a time, so that the next is ready when one ends
_CLUSTER_BACKLOG = 16  # extra chunks, since an adaptive cluster starts workers only for queued tasks
_KILLED = "Its worker died while it ran alone, so it crashes the process or takes too much memory."

_RELEASE_THE_GIL = (*COMPILED, "exact")  # for these backends threads are enough
_WORTH_STARTING = 1.5  # seconds of work left, against about half a second for each process to start
_WORTH_SENDING = 0.1  # the same, for processes that an earlier sweep has started
_IDLE_SECONDS = 20.0  # for which processes wait for another sweep before they exit
_POLL_SECONDS = 0.5  # between a worker's checks that its parent is alive
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from loky import cpu_count

    return int(cpu_count())


class Workers:
    """The base class of what runs the chunks of one job. A subclass says how to submit a chunk."""

    def capacity(self) -> int:
        """How many chunks should be in flight at a time."""
        raise NotImplementedError

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        """A future of the chunk, or of None if the worker needs the job sent with it."""
        raise NotImplementedError

    def is_worker_death(self, error: BaseException) -> bool:
        """Whether this error says that a worker died, and that another will take its place."""
        return False

    def run(self, chunks: Sequence[Indices]) -> Iterator[Chunk]:
        """Compute the chunks. Members that were lost with a worker are retried one by one, to find the culprit."""
        suspects: list[int] = []
        yield from self._as_completed(chunks, suspects)
        for member in suspects:
            alone, lost = np.array([member]), list[int]()
            yield from self._as_completed([alone], lost)
            if lost:
                yield Chunk(alone, failures={member: _KILLED}, retryable_failures={member})

    def _as_completed(self, chunks: Sequence[Indices], lost: list[int]) -> Iterator[Chunk]:
        """Only a few chunks are in flight at a time, so that memory does not grow with the sweep."""
        pending = list(reversed(chunks))
        running: dict[Future[Any], Indices] = {}
        try:
            while pending or running:
                for _ in range(min(self.capacity() - len(running), len(pending))):
                    members = pending.pop()
                    running[self.submit(members, with_job=False)] = members
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    members, error = running.pop(future), future.exception()
                    if error is not None and self.is_worker_death(error):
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


class ThreadWorkers(Workers):
    def __init__(self, job: Job, executor: ThreadPoolExecutor) -> None:
        self._job, self._executor = job, executor

    def capacity(self) -> int:
        return _CHUNKS_PER_THREAD * _worker_count(self._executor)

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        return self._executor.submit(self._job.run, members)


class ProcessWorkers(Workers):
    """A plain executor cannot address a worker. So a chunk is sent without the job, and again with it if need be."""

    def __init__(self, serialized: SerializedJob, executor: Any) -> None:
        self._serialized, self._executor = serialized, executor

    def capacity(self) -> int:
        return _worker_count(self._executor)  # with a longer queue, one worker would ask for the job repeatedly

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        serialized = self._serialized if with_job else self._serialized._replace(content=None)
        future: Future[Any] = self._executor.submit(run_in_worker, *serialized, members)
        return future


class DaskWorkers(Workers):
    """The job is sent as a task. Unlike `Client.scatter`, that works with no live worker and survives their loss."""

    def __init__(self, serialized: SerializedJob, client: Any) -> None:
        self._serialized, self._client = serialized, client
        self._executor = client.get_executor(pure=False)
        self._content: Any = None

    def capacity(self) -> int:
        threads: int = sum(self._client.nthreads().values())
        return _CHUNKS_PER_THREAD * threads + _CLUSTER_BACKLOG

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        if self._content is None or self._content.status in ("error", "cancelled"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # it is sent once, and on purpose
                self._content = self._client.submit(bytes, self._serialized.content, pure=False)
        key, version = self._serialized.key, self._serialized.version
        future: Future[Any] = self._executor.submit(_task_pickled_by_value(), key, version, self._content, members)
        return future

    def is_worker_death(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def run(self, chunks: Sequence[Indices]) -> Iterator[Chunk]:
        try:
            yield from super().run(chunks)
        except ImportError as error:
            raise InputError(
                f"A worker lacks nsa-ode {self._serialized.version} ({error}). "
                "Install the same version on every worker."
            ) from None


def _task_pickled_by_value() -> Callable[..., Any]:
    """`run_in_worker` as a local function, so that a worker without nsa-ode unpickles it and raises ImportError."""

    def sweep_chunk(*arguments: Any) -> Any:
        from nsa_ode.studies.sweep.serialization import run_in_worker

        return run_in_worker(*arguments)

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
        return DaskWorkers(serialize(job), executor)
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadWorkers(job, executor)
    return ProcessWorkers(serialize(job), executor)


def _worker_count(executor: object) -> int:
    return int(getattr(executor, "_max_workers", None) or cores())


def _uses_jax(job: Job) -> bool:
    """Detected by forbidding transfers to JAX's device: a function that passes it our NumPy arrays then fails."""
    if "jax" not in sys.modules:
        return False
    if job.backend in COMPILED:
        return True
    with Snapshot([job.base, job.problem]):
        with sys.modules["jax"].transfer_guard("disallow_explicit"):
            forbidden = evaluate_probes(job)
        allowed = evaluate_probes(job)
    return any(forbidden[name] is None and allowed[name] is not None for name in allowed)


def _exit_with_parent(parent_id: int) -> None:
    """Run in each worker. A parent that is killed cannot stop its workers, so they must notice for themselves."""

    def watch() -> None:
        if sys.platform == "win32":  # where an orphan keeps its parent's id, but holds a handle to wait on
            parent = multiprocessing.parent_process()
            if parent is None or parent.sentinel is None:
                return
            parent.join()
        else:
            while os.getppid() == parent_id:
                time.sleep(_POLL_SECONDS)
        os._exit(1)  # the main thread may be in the middle of a long solve

    threading.Thread(target=watch, daemon=True).start()


class LokyWorkers(ProcessWorkers):
    """A process pool from loky. The standard library's would rerun the user's script, or hang JAX by forking."""

    _pools: ClassVar[dict[int, Any]] = {}  # by the process that made each, since a forked child cannot use it

    def __init__(self, serialized: SerializedJob) -> None:
        super().__init__(serialized, self._pools.get(os.getpid()) or self._new_pool())

    @classmethod
    def _new_pool(cls) -> Any:
        from loky import ProcessPoolExecutor

        cls._pools[os.getpid()] = ProcessPoolExecutor(
            cores(), timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_exit_with_parent, initargs=(os.getpid(),)
        )
        return cls._pools[os.getpid()]

    def capacity(self) -> int:
        return super().capacity() + 1  # one in the queue, so that a worker need not wait for us

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        _recent_work.add(_WORTH_STARTING)  # the pool is running, so later sweeps need not pay to start it
        try:
            return super().submit(members, with_job)
        except BrokenExecutor:
            self._executor = self._new_pool()
            return super().submit(members, with_job)

    def is_worker_death(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)


class RecentWork:
    """The seconds of work since the last pause long enough for idle processes to exit."""

    def __init__(self) -> None:
        self._seconds, self._last_added = 0.0, -float("inf")

    def seconds(self) -> float:
        return self._seconds if time.monotonic() - self._last_added < _IDLE_SECONDS else 0.0

    def add(self, seconds: float) -> None:
        self._seconds, self._last_added = self.seconds() + seconds, time.monotonic()


_recent_work = RecentWork()


def run_locally(job: Job, chunks: Sequence[Indices]) -> Iterator[Chunk]:
    """The first chunk runs here, and so compiles or imports whatever the rest will share."""
    pending = deque(chunks)
    yield job.run(pending.popleft())
    # A function that draws random numbers or counts its calls must see all of them, in order and in this process.
    if pending and job.is_pure:
        if job.backend in _RELEASE_THE_GIL or job.runs_in_kernel():
            with ThreadPoolExecutor(cores()) as threads:
                yield from ThreadWorkers(job, threads).run(pending)
            return
        if not multiprocessing.current_process().daemon:  # such as a Pool's worker, which may have no children
            yield from _until_processes_are_worthwhile(job, pending)
            yield from _on_processes(job, pending)
    while pending:
        yield job.run(pending.popleft())


def _until_processes_are_worthwhile(job: Job, pending: deque[Indices]) -> Iterator[Chunk]:
    """Run chunks here until the estimated work left exceeds the cost of moving to processes.

    Recent sweeps count toward the cost of starting them, as in the break-even rule for ski rental. Otherwise a series
    of short sweeps would stay on one core for ever.
    """
    threshold = max(_WORTH_SENDING, _WORTH_STARTING - _recent_work.seconds())
    while pending:
        began = time.perf_counter()
        chunk = job.run(pending.popleft())
        seconds = time.perf_counter() - began
        _recent_work.add(seconds)
        yield chunk
        if seconds * len(pending) > threshold:
            return


def _on_processes(job: Job, pending: deque[Indices]) -> Iterator[Chunk]:
    """Compute the pending chunks, or leave them pending if the job cannot be pickled or differs in a worker."""
    if len(pending) < 2 or cores() == 1:
        return
    done: set[int] = set()
    with suppress(InputError):
        for chunk in LokyWorkers(serialize(job)).run(pending):
            done.update(chunk.members.tolist())
            yield chunk
    unfinished = [members for members in pending if not done.issuperset(members.tolist())]
    pending.clear()
    pending.extend(unfinished)
