"""Shortcuts for loops over a `range`. Its iterator has Numba's members, so either may advance it."""

from typing import Any

from numba.core import cgutils, types

from rlchest.runtime.compiler.shortcuts import INDEX, Operand, Writer, is_constant, shortcut

_RANGE = types.RangeType(types.intp)


def _signed_with_an_index(*kinds: Any) -> bool:
    plain = set(map(types.unliteral, kinds))
    return len(kinds) <= 3 and types.intp in plain and plain <= types.signed_domain


@shortcut(range, on=_signed_with_an_index, result=lambda *_: _RANGE)
def _range(write: Writer, result: Any, *given: Operand) -> Any:
    limits = [write.cast(each, types.intp) for each in given]
    return write.pack(result, [INDEX(0), *limits, INDEX(1)] if len(limits) == 1 else [*limits, INDEX(1)][:3])


@shortcut("getiter", on=lambda kind: kind == _RANGE)
def _start(write: Writer, result: Any, limits: Operand) -> Any:
    build, (start, stop, step) = write.builder, write.members(limits.value)
    count = stop if is_constant(start, 0) else build.sub(stop, start, flags=["nsw"])
    if not is_constant(step, 1):
        write.refuse(build.icmp_signed("==", step, INDEX(0)), "range() arg 3 must not be zero")
        toward_zero = build.select(build.icmp_signed(">", step, INDEX(0)), INDEX(-1), INDEX(1))
        count = build.sdiv(write.add(count, write.add(step, toward_zero)), step)
    position, left = cgutils.alloca_once_value(build, start), cgutils.alloca_once_value(build, count)
    return write.pack(result, [position, stop, step, left])


@shortcut("iternext", on=lambda kind: kind == _RANGE.iterator_type)
def _advance(write: Writer, result: Any, iterator: Operand) -> Any:
    build, (position, _, step, left) = write.builder, write.members(iterator.value)
    value, count = build.load(position), build.load(left)
    build.store(write.add(value, step), position)
    build.store(write.add(count, INDEX(-1)), left)
    return write.pack(result, [value, build.icmp_signed(">", count, INDEX(0))])


@shortcut("pair_first", on=lambda pair: isinstance(pair.first_type, types.Number))
def _item(write: Writer, _: Any, pair: Operand) -> Any:
    return write.member(pair.value, 0)


@shortcut("pair_second", on=lambda _: True)
def _goes_on(write: Writer, _: Any, pair: Operand) -> Any:
    return write.member(pair.value, 1)
