"""From LLVM's intermediate code to machine code.

Numba optimises every function and turns it into machine code, even one that is only ever linked into another, where
both are done again. Here such a function stays as intermediate code until its caller is compiled.
"""

from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import codegen

_ENTRY = "_ZN7cpython"  # how the name of a wrapper for Python begins
_ENVIRONMENT = "_ZN08NumbaEnv"  # and that of a variable which points to a function's Python constants
_LEVEL = 2  # 3 makes a copy of a loop for each test that does not change in it, and the receivers no faster
_HAS_PASS_BUILDER = hasattr(codegen.CPUCodegen, "_pass_builder")  # since Numba 0.62
_CAN_MARK_FUNCTIONS = numba.version_info.short >= (0, 68)  # an older llvmlite may mark the return value instead


class Library(codegen.JITCodeLibrary):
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
            elif each.name.startswith(_ENTRY) and _CAN_MARK_FUNCTIONS:  # it only unpacks the arguments
                each.add_function_attribute("noinline")
                each.add_function_attribute("optnone")
        if _HAS_PASS_BUILDER:
            passes, builder = self._codegen._module_pass_manager(opt=min(numba.config.OPT, _LEVEL))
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
