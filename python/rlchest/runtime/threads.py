"""Runs batches on several threads, and hands the results on in order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from rlchest.errors import whole

Item = TypeVar("Item")
Result = TypeVar("Result")
_MAX_THREADS = 4  # by default; one search feeds no more than these
_AHEAD = 4  # batches per thread that may be taken and not yet delivered
_LONGEST_WAIT = 0.1  # seconds; a signal that goes to another thread does not wake the main one


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def decoding_threads(wanted: int | None) -> int:
    """By default one per core. Past four per core, more would only take memory."""
    wanted = wanted if wanted is None else whole("threads", wanted, 0)
    return min(wanted, 4 * usable_cores()) if wanted else min(usable_cores(), _MAX_THREADS)


class BatchWorkers(Generic[Item, Result]):
    """A free thread takes whatever is waiting, up to ``batch`` items, and never waits for more.

    So a lone item is served at once, and batches fill by themselves under load. `put` blocks while a full batch
    waits, and a slow ``deliver`` holds up the threads, so memory stays bounded.

    Items from a ``stored`` source are in no hurry. They are gathered into full batches while each `put` brings some.
    With one thread the caller then does the work, since two would only compete for the GIL.
    """

    def __init__(
        self,
        work: Callable[[list[Item]], Result],
        deliver: Callable[[Result], None],
        batch: int,
        threads: int,
        stored: bool = False,
    ) -> None:
        self._stored, self._gathered = stored, list[Item]()
        threads = 0 if stored and threads == 1 else threads
        self._work, self._deliver, self._batch = work, deliver, batch
        self._waiting: deque[Item] = deque()
        self._changed = threading.Condition()
        self._taken = self._delivered = 0
        self._done: dict[int, Result] = {}  # by sequence number: results that wait for those before them
        self._delivering = threading.Lock()
        self._closed = False
        self._error: BaseException | None = None
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    def put(self, items: Iterable[Item], backlog: int = 0) -> None:
        """Raises whatever error has stopped the threads. A ``backlog`` lets more than a batch wait."""
        if self._stored:
            before = len(self._gathered)
            self._gathered += items
            ready = before if len(self._gathered) == before else len(self._gathered) // self._batch * self._batch
            items, self._gathered = self._gathered[:ready], self._gathered[ready:]
        with self._changed:
            self._waiting.extend(items)
            if self._waiting:
                self._changed.notify_all()
            while self._waiting and not (self._threads or self._error):
                try:
                    self._deliver(self._work(self._next_batch()))
                except Exception as error:
                    self._error = error
            while len(self._waiting) >= max(self._batch, backlog) and not self._error:
                self._changed.wait(_LONGEST_WAIT)
        if self._error:
            raise self._error

    def finish(self) -> None:
        """Wait until everything is delivered."""
        try:
            if self._gathered:
                self.put([])
        finally:
            with self._changed:
                self._closed = True
                self._changed.notify_all()
            for thread in self._threads:
                while thread.is_alive():
                    thread.join(_LONGEST_WAIT)
        if self._error:
            raise self._error

    def _serve(self) -> None:
        try:
            while self._serve_one():
                pass
        except Exception as error:
            with self._changed:
                self._error = self._error or error
                self._changed.notify_all()

    def _serve_one(self) -> bool:
        with self._changed:
            self._changed.wait_for(self._may_go_on)
            if self._error or not self._waiting:
                return False
            items = self._next_batch()
            number, self._taken = self._taken, self._taken + 1
            self._changed.notify_all()
        # A thread that finishes out of order leaves its result for the one before it to deliver, and works on.
        self._done[number] = self._work(items)
        with self._delivering:
            while self._delivered in self._done and not self._error:
                self._deliver(self._done.pop(self._delivered))
                with self._changed:
                    self._delivered += 1
                    self._changed.notify_all()
        return True

    def _next_batch(self) -> list[Item]:
        return [self._waiting.popleft() for _ in range(min(len(self._waiting), self._batch))]

    def _may_go_on(self) -> bool:
        if self._waiting and not self._error:
            return self._taken - self._delivered < _AHEAD * len(self._threads)
        return self._closed or self._error is not None
