"""Numba's compiler, without the work that kernels do not need.

Numba optimises every function and turns it into machine code, even one that is only ever linked into another, where
both are done again. Here such a function stays as LLVM's intermediate code until its caller is compiled.
"""

import importlib
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import codegen, compiler, cpu, errors

from rlchest.runtime.collector import collector_paused
from rlchest.runtime.kernel_cache import KernelCache

# Reassociation lets sums vectorise. NaN keeps its meaning, since recordings may hold it.
_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}
_ENTRY = "_ZN7cpython"  # how the name of a wrapper for Python begins
_ENVIRONMENT = "_ZN08NumbaEnv"  # and that of a variable which points to a function's Python constants
_HAS_PASS_BUILDER = hasattr(codegen.CPUCodegen, "_pass_builder")  # since Numba 0.62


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

    def compile_extra(self, function: Any) -> Any:
        with (
            _replaced(codegen.JITCPUCodegen, "_library_class", _Library),
            _replaced(cpu.CPUContext, "create_cfunc_wrapper", lambda *_, **__: None),  # nothing is called from C
            collector_paused(),
        ):
            return super().compile_extra(function)


@contextmanager
def _replaced(owner: type, name: str, value: Any) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


class _Library(codegen.JITCodeLibrary):
    _final_module: Any
    _shared_module: Any

    def _entries(self) -> list[str]:
        return [each.name for each in self._final_module.functions if each.name.startswith(_ENTRY)]

    def _optimize_functions(self, module: Any) -> None:
        """Just enough to shrink the code before it is inlined, and to drop reference counts that would block loops."""
        if not _HAS_PASS_BUILDER:
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder(opt=0))

    def _optimize_final_module(self) -> None:
        if not self._entries():
            return
        for each in self._final_module.functions:
            if each.linkage == llvm.Linkage.linkonce_odr:
                each.linkage = "internal"  # so that a callee is fitted to its callers' constants
        if _HAS_PASS_BUILDER:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)
        else:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        """Without an entry, only the variables that Numba is about to fill in go to the engine."""
        if self._shared_module is None and not self._entries():
            self._shared_module = whole = self._final_module
            variables = self._codegen._create_empty_module(self.name)
            # With this linkage, many callers may hold a copy, and one that has no use for it drops it.
            for each in whole.functions:
                if not each.is_declaration and each.linkage == llvm.Linkage.external:
                    each.linkage = "linkonce_odr"
            for each in whole.global_variables:
                if each.name.startswith(_ENVIRONMENT):
                    each.linkage = "linkonce_odr"
                    variable = ir.GlobalVariable(variables, ir.IntType(8).as_pointer(), each.name)
                    variable.linkage, variable.initializer = "common", variable.value_type(None)
            self._final_module = llvm.parse_assembly(str(variables))
        super()._finalize_final_module()

    def serialize_using_object_code(self) -> Any:
        """Numba stores the intermediate code too, and parses it at each load. An entry is never linked, so names do."""
        self._ensure_finalized()
        names = self._codegen._create_empty_module(self.name)
        for name in self._entries():
            ir.IRBuilder(ir.Function(names, ir.FunctionType(ir.VoidType(), []), name).append_basic_block()).ret_void()
        return self.name, "object", (self._get_compiled_object(), llvm.parse_assembly(str(names)).as_bitcode())
