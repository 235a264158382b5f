"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import codegen
from numba.core.dispatcher import Dispatcher

from rlchest.runtime.kernel_cache import KernelCache

_INSTRUCTION_SETS = {"avx512bw": "AVX-512", "avx2": "AVX2", "sse2": "SSE2", "neon": "NEON"}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a hot loop. It releases the GIL, is cached on disk, and does not check its indices."""
    # Numba renews its cache when a kernel's own file changes, but not when code that it calls does. It names
    # the cache after the function, so the name carries a digest of that code.
    function.__qualname__ += "_" + _digest_of_callees(sys.modules[function.__module__])
    # Reassociation lets sums vectorise. NaN keeps its meaning, since recordings may hold it.
    fastmath = {"contract", "reassoc", "nsz", "arcp"}
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, **options)(function)
    dispatcher._cache = KernelCache(function)  # in place of cache=True, which has no hook for another class
    return dispatcher


def leaf(function: Callable[..., Any]) -> Any:
    """A `kernel` that only other kernels call, and that makes no array.

    It skips reference counting, which would cost more than its arithmetic, and compiles sooner.
    """
    return kernel(function, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@cache
def _digest_of_callees(module: ModuleType) -> str:
    """A digest of the vector type, and of every file from which ``module`` has imported a kernel."""
    here = Path(__file__)
    digest = hashlib.sha256(here.read_bytes() + here.with_name("simd.py").read_bytes())
    homes = {item.py_func.__module__ for item in vars(module).values() if isinstance(item, Dispatcher)}
    for name in sorted(homes - {module.__name__}):
        home = sys.modules[name]
        digest.update(Path(str(home.__file__)).read_bytes() + _digest_of_callees(home).encode())
    return digest.hexdigest()[:8]


def instruction_set() -> str:
    """The widest vector instruction set that kernels are compiled for."""
    features = numba.config.CPU_FEATURES
    enabled = (codegen.get_host_cpu_features() if features is None else features).split(",")
    return next((name for flag, name in _INSTRUCTION_SETS.items() if f"+{flag}" in enabled), "generic")
