"""Marks functions as kernels. Numba takes half a second to import, so that is left until one is called."""

import functools
import types
from collections.abc import Callable
from typing import Any

from rlchest.runtime import kernel_cache

# Reassociation lets sums vectorise. NaN keeps its meaning, since recordings may hold it.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_INSTRUCTION_SETS = {"avx512bw": "AVX-512", "avx2": "AVX2", "sse2": "SSE2", "neon": "NEON"}


class Deferred:
    """A global of a kernel that needs Numba, and so is made only when that kernel is first called."""

    def for_numba(self) -> Any:
        raise NotImplementedError


class Kernel(Deferred):
    """A function that is compiled, or loaded from the disk cache, when Python or another kernel first calls it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, _OPTIONS | options

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return self.dispatcher(*arguments, **named)
        except OSError:  # it has been compiled, but could not be saved
            kernel_cache.note_unsaved()
            return self.dispatcher(*arguments, **named)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Numba's dispatcher, for calls from Python."""
        return kernel_cache.cached_njit(self._bound(), nogil=True, **self._options)

    def for_numba(self) -> Any:
        return self._callee

    @functools.cached_property
    def _callee(self) -> Any:
        """It has no entry from Python, so it costs less to compile. It is cached as part of its callers."""
        from numba.extending import register_jitable

        return register_jitable(**self._options)(self._bound())

    def _bound(self) -> Any:
        """A copy of the function, whose globals are those that Numba should see."""
        function, names = self._function, self._function.__globals__
        used = (name for name in function.__code__.co_names if isinstance(names.get(name), Deferred))
        names = names | {name: names[name].for_numba() for name in used}
        return types.FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a hot loop. It releases the GIL, is cached on disk, and does not check its indices."""
    return Kernel(function)


def leaf(function: Callable[..., Any]) -> Any:
    """A `kernel` that only other kernels call, and that is always inlined."""
    return Kernel(function, forceinline=True)


def instruction_set() -> str:
    """The widest vector instruction set that kernels are compiled for."""
    import numba
    from llvmlite import binding

    features = numba.config.CPU_FEATURES
    enabled = (binding.get_host_cpu_features().flatten() if features is None else features).split(",")
    return next((name for flag, name in _INSTRUCTION_SETS.items() if f"+{flag}" in enabled), "generic")
