"""A process pool for blocks, which cannot fork, and whose flowgraph should not wait for interpreters to start."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Generic

from rlchest.runtime.processes import Job, ProcessPool, Result, WorkerLost

# Of calls that overlap, before workers start. One costs about as much to start, so a light load never pays for any.
_OVERLAP_SECONDS = 1.0


class BackgroundPool(Generic[Job, Result]):
    """Runs ``work(job)`` on the calling thread, until threads have long competed for the GIL.

    Then it starts a `ProcessPool` with the same arguments, and moves the work there when that is ready. If a worker
    cannot start, or dies, the work comes back. So ``work`` must give the same in any process, and keep no state.
    """

    def __init__(
        self, work: Callable[[Job], Result], size: int, *, prepare: Callable[[], None], shared_bytes: int = 0
    ) -> None:
        self._work, self._wanted = work, size > 1
        self._pool = ProcessPool(work, size, prepare=prepare, shared_bytes=shared_bytes)
        self._starter = threading.Thread(target=self._start, daemon=True)
        self._lock, self._entered = threading.Lock(), ExitStack()
        self._calls, self._overlap = 0, 0.0
        self.in_processes = False

    def call(self, job: Job) -> Result:
        """Threads may call at once."""
        if self.in_processes:
            try:
                return self._pool.call(job)
            except WorkerLost:
                self.in_processes = False
        with self._lock:
            self._calls += 1
            overlaps, start = self._calls > 1, time.monotonic()
        try:
            return self._work(job)
        finally:
            with self._lock:
                self._calls -= 1
                self._overlap += overlaps * (time.monotonic() - start)
                if self._wanted and self._overlap >= _OVERLAP_SECONDS:
                    self._wanted = False
                    self._starter.start()

    def close(self) -> None:
        """End the workers. Calls under way, and any later ones, run on their own threads."""
        with self._lock:
            self._wanted = False
        self._pool.kill()
        if self._starter.ident is not None:
            self._starter.join()
        self.in_processes = False
        self._entered.close()

    def _start(self) -> None:
        with suppress(Exception):  # as in a program that embeds Python, and has no interpreter to start
            self._entered.enter_context(self._pool)
            self.in_processes = True
