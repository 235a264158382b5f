"""Wires blocks in a row and runs them to their end."""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from gnuradio import gr

from rlchest.errors import InputError
from rlchest.flowgraphs.signals import deferred_interrupt

_TICK = 0.1  # seconds between progress checks
_START_SECONDS = 30.0  # for every block to start; a radio may calibrate itself then
_START_GRACE = 5.0  # the same, once the run is to end


def chain(*blocks: Any) -> gr.top_block:
    """A flowgraph with every output of each block wired to the same input of the next."""
    flowgraph = gr.top_block(catch_exceptions=True)
    for before, after in pairwise(blocks):
        for port in range(before.output_signature().min_streams()):
            flowgraph.connect((before, port), (after, port))
    return flowgraph


def run(flowgraph: gr.top_block, blocks: list[Any], tick: Callable[[], bool | None] = lambda: None) -> None:
    """Run until the flowgraph ends or ``tick`` returns true, then raise the first error of any of ``blocks``."""
    for block in blocks:
        block.faults.quiet = True
    started, ended = futures.Future[None](), threading.Event()

    def start_and_wait() -> None:
        """Runs in a thread: if a block's ``start`` throws, the flowgraph's never returns, and it cannot be stopped."""
        try:
            with _writable_home():
                flowgraph.start()
            started.set_result(None)
            flowgraph.wait()
        except Exception as error:
            started.set_exception(error)
        finally:
            ended.set()

    def stop() -> None:
        if futures.wait([started], _START_GRACE).done:
            flowgraph.stop()
            ended.wait()

    deadline = time.monotonic() + _START_SECONDS
    with deferred_interrupt() as interrupted:
        threading.Thread(target=start_and_wait, daemon=True).start()
        try:
            while not (ended.wait(_TICK) or interrupted() or tick() or any(block.faults.error for block in blocks)):
                if not started.done() and time.monotonic() > deadline:
                    break
        finally:
            stop()
    if not started.done():
        raise InputError("the radio's stream did not start; see its driver's message above")
    started.result()
    tick()
    for block in blocks:
        if block.faults.error:
            raise block.faults.error


@contextmanager
def _writable_home() -> Iterator[None]:
    """As it makes its first buffer, GNU Radio saves a preference under HOME, and throws if it cannot."""
    home = os.environ.get("HOME")
    if home is None or os.access(home, os.W_OK) or os.path.isdir(os.path.join(home, ".gnuradio", "prefs")):
        yield
        return
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HOME"] = scratch
        try:
            yield
        finally:
            os.environ["HOME"] = home
