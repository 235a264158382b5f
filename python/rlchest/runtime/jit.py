"""Marks functions as kernels. Numba takes half a second to import, so it is left until one is called."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from rlchest.runtime.collector import collector_paused
from rlchest.runtime.cpu import instruction_set as instruction_set

# An edit to one of these recompiles every kernel.
_TOOLS = ("__init__.py", "jit.py", "cpu.py", "compiler/*.py", "simd.py", "intrinsics.py", "columns.py")


class Kernel:
    """A function that is compiled, or loaded from the disk cache, when Python or another kernel first calls it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        # Numba renews its cache when a kernel's own file changes, but not when code that it calls does. It names
        # the cache after the function, so the name carries a digest of that code.
        module = sys.modules[function.__module__]
        self._name = f"{function.__qualname__}_{_digest_of_callees(module)}"
        self._source = _digest_of_source(module)  # taken now, in case the file changes before the first call

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.dispatcher(*arguments, **named)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Numba's dispatcher for calls from Python."""
        return self._dispatcher(self._source)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What other kernels see: a version with no entry from Python, which costs far less to compile."""
        import numba

        self._callee = self._dispatcher(None)  # the type holds it weakly
        return numba.typeof(self._callee)

    def _dispatcher(self, source: bytes | None) -> Any:
        with collector_paused():
            from rlchest.runtime.compiler import dispatcher_of

            return dispatcher_of(self._function, self._name, source, **self._options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a hot loop. It releases the GIL, is cached on disk, and does not check its indices."""
    return Kernel(function)


def leaf(function: Callable[..., Any]) -> Any:
    """A `kernel` that only other kernels call, and that makes no array.

    It skips reference counting, which would cost more than its arithmetic, and is always inlined.
    """
    return Kernel(function, _nrt=False, forceinline=True)


@functools.cache
def _digest_of_source(module: ModuleType) -> bytes:
    return hashlib.sha256(Path(str(module.__file__)).read_bytes()).digest()


@functools.cache
def _digest_of_tools() -> bytes:
    paths = (path for pattern in _TOOLS for path in sorted(Path(__file__).parent.glob(pattern)))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


@functools.cache
def _digest_of_callees(module: ModuleType) -> str:
    """A digest of the tools, and of every file from which ``module`` has imported a kernel."""
    digest = hashlib.sha256(_digest_of_tools())
    homes = {item.__module__ for item in vars(module).values() if isinstance(item, Kernel)}
    for name in sorted(homes - {module.__name__}):
        digest.update(_digest_of_source(sys.modules[name]) + _digest_of_callees(sys.modules[name]).encode())
    return digest.hexdigest()[:8]
