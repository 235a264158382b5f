"""SIGINT and SIGTERM: the first asks for an orderly end, and the second ends the process."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Stop = Callable[[], bool]  # true once it is time to end
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_DEBOUNCE = 0.02  # seconds. timeout(1) signals its command and then the whole group, which must count as one signal.
_PATIENCE = 3.0  # seconds of winding down before the user is told how to cut it short


@contextmanager
def stop_on_signal() -> Iterator[Stop]:
    """Gives a function that says whether a signal has come."""
    signalled = threading.Event()
    text = "gr-rlchest: finishing what is under way; a second Ctrl-C ends it at once, and writes nothing more"
    reminder = threading.Timer(_PATIENCE, lambda: print(text, file=sys.stderr))
    reminder.daemon = True

    def handle(*_: Any) -> None:
        if signalled.is_set():
            return
        signalled.set()
        reminder.start()
        time.sleep(_DEBOUNCE)
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    try:
        with _handled_by(handle):
            yield signalled.is_set
    finally:
        reminder.cancel()


@contextmanager
def killed_by_signal() -> Iterator[None]:
    """For the winding down after a `KeyboardInterrupt`, which a stalled reader could hold up for ever."""
    with _handled_by(signal.SIG_IGN):
        time.sleep(_DEBOUNCE)
        with _handled_by(signal.SIG_DFL):
            yield


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
