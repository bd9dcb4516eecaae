"""Large sparse data on all cores. BLAS does this for dense data, while SciPy's sparse products take one core each."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode.problems.matrices import DataMatrix

Part = TypeVar("Part")

_ENTRIES_PER_PART = 300_000  # a millisecond of work; with smaller parts the threads mostly wait for the interpreter
_MOST_PARTS = 8
_BLAS_LIMIT = threading.Lock()  # held by the one solve that has set it, and will restore it


def row_parts(A: DataMatrix) -> list[tuple[slice, DataMatrix]]:
    """A large sparse matrix as blocks of rows that share its memory, and none for any other.

    The blocks depend on the data alone, so that the number of threads changes no result.
    """
    if A.rows is None or A.rows.nnz < 2 * _ENTRIES_PER_PART:
        return []
    whole, count = A.rows, min(2 * (A.rows.nnz // (2 * _ENTRIES_PER_PART)), _MOST_PARTS)
    edges = np.unique([0, *whole.indptr.searchsorted(np.arange(1, count) * (whole.nnz // count)), A.shape[0]])
    parts = []
    for first, last in pairwise(edges.tolist()):
        entries, rows = slice(whole.indptr[first], whole.indptr[last]), type(whole)((last - first, A.shape[1]))
        columns = rows.T
        for matrix in (rows, columns):  # the constructors would copy a small view of a large array
            matrix.data, matrix.indices = whole.data[entries], whole.indices[entries]
            matrix.indptr = whole.indptr[first : last + 1] - whole.indptr[first]
        parts.append((slice(first, last), DataMatrix(columns, rows)))
    return parts


def summed(work: Callable[[Part], Array], parts: Sequence[Part]) -> Array:
    """The sum of the work on each part, in their order."""
    pool = _pool(os.getpid())
    if pool is None:
        first, *others = map(work, parts)
    else:
        futures = [pool.submit(copy_context().run, work, part) for part in parts]  # with the caller's `errstate`
        first, *others = (future.result() for future in futures)
    return sum(others, first)


@contextmanager
def cores_for_parts() -> Iterator[None]:
    """Hold BLAS to one thread meanwhile. Its others would spin between its calls, on the cores that the parts need."""
    if _pool(os.getpid()) is None or not _BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1, "blas"):
            yield
    finally:
        _BLAS_LIMIT.release()


@cache
def _pool(process: int) -> ThreadPoolExecutor | None:
    """One for each process, since a forked child has none of its parent's threads. It obeys OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(cores, _MOST_PARTS, int(asked) if asked.isdigit() else cores)
    return ThreadPoolExecutor(threads, thread_name_prefix="nsa-ode") if threads > 1 else None
