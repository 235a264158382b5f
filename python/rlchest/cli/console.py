"""What commands show: notes and progress on standard error, results on standard output."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rlchest.errors import printable


def note(text: str) -> None:
    """One line on standard error. ``text`` may quote files and flags."""
    print(f"gr-rlchest: {printable(text)}", file=sys.stderr)


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def reserve_standard_output() -> None:
    """Send what GNU Radio logs from C++ to standard error, and keep ``sys.stdout`` for results."""
    if sys.stdout is sys.__stdout__:
        print(end="", flush=True)
        results = os.dup(1)
        os.dup2(2, 1)
        sys.stdout = open(results, "w", errors="backslashreplace")  # noqa: SIM115 - it lasts as long as we do


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes the work done so far. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(label)), total=total)
        yield lambda done: bar.update(task, completed=done)
