"""SIGINT, SIGTERM and SIGHUP: the first asks for an orderly end, and the second ends the process.

A closing terminal sends SIGHUP twice, so SIGHUP never counts as the second. Under ``nohup`` it stays ignored.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rlchest.errors import note

Stop = Callable[[], bool]  # true once it is time to end
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_HANGUP = getattr(signal, "SIGHUP", None)  # Windows has none
_DEBOUNCE = 0.02  # seconds. timeout(1) signals its command and then the whole group, which must count as one signal.
_PATIENCE = 3.0  # seconds of winding down before the user is told how to cut it short


@contextmanager
def interrupt_on_signal() -> Iterator[None]:
    """For a whole command: each signal raises `KeyboardInterrupt`, so that unfinished outputs are cleared away.

    That holds even if the process began with them ignored, as a script's background job does, or blocked.
    """
    earlier_hook = sys.unraisablehook

    def raise_again(lost: Any) -> None:
        """Python drops what is raised in a finaliser or in a callback from C, and LLVM makes many of those."""
        if issubclass(lost.exc_type, KeyboardInterrupt):
            threading.Timer(_DEBOUNCE, os.kill, (os.getpid(), signal.SIGINT)).start()
        else:
            earlier_hook(lost)

    with _handled_by(signal.default_int_handler):
        sys.unraisablehook = raise_again
        try:
            if hasattr(signal, "pthread_sigmask"):
                signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            yield
        finally:
            sys.unraisablehook = earlier_hook


@contextmanager
def stop_on_signal() -> Iterator[Stop]:
    """Gives a function that says whether a signal has come."""
    signalled = False  # not an Event, whose lock a second signal could find held by the first
    text = "finishing what is under way; a second Ctrl-C ends it at once, and writes nothing more"
    reminder = threading.Timer(_PATIENCE, note, [text])
    reminder.daemon = True

    def handle(*_: Any) -> None:
        nonlocal signalled
        if signalled:
            return
        signalled = True
        reminder.start()
        time.sleep(_DEBOUNCE)
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    try:
        with _handled_by(handle):
            yield lambda: signalled
    finally:
        reminder.cancel()


@contextmanager
def deferred_interrupt() -> Iterator[Stop]:
    """`stop_on_signal` in place of a `KeyboardInterrupt`, which is raised when the block has ended.

    Raised at an arbitrary point, it could leave a lock held that other threads need. A custom handler is kept.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    with stop_on_signal() as signalled:
        yield signalled
    if signalled():
        raise KeyboardInterrupt


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    hangup = (_HANGUP,) if _HANGUP and signal.getsignal(_HANGUP) != signal.SIG_IGN else ()
    numbers = _SIGNALS + hangup if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
