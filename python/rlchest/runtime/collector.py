"""Python's collector of cycles, which spends a fifth of a large import walking objects that are there to stay."""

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
