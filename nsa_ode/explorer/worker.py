"""Runs jobs in background threads, where each new job cancels the previous one."""

import threading
import time
from collections.abc import Callable
from typing import TypeAlias

from discretizations.core.progress import Progress

Job: TypeAlias = Callable[[Progress], None]  # a job can be cancelled only when it reports progress

MAX_SECONDS = 30.0  # the time limit of one job
GRACE = 0.15  # seconds before a job can be cancelled; without it, dragging a slider would never show a result
_MAX_THREADS = 4  # a job that reports no progress cannot be cancelled, so their number is limited


class _Cancelled(BaseException):
    """Cancels a job. It is a BaseException, so that no `except Exception` in a study swallows it."""


class Worker:
    """Runs each job in its own thread. A superseded job is dropped if waiting, and cancelled if running."""

    def __init__(self, max_seconds: float = MAX_SECONDS, grace: float = GRACE) -> None:
        self._max_seconds, self._grace = max_seconds, grace
        self._changed = threading.Condition()
        self._waiting: Job | None = None
        self._running: list[threading.Thread] = []
        self._current: threading.Thread | None = None
        self._began = 0.0

    def submit(self, job: Job) -> None:
        with self._changed:
            is_watched, self._waiting = self._waiting is not None, job
        if not is_watched:
            threading.Thread(target=self._take_turn, daemon=True).start()

    def stop(self) -> None:
        """Drop all work."""
        with self._changed:
            self._waiting = self._current = None

    def _take_turn(self) -> None:
        """Wait until the running job ends or its grace period does, and then run the latest job."""
        me = threading.current_thread()
        with self._changed:
            grace_left = self._began + self._grace - time.monotonic()
            self._changed.wait_for(lambda: self._current not in self._running, timeout=grace_left)
            self._current = None
            self._changed.wait_for(lambda: len(self._running) < _MAX_THREADS)
            job, self._waiting = self._waiting, None
            if job is None:
                return
            self._current, self._began = me, time.monotonic()
            self._running.append(me)
        try:
            job(self._check)
        except _Cancelled:
            pass
        finally:
            with self._changed:
                self._running.remove(me)
                self._changed.notify_all()

    def _check(self, fraction: float) -> None:
        if threading.current_thread() is not self._current:
            raise _Cancelled
        if time.monotonic() > self._began + self._max_seconds:
            raise TimeLimitExceeded(
                f"Stopped after {self._max_seconds:g} seconds, with {fraction:.0%} done. "
                "Take fewer steps or flows, or use `nsa-ode compare`, which has no such limit."
            )


class TimeLimitExceeded(BaseException):
    """A job ran past its time limit. It is a BaseException for the same reason as `_Cancelled`."""
