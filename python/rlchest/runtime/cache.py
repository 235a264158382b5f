"""Caches of arrays that share one budget of bytes.

A basis or a layout grows with its frame, so a limit on the number of entries does not bound memory. Entries also hold
each other, as a basis holds its eigenvectors, so nothing is freed until all the caches are emptied together.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])
_BUDGET = 48 << 20  # bytes; packets of one length on the highway channel need about half of it
_LARGEST_ENTRIES = 6  # the budget grows to hold this many of the largest entry, or a huge grid would never stay cached
_OBJECT_BYTES = 200  # about what Python needs for an array's header, or for a small object


class _Ledger:
    """The bytes that the caches hold. Each object is counted once."""

    def __init__(self) -> None:
        self.caches: list[Any] = []
        self._lock = threading.RLock()
        self._counted: dict[int, object] = {}
        self.bytes = self._largest = 0

    def add(self, *entry: object) -> None:
        with self._lock:
            if self.bytes > max(_BUDGET, _LARGEST_ENTRIES * self._largest):
                self.clear()
            size = sum(map(self._size, entry))
            self.bytes, self._largest = self.bytes + size, max(self._largest, size)

    def clear(self) -> None:
        with self._lock:
            for cache in self.caches:
                cache.cache_clear()
            self._counted.clear()
            self.bytes = self._largest = 0

    def _size(self, item: object) -> int:
        if isinstance(item, tuple | list):
            return _OBJECT_BYTES + sum(map(self._size, item))
        if isinstance(item, np.ndarray):
            if id(item) in self._counted:
                return 0
            self._counted[id(item)] = item
            return _OBJECT_BYTES + (self._size(item.base) if isinstance(item.base, np.ndarray) else item.nbytes)
        # An object is searched again each time, since it may have gained cached properties.
        members = getattr(item, "__dict__", {}).values()
        return sum(self._size(each) for each in list(members) if not isinstance(each, tuple | list))


LEDGER = _Ledger()


def cached_arrays(function: _Function) -> _Function:
    """`functools.cache` within the shared budget. Arrays that the arguments hold count too."""

    @functools.cache
    @functools.wraps(function, updated=())
    def call(*arguments: Any, **named: Any) -> Any:
        result = function(*arguments, **named)
        LEDGER.add(arguments, result)
        return result

    LEDGER.caches.append(call)
    return cast(_Function, call)
