"""What commands show: notes and progress on standard error, results on standard output."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO, cast

from rlchest.errors import printable

_REFRESH = 0.2  # seconds


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def reserve_standard_output() -> None:
    """Send what GNU Radio logs from C++ to standard error, and keep ``sys.stdout`` for results."""
    if sys.stdout is sys.__stdout__:
        print(end="", flush=True)
        results = os.dup(1)
        os.dup2(2, 1)
        sys.stdout = open(results, "w", errors="backslashreplace")  # noqa: SIM115 - it lasts as long as we do


def terminal() -> Any:
    """Standard error as a Rich console, which goes on drawing into nothing if the terminal closes."""
    from rich.console import Console

    class Terminal:
        def __getattr__(self, name: str) -> Any:
            return getattr(stream, name)

        def write(self, text: str) -> None:
            with suppress(OSError):
                stream.write(text)

        def flush(self) -> None:
            with suppress(OSError):
                stream.flush()

    stream = sys.stderr
    return Console(file=cast(TextIO, Terminal()))


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes the work done so far. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=terminal(), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(label)), total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def status_line(describe: Callable[[], str]) -> Iterator[Callable[[], None]]:
    """Gives a function to call often, which shows the time so far and ``describe()``. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.live import Live
    from rich.text import Text

    start, due = time.monotonic(), 0.0

    def draw() -> None:
        nonlocal due
        if (now := time.monotonic()) > due:
            due = now + _REFRESH
            line.update(Text(f"{now - start:.0f} s: {describe()}", no_wrap=True, overflow="ellipsis"), refresh=True)

    console = terminal()
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as line:
        console.show_cursor()  # a second signal would leave it hidden
        draw()
        yield draw
