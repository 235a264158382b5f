"""Turns a broken import into one line.

A library built against another NumPy can raise anything as it loads, and NumPy first prints a page of its own.
Commands import their libraries late, so this watches the whole run.
"""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

from rlchest.errors import InputError


@contextmanager
def one_line_if_broken() -> Iterator[None]:
    """What other packages print as they load is shown at the end, unless one of them fails."""
    stream = _HoldingStream(sys.stderr)
    try:
        with redirect_stderr(stream):
            yield
    except Exception as error:
        name = _failed_import(error)
        if name is None:
            raise
        stream.held.clear()
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        raise InputError(f"this Python cannot import {name} ({cause}); 'gr-rlchest doctor' gives the cure") from None
    finally:
        if stream.held:
            sys.stderr.write("".join(stream.held))


def _failed_import(error: Exception) -> str | None:
    """The package that was loading, if any."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__) if frame.f_code.co_name == "<module>"]
    packages = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames]
    if isinstance(error, InputError) or not (frames or isinstance(error, ImportError)):
        return None
    foreign = [name for name in packages if name != "rlchest"]
    return foreign[0] if foreign else (isinstance(error, ImportError) and error.name) or "all that it needs"


class _HoldingStream:
    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.held: list[str] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        loading = (
            frame for frame, _ in traceback.walk_stack(sys._getframe()) if frame.f_code.co_name == "_find_and_load"
        )
        if (frame := next(loading, None)) and not frame.f_locals.get("name", "").startswith("rlchest"):
            self.held.append(text)
        elif self._stream:
            self._stream.write(text)
        return len(text)
