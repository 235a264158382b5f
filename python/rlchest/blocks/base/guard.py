"""Shields a flowgraph from two faults of Python blocks.

An exception kills the block's thread and leaves the flowgraph hanging; here it ends the flowgraph instead. And
the scheduler holds no reference to a Python block, so one that its user forgets is freed while it runs.
"""

import functools
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable
from typing import Any

from rlchest.errors import InputError, printable

WORK_DONE = -1
_kept: set["Faults"] = set()
_lately_stopped: deque["Faults"] = deque(maxlen=16)  # they may be started again, but each holds its buffers
_kept_lock = threading.Lock()


class Stopped(Exception):
    """The flowgraph has stopped while a block was waiting. It is no fault."""


class Faults:
    """Keeps the first error of the blocks that share it. ``quiet`` leaves the reporting to whoever reads it."""

    def __init__(self, name: str) -> None:
        self.name, self.quiet = name, False
        self.error: Exception | None = None
        self._parts: list[Part] = []

    def report(self, error: Exception) -> None:
        if self.error or isinstance(error, Stopped):
            return
        self.error = error
        if not self.quiet:
            expected = isinstance(error, InputError | OSError)
            text = printable(error) if expected else "".join(traceback.format_exception(error))
            print(f"{self.name} has stopped: {text}", file=sys.stderr)

    def attempt(self, call: Callable[..., Any], *arguments: Any) -> None:
        try:
            call(*arguments)
        except Exception as error:
            self.report(error)


class Part:
    """A base for a Python block, which stays alive until all the parts that share its `Faults` have stopped."""

    def __init__(self, faults: Faults) -> None:
        self.faults = self._family = faults
        self.running = False
        faults._parts.append(self)
        _kept.add(faults)

    def started(self) -> None:
        """Runs before any block of the flowgraph works."""

    def stopped(self) -> None:
        """Runs at the block's own end, and also when the flowgraph is stopped or locked."""

    def start(self) -> bool:
        self.running = True
        _kept.add(self._family)
        self.faults.attempt(self.started)
        return True

    def stop(self) -> bool:
        self.faults.attempt(self.stopped)
        with _kept_lock:
            self.running = False
            if not any(part.running for part in self._family._parts):
                _kept.discard(self._family)
                _lately_stopped.append(self._family)
        return True


def guarded(work: Callable[..., int]) -> Callable[..., int]:
    """For the ``work`` of a `Part`."""

    @functools.wraps(work)
    def call(self: Part, *arguments: Any) -> int:
        try:
            return WORK_DONE if self.faults.error else work(self, *arguments)
        except Exception as error:
            self.faults.report(error)
            return WORK_DONE

    return call
