"""Shortcuts for making, indexing and viewing arrays of numbers."""

import operator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.np.numpy_support import as_dtype

from rlchest.runtime.compiler.shortcuts import INDEX, SCALAR, Operand, Writer, is_constant, shortcut

_ALIGNMENT = 32  # bytes, as in Numba


class _Array(NamedTuple):
    """Numba's members of an array, in its order."""

    meminfo: Any
    parent: Any
    size: Any
    itemsize: Any
    data: Any
    shape: Any
    strides: Any


def _field(write: Writer, array: Operand, name: str) -> Any:
    return write.member(array.value, _Array._fields.index(name))


def _shape(write: Writer, array: Operand) -> list[Any]:
    return write.members(_field(write, array, "shape"))


def _itemsize(kind: Any) -> int:
    return int(as_dtype(kind.dtype).itemsize)


def _is_plain(kind: Any) -> bool:
    return type(kind) is types.Array and kind.aligned and kind.ndim > 0 and isinstance(kind.dtype, SCALAR)


def _is_contiguous(kind: Any) -> bool:
    return _is_plain(kind) and kind.layout == "C"


def _each(kind: Any) -> list[Any]:
    return list(kind) if isinstance(kind, types.BaseTuple) else [kind]


def _are_integers(kind: Any) -> bool:
    return bool(_each(kind)) and all(isinstance(each, types.Integer) for each in _each(kind))


def _pack(write: Writer, kind: Any, owner: list[Any], data: Any, shape: list[Any], strides: Any = None) -> Any:
    """``owner`` is its meminfo and its parent. Without ``strides`` it is contiguous."""
    if strides is None:
        strides = [INDEX(_itemsize(kind))]
        for length in shape[:0:-1]:
            strides.insert(0, write.multiply(strides[0], length))
    data = write.builder.bitcast(data, write.context.get_data_type(kind.dtype).as_pointer())
    axes = (write.pack(types.UniTuple(types.intp, kind.ndim), each) for each in (shape, strides))
    return write.pack(kind, [*owner, reduce(write.multiply, shape), INDEX(_itemsize(kind)), data, *axes])


def _view_of(write: Writer, array: Operand, kind: Any, data: Any, shape: list[Any], strides: Any = None) -> Any:
    """It holds no reference: `lowering` adds one where that is needed."""
    meminfo, parent = _field(write, array, "meminfo"), _field(write, array, "parent")
    return _pack(write, kind, [meminfo, parent.type(None)], data, shape, strides)


@shortcut(len, on=_is_plain, result=lambda _: types.intp)
def _length(write: Writer, _: Any, array: Operand) -> Any:
    return write.member(_field(write, array, "shape"), 0)


for _name in ("shape", "size"):
    shortcut(f".{_name}", on=_is_plain)(lambda write, _, array, name=_name: _field(write, array, name))


def _wrapped(write: Writer, index: Operand, length: Any) -> Any:
    """A negative index counts from the end."""
    build, value = write.builder, write.cast(index, types.intp)
    if not index.kind.signed or (isinstance(value, ir.Constant) and (value.constant or 0) >= 0):
        return value
    return build.select(build.icmp_signed("<", value, INDEX(0)), write.add(value, length), value)


def address(write: Writer, array: Operand, indices: list[Any]) -> Any:
    """Of the element at ``indices``, which are not negative. Those left out are 0."""
    build, data = write.builder, _field(write, array, "data")
    if array.kind.layout == "C":
        offset = indices[0]
        for axis, length in enumerate(_shape(write, array)[1:], 1):
            offset = write.add(write.multiply(offset, length), indices[axis] if axis < len(indices) else INDEX(0))
        return build.gep(data, [offset])
    offset = reduce(write.add, map(write.multiply, indices, write.members(_field(write, array, "strides"))))
    return build.bitcast(build.gep(build.bitcast(data, cgutils.voidptr_t), [offset]), data.type)


def _element(write: Writer, array: Operand, index: Operand) -> Any:
    indices = map(partial(_wrapped, write), write.items(index), _shape(write, array))
    pointer = address(write, array, list(indices))
    pointer.inbounds = True
    return pointer


def _picks_element(array: Any, index: Any) -> bool:
    return _is_plain(array) and _are_integers(index) and len(_each(index)) == array.ndim


@shortcut(operator.getitem, on=_picks_element, result=lambda array, _: array.dtype)
def _get(write: Writer, result: Any, array: Operand, index: Operand) -> Any:
    return write.context.unpack_value(write.builder, result, _element(write, array, index))


@shortcut(operator.setitem, on=lambda array, at, value: _picks_element(array, at) and isinstance(value, SCALAR))
def _set(write: Writer, _: Any, array: Operand, index: Operand, value: Operand) -> None:
    kind = array.kind.dtype
    write.context.pack_value(write.builder, kind, write.cast(value, kind), _element(write, array, index))


def _picks_view(array: Any, index: Any) -> bool:
    simple = [isinstance(each, types.Integer) or types.unliteral(each) == types.slice2_type for each in _each(index)]
    return _is_plain(array) and bool(simple) and all(simple)


def _clipped(write: Writer, limit: Any, length: Any) -> Any:
    """One end of a slice, from 0 to ``length``."""
    if is_constant(limit, 0):
        return limit
    from_end = write.call("llvm.smax", write.builder.add(limit, length), INDEX(0))
    negative = write.builder.icmp_signed("<", limit, INDEX(0))
    return write.builder.select(negative, from_end, write.call("llvm.smin", limit, length))


@shortcut(operator.getitem, on=_picks_view)
def _part(write: Writer, result: Any, array: Operand, index: Operand) -> Any:
    lengths, steps = _shape(write, array), write.members(_field(write, array, "strides"))
    first, shape, strides = [], [], []
    for item, length, step in zip(write.items(index), lengths, steps, strict=False):
        if isinstance(item.kind, types.Integer):
            first.append(_wrapped(write, item, length))
        else:
            start, stop = (_clipped(write, write.member(item.value, end), length) for end in (0, 1))
            first.append(start)
            shape.append(write.call("llvm.smax", write.builder.sub(stop, start, flags=["nsw"]), INDEX(0)))
            strides.append(step)
    data, rest = address(write, array, first), slice(len(first), None)
    return _view_of(write, array, result, data, shape + lengths[rest], strides + steps[rest])


@shortcut(slice, on=lambda *ends: len(ends) == 2 and all(isinstance(n, types.Integer | types.NoneType) for n in ends))
def _slice(write: Writer, result: Any, *ends: Operand) -> Any:
    limits = zip(ends, (INDEX(0), INDEX(types.intp.maxval)), strict=True)
    values = [usual if end.kind == types.none else write.cast(end, types.intp) for end, usual in limits]
    return write.pack(result, [*values, INDEX(1)])


def _is_number_class(kind: Any) -> bool:
    return isinstance(kind, types.NumberClass | types.DType) and isinstance(kind.dtype, SCALAR)


@shortcut(".view()", on=lambda array, *to: _is_contiguous(array) and len(to) == 1 and _is_number_class(to[0]))
def _view(write: Writer, result: Any, array: Operand, _: Operand) -> Any:
    build, (*shape, last) = write.builder, _shape(write, array)
    old, new = _itemsize(array.kind), _itemsize(result)
    if new > old:
        uneven = build.icmp_signed("!=", build.urem(last, INDEX(new // old)), INDEX(0))
        write.refuse(uneven, "new type not compatible with array")
    last = build.udiv(last, INDEX(new // old)) if new > old else write.multiply(last, INDEX(old // new))
    return _view_of(write, array, result, _field(write, array, "data"), [*shape, last])


def _takes_shape(array: Any, *shape: Any) -> bool:
    return _is_contiguous(array) and bool(shape) and all(map(_are_integers, shape))


@shortcut(".reshape()", on=_takes_shape)
def _reshape(write: Writer, result: Any, array: Operand, *given: Operand) -> Any:
    build, size = write.builder, _field(write, array, "size")
    lengths = [write.cast(item, types.intp) for each in given for item in write.items(each)]
    unknown = [build.icmp_signed("<", length, INDEX(0)) for length in lengths]
    known = reduce(build.mul, map(build.select, unknown, [INDEX(1)] * len(lengths), lengths))
    rest = build.udiv(size, write.call("llvm.smax", known, INDEX(1)))
    shape = list(map(build.select, unknown, [rest] * len(lengths), lengths))
    count = reduce(build.add, [build.zext(each, INDEX) for each in unknown])
    write.refuse(build.icmp_signed(">", count, INDEX(1)), "multiple negative shape values")
    write.refuse(build.icmp_signed("!=", reduce(build.mul, shape), size), "total size of new array must be unchanged")
    return _view_of(write, array, result, _field(write, array, "data"), shape)


def allocate(write: Writer, kind: Any, shape: Operand, alignment: int = _ALIGNMENT, *, zeros: bool = False) -> Any:
    """A new contiguous array, with its one reference."""
    build, nrt = write.builder, write.context.nrt
    lengths = [write.cast(each, types.intp) for each in write.items(shape)]
    size, wrong = INDEX(_itemsize(kind)), build.icmp_signed("<", reduce(build.or_, lengths), INDEX(0))
    for length in lengths:
        size, overflow = write.members(build.smul_with_overflow(size, length))
        wrong = build.or_(wrong, overflow)
    write.refuse(wrong, "an array's dimensions are negative or too large")
    meminfo = nrt.meminfo_alloc_aligned(build, size, alignment)
    data = nrt.meminfo_data(build, meminfo)
    if zeros:
        cgutils.memset(build, data, size, 0)
    return _pack(write, kind, [meminfo, write.context.get_constant_null(types.pyobject)], data, lengths)


def _describes_array(shape: Any, *dtype: Any) -> bool:
    return _are_integers(shape) and len(dtype) <= 1 and all(map(_is_number_class, dtype))


def _described(shape: Any, dtype: Any = None) -> Any:
    return types.Array(dtype.dtype if dtype else types.float64, len(_each(shape)), "C")


@shortcut(np.empty, on=_describes_array, result=_described)
def _empty(write: Writer, result: Any, shape: Operand, *_: Operand) -> Any:
    return allocate(write, result, shape)


@shortcut(np.zeros, on=_describes_array, result=_described)
def _zeros(write: Writer, result: Any, shape: Operand, *_: Operand) -> Any:
    return allocate(write, result, shape, zeros=True)


@shortcut(
    np.full,
    on=lambda shape, value, *dtype: isinstance(value, SCALAR) and _describes_array(shape, *dtype),
    result=lambda shape, value, *dtype: _described(shape, *dtype or [types.DType(types.unliteral(value))]),
)
def _full(write: Writer, result: Any, shape: Operand, value: Operand, *_: Operand) -> Any:
    array = Operand(result, allocate(write, result, shape))
    _fill(write, types.none, array, value)
    return array.value


@shortcut(np.ones, on=_describes_array, result=_described)
def _ones(write: Writer, result: Any, shape: Operand, *_: Operand) -> Any:
    return _full(write, result, shape, Operand(types.intp, INDEX(1)))


@shortcut(
    np.empty_like,
    on=lambda array, *dtype: _is_contiguous(array) and not dtype,
    result=lambda array: array.copy(readonly=False),
)
def _empty_like(write: Writer, result: Any, array: Operand) -> Any:
    return allocate(write, result, Operand(types.UniTuple(types.intp, result.ndim), _field(write, array, "shape")))


@shortcut(
    ".fill()",
    on=lambda array, value: _is_contiguous(array) and array.mutable and isinstance(value, SCALAR),
    result=lambda *_: types.none,
)
def _fill(write: Writer, _: Any, array: Operand, value: Operand) -> Any:
    data, element = _field(write, array, "data"), write.cast(value, array.kind.dtype)
    with cgutils.for_range(write.builder, _field(write, array, "size")) as loop:
        place = write.builder.gep(data, [loop.index], inbounds=True)
        write.context.pack_value(write.builder, array.kind.dtype, element, place)
    return write.context.get_dummy_value()


VIEWS = {_part, _view, _reshape}  # whose results share their first operand's memory
