"""Where the chunks of a sweep run: on threads, on processes or on a Dask cluster."""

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
from nsa_ode.studies.sweep.cache_key import evaluate_probes
from nsa_ode.studies.sweep.job import COMPILED, Chunk, Job
from nsa_ode.studies.sweep.serialization import SerializedJob, run_in_worker, serialize

_QUEUED = 2  # chunks out for each thread, so that the next is at hand when one ends
_BACKLOG = 16  # more on a cluster: one that adapts its size starts workers only for tasks that wait
_KILLED = "Its worker died while it ran alone, so it crashes the process or takes too much memory."

_LEAVE_PYTHON = (*COMPILED, "exact")  # backends that release the interpreter's lock, so that threads are enough
_WORTH_STARTING = 1.5  # seconds of work left, against about half a second for each process to start
_WORTH_SENDING = 0.1  # the same, for processes that an earlier sweep has started
_IDLE_SECONDS = 20.0  # for which processes wait for another sweep before they exit
_WATCH_SECONDS = 0.5  # between a worker's looks at whether its parent lives
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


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
                yield Chunk(alone, failures={member: _KILLED}, retryable_failures={member})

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


class ThreadWorkers(Workers):
    def __init__(self, job: Job, executor: ThreadPoolExecutor) -> None:
        self._job, self._executor = job, executor

    def capacity(self) -> int:
        return _QUEUED * _size_of(self._executor)

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        return self._executor.submit(self._job.run, members)


class ProcessWorkers(Workers):
    """A plain executor cannot address a worker, so the job goes only with a chunk that came back for want of it."""

    def __init__(self, parcel: SerializedJob, executor: Any) -> None:
        self._parcel, self._executor = parcel, executor

    def capacity(self) -> int:
        return _size_of(self._executor)  # with a longer queue, one worker would send back several

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        parcel = self._parcel if with_job else self._parcel._replace(content=None)
        future: Future[Any] = self._executor.submit(run_in_worker, *parcel, members)
        return future


class DaskWorkers(Workers):
    """The job is the result of a task. Unlike scattered data, that needs no live worker and outlasts them all."""

    def __init__(self, parcel: SerializedJob, client: Any) -> None:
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
    """`run_in_worker` as a local function, which travels as code. A worker that lacks it can then say so."""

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


def _size_of(executor: object) -> int:
    return int(getattr(executor, "_max_workers", None) or cores())


def _uses_jax(job: Job) -> bool:
    """A function that uses JAX hands it our NumPy arrays, so it fails where that is forbidden."""
    if "jax" not in sys.modules:
        return False
    if job.backend in COMPILED:
        return True
    with sys.modules["jax"].transfer_guard("disallow_explicit"):
        forbidden = evaluate_probes(job)
    return any(forbidden[name] is None and readings is not None for name, readings in evaluate_probes(job).items())


def _end_with_parent(parent_id: int) -> None:
    """Run in each worker. A parent that is killed cannot stop its workers, so they must notice for themselves."""

    def watch() -> None:
        if sys.platform == "win32":  # where an orphan keeps its parent's id, but holds a handle to wait on
            parent = multiprocessing.parent_process()
            if parent is None or parent.sentinel is None:
                return
            parent.join()
        else:
            while os.getppid() == parent_id:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)  # the main thread may be in the middle of a long solve

    threading.Thread(target=watch, daemon=True).start()


class LokyWorkers(ProcessWorkers):
    """A pool by loky. The standard library's would run the user's script again, or hang JAX by forking."""

    _pools: ClassVar[dict[int, Any]] = {}  # by the process that made each, since a forked child cannot use it
    _last_used = -float("inf")

    def __init__(self, parcel: SerializedJob) -> None:
        super().__init__(parcel, self._pools.get(os.getpid()) or self._new_pool())

    @classmethod
    def are_running(cls) -> bool:
        return time.monotonic() - cls._last_used < _IDLE_SECONDS

    @classmethod
    def _new_pool(cls) -> Any:
        from loky import ProcessPoolExecutor

        cls._pools[os.getpid()] = ProcessPoolExecutor(
            cores(), timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_end_with_parent, initargs=(os.getpid(),)
        )
        return cls._pools[os.getpid()]

    def capacity(self) -> int:
        return super().capacity() + 1  # one in the queue, so that a worker need not wait for us

    def submit(self, members: Indices, with_job: bool) -> Future[Any]:
        LokyWorkers._last_used = time.monotonic()
        try:
            return super().submit(members, with_job)
        except BrokenExecutor:
            self._executor = self._new_pool()
            return super().submit(members, with_job)

    def survives(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)


class RecentWork:
    """The time that chunks have taken in this process, since the last pause that processes would not have outlived."""

    def __init__(self) -> None:
        self._seconds, self._last_added = 0.0, -float("inf")

    def seconds(self) -> float:
        return self._seconds if time.monotonic() - self._last_added < _IDLE_SECONDS else 0.0

    def add(self, seconds: float) -> None:
        self._seconds, self._last_added = self.seconds() + seconds, time.monotonic()


_recent_work = RecentWork()


def run_locally(job: Job, chunks: Sequence[Indices]) -> Iterator[Chunk]:
    """The first chunk runs here, and so compiles or imports whatever the rest will share."""
    waiting = deque(chunks)
    yield job.run(waiting.popleft())
    # A function that draws random numbers or counts its calls must see all of them, in order and in this process.
    if waiting and job.is_pure:
        if job.backend in _LEAVE_PYTHON:
            with ThreadPoolExecutor(cores()) as threads:
                yield from ThreadWorkers(job, threads).run(waiting)
            return
        if not multiprocessing.current_process().daemon:  # such as a Pool's worker, which may have no children
            yield from _until_processes_pay(job, waiting)
            yield from _on_processes(job, waiting)
    while waiting:
        yield job.run(waiting.popleft())


def _until_processes_pay(job: Job, waiting: deque[Indices]) -> Iterator[Chunk]:
    """Recent sweeps count toward the price of starting, or a series of short ones would stay on one core for ever."""
    price = 0.0 if LokyWorkers.are_running() else _WORTH_STARTING - _recent_work.seconds()
    while waiting:
        began = time.perf_counter()
        chunk = job.run(waiting.popleft())
        seconds = time.perf_counter() - began
        _recent_work.add(seconds)
        yield chunk
        if seconds * len(waiting) > max(price, _WORTH_SENDING):
            return


def _on_processes(job: Job, waiting: deque[Indices]) -> Iterator[Chunk]:
    """Finish what is waiting, or leave it there if the job cannot travel or arrives changed."""
    if len(waiting) < 2 or cores() == 1:
        return
    done: set[int] = set()
    with suppress(InputError):
        for chunk in LokyWorkers(serialize(job)).run(waiting):
            done.update(chunk.members.tolist())
            yield chunk
    unfinished = [members for members in waiting if not done.issuperset(members.tolist())]
    waiting.clear()
    waiting.extend(unfinished)
