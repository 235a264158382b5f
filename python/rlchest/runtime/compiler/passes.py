"""Which of Numba's passes a kernel goes through. Each walks the whole function, even if it finds nothing to do."""

from types import CodeType
from typing import Any

from numba.core import ir, typed_passes, types
from numba.core.compiler_machinery import register_pass

from rlchest.runtime.compiler.inference import TypingContext
from rlchest.runtime.compiler.lowering import Lower

_FOR_INNER_FUNCTIONS = {"inline_closure_likes", "make_function_op_code_to_jit_function"}
_FOR_REPORTS = {"dump_parfor_diagnostics"}


@register_pass(mutates_CFG=True, analysis_only=False)
class _FuseArrayExpressions(typed_passes.NopythonRewrites):
    _name = "rlchest_fuse_array_expressions"

    def run_pass(self, state: Any) -> bool:
        arithmetic = (
            signature
            for each, signature in state.calltypes.items()
            if isinstance(each, ir.Expr) and each.op in ("binop", "unary")
        )
        return any(isinstance(each.return_type, types.Array) for each in arithmetic) and super().run_pass(state)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "rlchest_lowering"
    lowering_class = Lower


_REPLACEMENTS = {typed_passes.NopythonRewrites: _FuseArrayExpressions, typed_passes.NativeLowering: _Lowering}


def shorten(pipeline: Any, state: Any) -> None:
    """Change Numba's ``pipeline`` for the function that ``state`` describes."""
    has_inner = any(isinstance(each, CodeType) for each in state.func_id.code.co_consts)
    needless = _FOR_REPORTS if has_inner else _FOR_REPORTS | _FOR_INNER_FUNCTIONS
    pipeline.passes = [
        (_REPLACEMENTS.get(step, step), title) for step, title in pipeline.passes if step.name() not in needless
    ]
    pipeline.finalize()
    state.typingctx = TypingContext(state.typingctx)
