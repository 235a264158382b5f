"""Tells LLVM which loops to leave as they are.

Left to itself it makes up to five copies of an inner loop: four vectors at a time, one vector, and what remains both
unrolled and not. Many loops here run over a few antennas, and never enter the longer copies. The rules were chosen by
replaying the calls of each kernel in the flat, OFDM and Wi-Fi receivers.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from llvmlite import ir as llvm
from numba.core import ir, types

_ONE = llvm.IntType(32)(1)
_NO_UNROLLING = ["llvm.loop.unroll.runtime.disable"]  # a loop whose length is a small constant is still unrolled
_NO_VECTORS = ["llvm.loop.vectorize.width", _ONE]
_ONE_VECTOR_AT_A_TIME = ["llvm.loop.interleave.count", _ONE]


def loop_metadata(module: Any, blocks: Sequence[Any], kinds: Mapping[str, Any]) -> Any:
    """For the jumps back to the start of the loop that is made of ``blocks``. ``kinds`` has each variable's type."""
    read, written, computed = [], [], []
    for statement in (each for block in blocks for each in block.body):
        if isinstance(statement, ir.SetItem | ir.StaticSetItem):
            written.append(kinds[statement.target.name])
        elif isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
            if statement.value.op in ("getitem", "static_getitem"):
                read.append(kinds[statement.value.value.name])
            elif statement.value.op in ("binop", "inplace_binop", "call"):
                computed.append(kinds[statement.target.name])

    if any(map(_is_small_matrix, read + written)):
        hints = [_NO_UNROLLING, _NO_VECTORS, _ONE_VECTOR_AT_A_TIME]
    else:
        # Counting costs much only beside copies and work on bits, and only a sum has to wait for its last step.
        is_light = all(isinstance(kind, types.Integer | types.Boolean) for kind in computed)
        hints = [_NO_UNROLLING] * (not is_light) + [_ONE_VECTOR_AT_A_TIME] * bool(written)
    identity = llvm.MDValue(module, [], str(len(module.metadata)))
    identity.operands = (identity, *map(module.add_metadata, hints))
    return identity


def _is_small_matrix(kind: Any) -> bool:
    """Samples and symbols are complex64; channels and covariances are complex128."""
    return isinstance(kind, types.Array) and kind.dtype == types.complex128 and kind.ndim > 1
