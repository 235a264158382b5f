"""Numba's compiler, without the work that kernels do not need.

`passes` leaves out steps, `inference` finds types, `lowering` writes LLVM's intermediate code with the `shortcuts` of
`numbers`, `arrays` and `loops` and with `hints`, and `library` turns that into machine code.
"""

import importlib
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import codegen, compiler, cpu, errors
from numba.core.pythonapi import PythonAPI

from rlchest.runtime.collector import collector_paused
from rlchest.runtime.kernel_cache import KernelCache

# Reassociation lets sums vectorise. NaN keeps its meaning, since recordings may hold it.
_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}
# The shortcuts reach into Numba, and are tested from 0.60 to this. A later one compiles in its own, slower way.
_NEWEST_TESTED = (0, 68)
_NDARRAY = "rlchest_ndarray"  # the symbol by which machine code knows the class
llvm.add_symbol(_NDARRAY, id(np.ndarray))


def dispatcher_of(function: Callable[..., Any], name: str, source: bytes | None, **options: Any) -> Any:
    """``name`` names its symbols and its files in the cache, which holds while the digest ``source`` does.

    Without ``source`` it is for other kernels to call: it has no entry from Python, and is cached as part of them.
    """
    renamed = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    renamed.__qualname__ = name
    options |= {"nogil": True, "error_model": "numpy", "fastmath": _FASTMATH, "no_cpython_wrapper": source is None}
    dispatcher = numba.njit(pipeline_class=_Compiler, **options)(renamed)
    if source is not None:
        dispatcher._cache = KernelCache(renamed, source)  # in place of cache=True, which has no hook for another class
    else:
        dispatcher.get_call_template = partial(_template_for_any_constants, dispatcher.get_call_template)
    return dispatcher


def _template_for_any_constants(template_for: Callable[..., Any], kinds: Any, named: Any) -> Any:
    """Numba would compile a callee anew for each constant that it is given. LLVM folds those in any case."""
    plain = tuple(map(numba.types.unliteral, kinds))
    if plain != tuple(kinds):
        with suppress(errors.TypingError):  # its types depend on the constant, as with a number of rows
            return template_for(plain, named)
    return template_for(kinds, named)


class _Compiler(compiler.Compiler):
    """Its changes reach the parts of NumPy that a kernel calls, but no other code: Numba's lock is held meanwhile."""

    def __init__(self, *arguments: Any) -> None:
        importlib.import_module("rlchest.runtime.intrinsics")  # its operators must be known before Numba looks
        super().__init__(*arguments)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if numba.version_info.short <= _NEWEST_TESTED and not numba.config.BOUNDSCHECK:
            from rlchest.runtime.compiler.passes import shorten

            shorten(pipeline, self.state)
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        from rlchest.runtime.compiler.library import Library

        with (
            _replaced(codegen.JITCPUCodegen, "_library_class", Library),
            _replaced(cpu.CPUContext, "create_cfunc_wrapper", lambda *_, **__: None),  # nothing is called from C
            _replaced(PythonAPI, "unserialize", _object_of),
            collector_paused(),
        ):
            return super().compile_extra(function)


def _object_of(api: Any, pickled: Any, usual: Any = PythonAPI.unserialize) -> Any:
    """Numba would call Python to unpickle the class of each array that a kernel returns."""
    if pickled is not api.serialize_object(np.ndarray):
        return usual(api, pickled)
    api.incref(known := api.get_c_object(_NDARRAY))
    return known


@contextmanager
def _replaced(owner: type, name: str, value: Any) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)
