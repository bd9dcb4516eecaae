"""Work off the page's thread, of which only the latest counts."""

import threading
import time
from collections.abc import Callable
from typing import TypeAlias

from discretizations.core.progress import Progress

Job: TypeAlias = Callable[[Progress], None]  # it calls its argument now and then, which is where it can be stopped

MOST_SECONDS = 30.0  # of one job
GRACE = 0.15  # seconds that a job may run on once it is stale, or a slider in motion would never show a picture
_MOST_THREADS = 4  # a job that does not call back cannot be stopped, and such jobs must not pile up


class _Cancelled(BaseException):
    """Ends a job. It is no Exception, so that no study takes it for a failure and carries on."""


class Worker:
    """Runs each job in a thread of its own. A job that is overtaken is dropped, or stopped if it has begun."""

    def __init__(self, most_seconds: float = MOST_SECONDS, grace: float = GRACE) -> None:
        self._most_seconds, self._grace = most_seconds, grace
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
        """Wait out the running job's grace, and then run whichever job is the latest."""
        me = threading.current_thread()
        with self._changed:
            grace_left = self._began + self._grace - time.monotonic()
            self._changed.wait_for(lambda: self._current not in self._running, timeout=grace_left)
            self._current = None
            self._changed.wait_for(lambda: len(self._running) < _MOST_THREADS)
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

    def _check(self, share: float) -> None:
        if threading.current_thread() is not self._current:
            raise _Cancelled
        if time.monotonic() > self._began + self._most_seconds:
            raise TimeLimitExceeded(
                f"Stopped after {self._most_seconds:g} seconds, with {share:.0%} done. "
                "Take fewer steps or flows, or use `nsa-ode compare`, which has no such limit."
            )


class TimeLimitExceeded(BaseException):
    """A job has used up its time. Like `_Cancelled`, it must pass through the studies."""
