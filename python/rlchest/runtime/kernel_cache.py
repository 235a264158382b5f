"""Numba's disk cache, made to carry on when it cannot be written or is damaged, and to say when it misses."""

import os
import pickle
import sys
import zlib
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core import caching, serialize
from numba.core.runtime import rtsys

from rlchest.runtime import QUIET_COMPILE

# Numba made the name public in 0.62.
_InTree: Any = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator


class _ReadOnlyLocator(_InTree):
    """The last resort: whatever was compiled beside the source, though nothing can be added to it."""

    @classmethod
    def from_function(cls, function: Any, path: str) -> "_ReadOnlyLocator":
        return cls(function, path)


class _ChecksummedEntries(caching.CompileResultCacheImpl):
    """A power cut can leave zeros inside machine code, which would unpickle and then crash."""

    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _ReadOnlyLocator)

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        entry = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(entry), entry

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, entry = stored
        if zlib.crc32(entry) != checksum:
            raise pickle.UnpicklingError("the checksum is wrong")
        return super().rebuild(context, pickle.loads(entry))


class KernelCache(caching.FunctionCache):
    """One kernel's cache. Any fault in it costs a compilation, and nothing else."""

    _impl_class = _ChecksummedEntries

    def __init__(self, function: Any, source: bytes) -> None:
        """It holds while the digest ``source`` stays the same, whatever the file's date."""
        super().__init__(function)
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._impl.filename_base, source)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own would first import all that it can compile, SciPy included. Machine code needs only the allocator.
        rtsys.initialize(context)
        try:
            compiled = self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None and not os.environ.get(QUIET_COMPILE):
            os.environ[QUIET_COMPILE] = "1"  # once, and not again in the processes that this one starts
            _say("compiling kernels for this CPU, once; it can take a minute")
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # no room, no permission, or a damaged index that could not be replaced
            _say("cannot save the kernels, so each run compiles them; set NUMBA_CACHE_DIR to a writable folder")


@cache
def _say(text: str) -> None:
    with suppress(OSError):
        print(f"gr-rlchest: {text}", file=sys.stderr, flush=True)
