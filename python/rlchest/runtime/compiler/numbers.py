"""Shortcuts for numbers and vectors. Complex arithmetic has the textbook's formulas, with no cases for infinities."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
from numba.core import types
from numba.core.registry import cpu_target

from rlchest.runtime import intrinsics
from rlchest.runtime.compiler.shortcuts import REAL, Operand, Writer, instances, shortcut

_ONE_COMPLEX = instances(types.Complex)


def _with_complex(a: Any, b: Any) -> bool:
    return isinstance(a, types.Number) and isinstance(b, types.Number) and types.Complex in (type(a), type(b))


@shortcut(operator.add, operator.iadd, on=_with_complex)
def _add(write: Writer, result: Any, a: Operand, b: Operand) -> Any:
    return write.pack(result, map(write.builder.fadd, write.parts(a, result), write.parts(b, result)))


@shortcut(operator.sub, operator.isub, on=_with_complex)
def _subtract(write: Writer, result: Any, a: Operand, b: Operand) -> Any:
    return write.pack(result, map(write.builder.fsub, write.parts(a, result), write.parts(b, result)))


@shortcut(operator.mul, operator.imul, on=_with_complex)
def _multiply(write: Writer, result: Any, a: Operand, b: Operand) -> Any:
    if isinstance(a.kind, REAL):
        a, b = b, a
    build, (p, q), (r, s) = write.builder, write.parts(a, result), write.parts(b, result)
    if isinstance(b.kind, REAL):
        return write.pack(result, [build.fmul(p, r), build.fmul(q, r)])
    real, imag = build.fsub(build.fmul(p, r), build.fmul(q, s)), build.fadd(build.fmul(p, s), build.fmul(q, r))
    return write.pack(result, [real, imag])


@shortcut(operator.truediv, operator.itruediv, on=instances(types.Complex, REAL))
def _divide(write: Writer, result: Any, a: Operand, b: Operand) -> Any:
    divisor = write.cast(b, result.underlying_float)
    return write.pack(result, [write.builder.fdiv(part, divisor) for part in write.parts(a, result)])


@shortcut(operator.pow, on=lambda a, b: isinstance(a, REAL) and getattr(b, "literal_value", None) == 2)
def _square(write: Writer, result: Any, a: Operand, _: Operand) -> Any:
    value = write.cast(a, result)
    return write.builder.fmul(value, value) if isinstance(result, types.Float) else write.builder.mul(value, value)


@shortcut(".real", on=_ONE_COMPLEX)
def _real(write: Writer, _: Any, number: Operand) -> Any:
    return write.member(number.value, 0)


@shortcut(".imag", on=_ONE_COMPLEX)
def _imag(write: Writer, _: Any, number: Operand) -> Any:
    return write.member(number.value, 1)


@shortcut(np.conj, ".conjugate()", on=_ONE_COMPLEX, result=lambda kind: kind)
def _conjugate(write: Writer, result: Any, number: Operand) -> Any:
    real, imag = write.members(number.value)
    return write.pack(result, [real, write.builder.fneg(imag)])


@shortcut(np.exp, on=_ONE_COMPLEX, result=lambda kind: kind)
def _exp(write: Writer, result: Any, number: Operand) -> Any:
    real, imag = write.members(number.value)
    size = write.call("llvm.exp", real)
    return write.pack(result, [write.builder.fmul(size, write.call(name, imag)) for name in ("llvm.cos", "llvm.sin")])


@shortcut(complex, on=instances(REAL, REAL))
def _complex(write: Writer, result: Any, *parts: Operand) -> Any:
    return write.pack(result, [write.cast(part, result.underlying_float) for part in parts])


@shortcut(complex, types.NumberClass, on=instances(types.Number))
@shortcut(int, on=instances(types.Float), result=lambda _: types.intp)
def _convert(write: Writer, result: Any, number: Operand) -> Any:
    return write.cast(number, result)


def _call(name: str, write: Writer, _: Any, number: Operand) -> Any:
    return write.call(name, number.value)


for _function in (np.sqrt, np.exp, np.log, np.rint):
    shortcut(_function, on=instances(types.Float), result=lambda kind: kind)(
        partial(_call, f"llvm.{_function.__name__}")
    )


def _common_type(*kinds: Any) -> Any:
    return reduce(cpu_target.typing_context.unify_pairs, map(types.unliteral, kinds))


def _several_reals(*kinds: Any) -> bool:
    return len(kinds) > 1 and all(isinstance(kind, REAL) for kind in kinds)


def _extreme(beats: str, write: Writer, result: Any, *numbers: Operand) -> Any:
    """As in Python, the first stays unless a later one beats it, which NaN never does."""
    build = write.builder
    if isinstance(result, types.Float):
        compare = build.fcmp_ordered
    else:
        compare = build.icmp_signed if result.signed else build.icmp_unsigned
    values = [write.cast(number, result) for number in numbers]
    return reduce(lambda best, value: build.select(compare(beats, value, best), value, best), values)


shortcut(min, on=_several_reals, result=_common_type)(partial(_extreme, "<"))
shortcut(max, on=_several_reals, result=_common_type)(partial(_extreme, ">"))


def _lanewise(define: Any, write: Writer, _: Any, a: Operand, b: Operand) -> Any:
    signature, generate = define(a.kind, b.kind)
    return generate(write.context, write.builder, signature, (a.value, b.value))


for _symbol, _define in intrinsics.OPERATORS.items():
    shortcut(_symbol, on=intrinsics.has_vector, result=intrinsics.widest)(partial(_lanewise, _define))
