"""The vector type that kernels are written in.

A vector is one or more rows of 512 bits: 16 float32 lanes or 32 int16 lanes. It lives in registers, and LLVM
splits it for narrower CPUs. ``+ - * / & | ^ >>`` work lane by lane; a number or a single row is repeated to
fit the other operand. Integers wrap around. Nothing here can be called outside a kernel.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, overload, register_model, unbox

from rlchest.runtime.jit import kernel, leaf

FLOAT_LANES, INT_LANES = 16, 32
_BYTES = 64
_I32 = ir.IntType(32)
_FUSE = ("contract",)


class _Vector(types.Type):
    def __init__(self, dtype: Any, rows: int = 1) -> None:
        self.dtype, self.rows = dtype, rows
        element = {types.float32: ir.FloatType(), types.int16: ir.IntType(16)}[dtype]
        self.row = ir.VectorType(element, 8 * _BYTES // dtype.bitwidth)
        super().__init__(f"Vector({dtype}, {rows})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(vector.row, vector.rows))


class _OrdersType(types.Opaque):
    def __init__(self, orders: dict[str, tuple[int, ...]]) -> None:
        self.orders = orders
        super().__init__(f"Orders({orders})")


register_model(_OrdersType)(models.OpaqueModel)


@unbox(_OrdersType)
def _unbox_orders(kind: _OrdersType, value: Any, unboxer: Any) -> Any:
    return NativeValue(unboxer.context.get_dummy_value())  # the type says it all


class Orders:
    """Named lists of row numbers for `take`. A kernel is compiled for each set, so taking costs nothing."""

    def __init__(self, **orders: Sequence[int]) -> None:
        self._numba_type_ = _OrdersType({name: tuple(map(int, rows)) for name, rows in orders.items()})


def _rows(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, row) for row in range(value.type.count)]


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _fitted(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> list[Any]:
    """The rows of ``value``, with a number or a single row repeated to fill ``wanted``."""
    if isinstance(given, _Vector):
        return _rows(builder, value) * (wanted.rows // given.rows)
    lane = builder.insert_element(wanted.row(None), context.cast(builder, value, given, wanted.dtype), _I32(0))
    return [_shuffle(builder, lane, lane, [0] * wanted.row.count)] * wanted.rows


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    result = max((each for each in operands if isinstance(each, _Vector)), key=lambda each: each.rows)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fitted = [_fitted(context, builder, *pair, result) for pair in zip(values, signature.args, strict=True)]
        return cgutils.pack_array(builder, [emit(builder, *row) for row in zip(*fitted, strict=True)])

    return result(*operands), generate


def _is_float(row: Any) -> bool:
    return isinstance(row.type.element, ir.FloatType)


def _if_greater(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    compare = builder.fcmp_ordered if _is_float(a) else builder.icmp_signed
    return builder.select(compare(">", a, b), then, otherwise)


def _define_operator(symbols: Sequence[Any], for_floats: str, for_integers: str) -> None:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if _is_float(a):
            return getattr(builder, for_floats)(a, b, flags=_FUSE)
        return getattr(builder, for_integers)(a, b)

    apply = intrinsic(lambda _, a, b: _lanewise(emit, a, b))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _Vector in (type(a), type(b)) else None)


_define_operator((operator.add, operator.iadd), "fadd", "add")
_define_operator((operator.sub, operator.isub), "fsub", "sub")
_define_operator((operator.mul, operator.imul), "fmul", "mul")
_define_operator((operator.truediv,), "fdiv", "")
_define_operator((operator.and_, operator.iand), "", "and_")
_define_operator((operator.or_, operator.ior), "", "or_")
_define_operator((operator.xor, operator.ixor), "", "xor")
_define_operator((operator.rshift,), "", "ashr")


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where ``a > b``, and ``otherwise`` in the rest."""
    return _lanewise(_if_greater, a, b, then, otherwise)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger in each lane; ``b`` where either is NaN."""
    return _lanewise(lambda builder, a, b: _if_greater(builder, a, b, a, b), a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane; ``b`` where either is NaN."""
    return _lanewise(lambda builder, a, b: _if_greater(builder, b, a, a, b), a, b)


@intrinsic(prefer_literal=True)
def splat(_: Any, number: Any, rows: Any) -> Any:
    """``rows`` rows with ``number`` in every lane: int16 for an integer, else float32."""
    if not isinstance(rows, types.IntegerLiteral):
        return None
    result = _Vector(types.int16 if isinstance(number, types.Integer) else types.float32, rows.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _fitted(context, builder, values[0], number, result))

    return result(number, rows), generate


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: _Vector) -> list[Any]:
    """Pointers to the rows of a vector that starts at ``array[index]``, the first two arguments."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        given = [(values[1], index_type)]
    index = [context.cast(builder, *each, types.intp) for each in given]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    array = context.make_array(array_type)(context, builder, values[0])
    start = cgutils.get_item_pointer(context, builder, array_type, array, index)
    start = builder.bitcast(start, vector.row.as_pointer())
    return [builder.gep(start, [_I32(row)]) for row in range(vector.rows)]


def _load(result: _Vector, *operands: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _address(context, builder, signature, values, result)
        return cgutils.pack_array(builder, [builder.load(pointer, align=1) for pointer in pointers])

    return result(*operands), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The row that starts at ``array[index]``. The array's last axis must be contiguous."""
    return _load(_Vector(array.dtype), array, index)


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """As `load`, with as many rows as ``like``."""
    return _load(like, array, index, like)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write every row of ``vector``, starting at ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = _address(context, builder, signature, values, vector)
        for row, pointer in zip(_rows(builder, values[2]), pointers, strict=True):
            builder.store(row, pointer, align=1)

    return (types.void(array, index, vector), generate) if vector.dtype == array.dtype else None


def _rearranged(result: Any, emit: Callable[..., Any], *operands: Any) -> Any:
    """An operation on whole rows: ``emit`` gets the rows of each vector operand and returns a list of rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [value for value, kind in zip(values, operands, strict=True) if isinstance(kind, _Vector)]
        return cgutils.pack_array(builder, emit(builder, *(_rows(builder, each) for each in vectors)))

    return result(*operands), generate


@intrinsic
def stack(_: Any, a: Any, b: Any) -> Any:
    """The rows of ``a``, then those of ``b``."""
    return _rearranged(_Vector(a.dtype, a.rows + b.rows), lambda _, a, b: a + b, a, b)


@intrinsic(prefer_literal=True)
def take(_: Any, vector: Any, orders: Any, name: Any) -> Any:
    """The rows of ``vector`` that the list ``name`` of an `Orders` picks."""
    if not isinstance(name, types.StringLiteral):
        return None
    order = orders.orders[name.literal_value]
    result = _Vector(vector.dtype, len(order))
    return _rearranged(result, lambda _, rows: [rows[row] for row in order], vector, orders, name)


@intrinsic
def max_of_rows(_: Any, vector: Any) -> Any:
    """One row: the largest over the rows, in each lane."""

    def emit(builder: Any, rows: list[Any]) -> list[Any]:
        while len(rows) > 1:
            rows = [*rows[2:], _if_greater(builder, rows[0], rows[1], rows[0], rows[1])]
        return rows

    return _rearranged(_Vector(vector.dtype), emit, vector)


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """Two rows that hold ``a[0], b[0], a[1], b[1], ...``."""
    count = a.row.count
    lanes = [lane // 2 + count * (lane % 2) for lane in range(2 * count)]

    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return [_shuffle(builder, a[0], b[0], half) for half in (lanes[:count], lanes[count:])]

    return _rearranged(_Vector(a.dtype, 2), emit, a, b)


@intrinsic
def deinterleave(_: Any, a: Any, b: Any) -> Any:
    """The even lanes of two rows, and the odd ones: for example real and imaginary parts."""
    result = types.UniTuple(_Vector(a.dtype), 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (_rows(builder, each)[0] for each in values)
        halves = (_shuffle(builder, first, second, range(start, 2 * a.row.count, 2)) for start in (0, 1))
        return context.make_tuple(builder, result, [cgutils.pack_array(builder, [half]) for half in halves])

    return result(a, b), generate


@intrinsic
def sum_of_lanes(_: Any, vector: Any) -> Any:
    """The sum over the lanes of one row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (row,) = _rows(builder, values[0])
        while (half := row.type.count // 2) > 0:
            low, high = (_shuffle(builder, row, row, range(start, start + half)) for start in (0, half))
            row = builder.fadd(low, high) if _is_float(row) else builder.add(low, high)
        return builder.extract_element(row, _I32(0))

    return vector.dtype(vector), generate


@intrinsic
def _times_power_of_two(_: Any, value: Any, exponent: Any) -> Any:
    """``value * 2**exponent`` for a whole exponent, while the result is a normal float32."""

    def emit(builder: Any, value: Any, exponent: Any) -> Any:
        bits = ir.VectorType(_I32, FLOAT_LANES)
        shifted = builder.shl(builder.fptosi(exponent, bits), bits([23] * FLOAT_LANES))
        return builder.bitcast(builder.add(builder.bitcast(value, bits), shifted), value.type)

    return _lanewise(emit, value, exponent)


@intrinsic
def _nearest_exponent(_: Any, value: Any) -> Any:
    """``log2(value)`` rounded to a whole number, read from the bits of a positive float32."""

    def emit(builder: Any, value: Any) -> Any:
        bits = ir.VectorType(_I32, FLOAT_LANES)
        root_half = bits([int(np.float32(0.5**0.5).view(np.int32))] * FLOAT_LANES)
        above = builder.sub(builder.bitcast(value, bits), root_half)
        return builder.sitofp(builder.ashr(above, bits([23] * FLOAT_LANES)), value.type)

    return _lanewise(emit, value)


_ROUNDER = 1.5 * 2**23  # a float32 this large has no bits left for a fraction
LEAST_EXPONENT = -100.0  # far enough above the subnormal numbers, which are slow


@leaf
def exp2(x: Any) -> Any:
    """``2**x`` for ``x <= 0``, to 5 digits, and never less than ``2**LEAST_EXPONENT``."""
    x = maximum(x, LEAST_EXPONENT)
    whole = (x + _ROUNDER) - _ROUNDER
    f = x - whole
    # A least-squares fit of 2**f on Chebyshev nodes in [-1/2, 1/2].
    return _times_power_of_two(1.0 + f * (0.69312199 + f * (0.24023718 + f * (0.05591689 + f * 0.00960040))), whole)


@leaf
def log2(x: Any) -> Any:
    """``log2(x)`` for positive ``x``, to 1e-5."""
    whole = _nearest_exponent(x)
    near_one = _times_power_of_two(x, 0.0 - whole)
    s = (near_one - 1.0) / (near_one + 1.0)
    return whole + s * (2.88539008 + s * s * (0.96179669 + s * s * 0.57707802))  # 2 atanh(s) / ln 2


@kernel
def zeroed(shape: Any, dtype: Any) -> Any:
    """``np.zeros`` that starts on a cache line, so that no row of it straddles two."""
    size = 1
    for length in shape:
        size *= length
    spare = np.zeros(size + _BYTES, dtype)
    skip = (_BYTES - np.int64(spare.ctypes.data) % _BYTES) // spare.itemsize
    return spare[skip : skip + size].reshape(shape)


def _call_llvm(builder: Any, name: str, result: Any, *rows: Any) -> Any:
    """Call one of LLVM's own functions on rows of int16."""
    kind = ir.FunctionType(result, [row.type for row in rows])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{INT_LANES}i16"), rows)


@intrinsic
def add_saturated(_: Any, a: Any, b: Any) -> Any:
    """``a + b`` in int16, which stops at the ends of the range instead of wrapping."""
    return _lanewise(lambda builder, a, b: _call_llvm(builder, "sadd.sat", a.type, a, b), a, b)


@intrinsic
def subtract_saturated(_: Any, a: Any, b: Any) -> Any:
    """``a - b`` in int16, which stops at the ends of the range instead of wrapping."""
    return _lanewise(lambda builder, a, b: _call_llvm(builder, "ssub.sat", a.type, a, b), a, b)


@intrinsic
def max_of_lanes(_: Any, vector: Any) -> Any:
    """The largest lane of one row of int16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (row,) = _rows(builder, values[0])
        return _call_llvm(builder, "vector.reduce.smax", row.type.element, row)

    return types.int16(vector), generate


@intrinsic
def greater_lanes(_: Any, a: Any, b: Any) -> Any:
    """A uint32 whose bit ``n`` says that ``a > b`` in lane ``n``, for one row of int16 each."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (first,), (second,) = (_rows(builder, each) for each in values)
        return builder.bitcast(builder.icmp_signed(">", first, second), _I32)

    return types.uint32(a, b), generate


@intrinsic
def unstack(_: Any, vector: Any) -> Any:
    """The rows of a vector, as a tuple."""
    result = types.UniTuple(_Vector(vector.dtype), vector.rows)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = [cgutils.pack_array(builder, [row]) for row in _rows(builder, values[0])]
        return context.make_tuple(builder, result, rows)

    return result(vector), generate
