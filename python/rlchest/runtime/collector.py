"""Pauses the cyclic garbage collector, which spends a fifth of a large import walking long-lived objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    if collecting := gc.isenabled():  # or else another thread has paused it, and may resume it at any time
        gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
