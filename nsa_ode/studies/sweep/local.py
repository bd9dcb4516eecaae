"""Chunks on this machine, when the user names no executor: on all cores, wherever that is safe and pays."""

import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, ClassVar

from discretizations.core.arrays import Indices
from discretizations.core.errors import InputError
from nsa_ode.studies.sweep.chunk import Chunk
from nsa_ode.studies.sweep.executors import Processes, Threads, cores
from nsa_ode.studies.sweep.job import COMPILED, Job
from nsa_ode.studies.sweep.parcel import Parcel, packed

_LEAVE_PYTHON = (*COMPILED, "exact")  # backends that release the interpreter's lock, so that threads are enough
_WORTH_STARTING = 1.5  # seconds of work left, against about half a second for each process to start
_WORTH_SENDING = 0.1  # the same, for processes that an earlier sweep has started
_IDLE_SECONDS = 20.0  # for which processes wait for another sweep before they exit
_WATCH_SECONDS = 0.5  # between a worker's looks at whether its parent lives
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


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


class OwnProcesses(Processes):
    """A pool by loky. The standard library's would run the user's script again, or hang JAX by forking."""

    _pools: ClassVar[dict[int, Any]] = {}  # by the process that made each, since a forked child cannot use it
    _last_used = -float("inf")

    def __init__(self, parcel: Parcel) -> None:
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
        OwnProcesses._last_used = time.monotonic()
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
                yield from Threads(job, threads).run(waiting)
            return
        if not multiprocessing.current_process().daemon:  # such as a Pool's worker, which may have no children
            yield from _until_processes_pay(job, waiting)
            yield from _on_processes(job, waiting)
    while waiting:
        yield job.run(waiting.popleft())


def _until_processes_pay(job: Job, waiting: deque[Indices]) -> Iterator[Chunk]:
    """Recent sweeps count toward the price of starting, or a series of short ones would stay on one core for ever."""
    price = 0.0 if OwnProcesses.are_running() else _WORTH_STARTING - _recent_work.seconds()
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
        for chunk in OwnProcesses(packed(job)).run(waiting):
            done.update(chunk.members.tolist())
            yield chunk
    unfinished = [members for members in waiting if not done.issuperset(members.tolist())]
    waiting.clear()
    waiting.extend(unfinished)
