"""The status line of a live run."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rlchest.cli.session.console import terminal

_REFRESH = 0.2  # seconds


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
