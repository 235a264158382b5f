"""Settings of the C library's allocator, for processes that are wholly ours: the commands and the pool's workers."""

import ctypes
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_REUSED = 32 << 20  # bytes in an array; glibc's own limit
_MAX_KEPT = 128 << 20  # free bytes; several times what a batch of mimo-2x4 frees at once


def keep_freed_memory() -> None:
    """glibc hands each large array back to the system, so that the next one costs a page fault for every 4 kB."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # not every C library has it
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
            mallopt(_M_TRIM_THRESHOLD, _MAX_KEPT)
