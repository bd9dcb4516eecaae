"""Where the chunks of a job run: here, on any `concurrent.futures` executor, or on a Dask cluster."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError, RunError
from nsa_ode.studies.sweeps.job import Chunk, Job

_WORTH_PROCESSES = 5.0  # seconds of work left, against a second or two to start them
_received: dict[str, Job] = {}  # in a worker: the job that it was last sent, with whatever that has compiled


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def finished_chunks(job: Job, chunks: Sequence[Array], executor: Any) -> Iterator[Chunk]:
    if not chunks:
        return
    if executor is None:
        yield from _locally(job, chunks)
    elif hasattr(executor, "scatter"):
        key, payload = uuid.uuid4().hex, executor.scatter([_pickled(job)], broadcast=True, hash=False)[0]
        pool, workers = executor.get_executor(pure=False), sum(executor.nthreads().values())
        yield from _as_completed(lambda members, _: pool.submit(_work, key, payload, members), chunks, 2 * workers + 2)
    elif isinstance(executor, ThreadPoolExecutor):
        yield from _as_completed(
            lambda members, _: executor.submit(job.run, members), chunks, 2 * executor._max_workers
        )
    elif hasattr(executor, "submit"):
        # A plain executor cannot address a worker, so the job goes only with a chunk that came back for want of it.
        key, payload = uuid.uuid4().hex, _pickled(job)
        submit = lambda members, missed: executor.submit(_work, key, payload if missed else None, members)
        yield from _as_completed(submit, chunks, getattr(executor, "_max_workers", cores()))
    else:
        raise InputError(f"executor must be a distributed.Client or a concurrent.futures executor, not {executor!r}.")


def _locally(job: Job, chunks: Sequence[Array]) -> Iterator[Chunk]:
    """Threads for work that leaves Python. Else processes, but only once they are seen to be worth starting."""
    for done, members in enumerate(chunks, 1):
        began = time.perf_counter()
        yield job.run(members)
        left = (time.perf_counter() - began) * (len(chunks) - done)
        if job.settings.backend in ("diffrax", "jax", "exact") and job.base.built_in:
            with ThreadPoolExecutor(cores()) as threads:
                yield from finished_chunks(job, chunks[done:], threads)
            return
        if done > 1 and left > _WORTH_PROCESSES and cores() > 1 and _can_travel(job):
            from loky import ProcessPoolExecutor  # the standard one would run the user's script again

            one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            with ProcessPoolExecutor(cores(), env=one_thread) as processes:
                yield from finished_chunks(job, chunks[done:], processes)
            return


def _pickled(job: Job) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise InputError(
            f"The problem cannot be sent to another process ({error}). Use a ThreadPoolExecutor."
        ) from None


def _can_travel(job: Job) -> bool:
    try:
        return bool(_pickled(job))
    except InputError:
        return False


def _work(key: str, payload: bytes | None, members: Array) -> Chunk | None:
    if (job := _received.get(key)) is None:
        if payload is None:
            return None
        import cloudpickle

        _received.clear()
        job = _received[key] = cloudpickle.loads(payload)
    return job.run(members)


def _as_completed(
    submit: Callable[[Array, bool], Future[Any]], chunks: Sequence[Array], window: int
) -> Iterator[Chunk]:
    """Only a window of chunks is out at a time, so that memory does not grow with the sweep."""
    waiting = list(reversed(chunks))
    running: dict[Future[Any], Array] = {}
    try:
        while waiting or running:
            while waiting and len(running) < window:
                members = waiting.pop()
                running[submit(members, False)] = members
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                members = running.pop(future)
                if (chunk := future.result()) is None:
                    running[submit(members, True)] = members
                else:
                    yield chunk
    except (BrokenExecutor, CancelledError) as error:
        raise RunError(
            f"The executor lost its workers ({error!r}). With store=, a new call resumes the sweep."
        ) from error
    finally:
        for future in running:
            future.cancel()
