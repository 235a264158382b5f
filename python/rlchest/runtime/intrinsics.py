"""The operations of `simd.py`'s vector type, in LLVM's terms. Kernels import them from there."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, lower_builtin, models, register_model, type_callable, unbox

from rlchest.runtime import CACHE_LINE
from rlchest.runtime.jit import instruction_set

_I32 = ir.IntType(32)
_FUSE = ("contract",)


class Vector(types.Type):
    def __init__(self, dtype: Any, rows: int = 1, bits: int = 8 * CACHE_LINE) -> None:
        self.dtype, self.rows, self.bits = dtype, rows, bits
        element = {types.float32: ir.FloatType(), types.int16: ir.IntType(16)}[dtype]
        self.row = ir.VectorType(element, bits // dtype.bitwidth)
        super().__init__(f"Vector({dtype}, {rows}, {bits})")

    def of_rows(self, rows: int) -> "Vector":
        return Vector(self.dtype, rows, self.bits)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(vector.row, vector.rows))


class OrdersType(types.Opaque):
    def __init__(self, orders: dict[str, tuple[int, ...]]) -> None:
        self.orders = orders
        super().__init__(f"Orders({orders})")


register_model(OrdersType)(models.OpaqueModel)


@unbox(OrdersType)
def _unbox_orders(kind: OrdersType, value: Any, unboxer: Any) -> Any:
    return NativeValue(unboxer.context.get_dummy_value())  # the type says it all


def rows_of(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, row) for row in range(value.type.count)]


def shuffled(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _fitted(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> list[Any]:
    """The rows of ``value``, with a number or a single row repeated to fill ``wanted``."""
    if isinstance(given, Vector):
        return rows_of(builder, value) * (wanted.rows // given.rows)
    lane = builder.insert_element(wanted.row(None), context.cast(builder, value, given, wanted.dtype), _I32(0))
    return [shuffled(builder, lane, lane, [0] * wanted.row.count)] * wanted.rows


def widest(*operands: Any) -> Vector:
    return max((each for each in operands if isinstance(each, Vector)), key=lambda each: each.rows)


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    result = widest(*operands)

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

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, values)

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: widest(a, b) if Vector in (type(a), type(b)) else None)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *kinds)(generate)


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
    result = Vector(types.int16 if isinstance(number, types.Integer) else types.float32, rows.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _fitted(context, builder, values[0], number, result))

    return result(number, rows), generate


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> list[Any]:
    """Pointers to the rows of a vector that starts at ``array[index]``, the first two arguments."""
    kind, index = signature.args[:2]
    kinds, indices = (
        (index, cgutils.unpack_tuple(builder, values[1])) if hasattr(index, "types") else ([index], values[1:2])
    )
    indices = [context.cast(builder, value, each, types.intp) for value, each in zip(indices, kinds, strict=True)]
    indices += [context.get_constant(types.intp, 0)] * (kind.ndim - len(indices))
    array = context.make_array(kind)(context, builder, values[0])
    start = cgutils.get_item_pointer(context, builder, kind, array, indices)
    start = builder.bitcast(start, vector.row.as_pointer())
    return [builder.gep(start, [_I32(row)]) for row in range(vector.rows)]


def _load(result: Vector, *operands: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _address(context, builder, signature, values, result)
        return cgutils.pack_array(builder, [builder.load(pointer, align=1) for pointer in pointers])

    return result(*operands), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The row that starts at ``array[index]``. The array's last axis must be contiguous."""
    return _load(Vector(array.dtype), array, index)


def _register_bits() -> int:
    """Narrower CPUs get no less than AVX2's, since fewer lanes would not pay for a loop's own work."""
    return 512 if instruction_set() == "AVX-512" else 256


@intrinsic
def load_register(_: Any, array: Any, index: Any) -> Any:
    """As `load`, with a row only as wide as this CPU's registers, for a kernel that would run out of those."""
    return _load(Vector(array.dtype, 1, _register_bits()), array, index)


@intrinsic
def register_lanes(_: Any) -> Any:
    """The lanes of int16 that `load_register` gives."""
    return types.intp(), lambda context, *_: context.get_constant(types.intp, _register_bits() // 16)


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """As `load`, with as many rows as ``like``."""
    return _load(like, array, index, like)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write every row of ``vector``, starting at ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = _address(context, builder, signature, values, vector)
        for row, pointer in zip(rows_of(builder, values[2]), pointers, strict=True):
            builder.store(row, pointer, align=1)

    return (types.void(array, index, vector), generate) if vector.dtype == array.dtype else None


def _rearranged(result: Any, emit: Callable[..., Any], *operands: Any) -> Any:
    """An operation on whole rows: ``emit`` gets the rows of each vector operand and returns a list of rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [value for value, kind in zip(values, operands, strict=True) if isinstance(kind, Vector)]
        return cgutils.pack_array(builder, emit(builder, *(rows_of(builder, each) for each in vectors)))

    return result(*operands), generate


@intrinsic
def stack(_: Any, a: Any, b: Any) -> Any:
    """The rows of ``a``, then those of ``b``."""
    return _rearranged(a.of_rows(a.rows + b.rows), lambda _, a, b: a + b, a, b)


@intrinsic(prefer_literal=True)
def take(_: Any, vector: Any, orders: Any, name: Any) -> Any:
    """The rows of ``vector`` that the list ``name`` of an `Orders` picks."""
    if not isinstance(name, types.StringLiteral):
        return None
    order = orders.orders[name.literal_value]
    result = vector.of_rows(len(order))
    return _rearranged(result, lambda _, rows: [rows[row] for row in order], vector, orders, name)


@intrinsic
def max_of_rows(_: Any, vector: Any) -> Any:
    """One row: the largest over the rows, in each lane."""

    def emit(builder: Any, rows: list[Any]) -> list[Any]:
        while len(rows) > 1:
            rows = [*rows[2:], _if_greater(builder, rows[0], rows[1], rows[0], rows[1])]
        return rows

    return _rearranged(vector.of_rows(1), emit, vector)


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """Two rows that hold ``a[0], b[0], a[1], b[1], ...``."""
    count = a.row.count
    lanes = [lane // 2 + count * (lane % 2) for lane in range(2 * count)]

    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return [shuffled(builder, a[0], b[0], half) for half in (lanes[:count], lanes[count:])]

    return _rearranged(a.of_rows(2), emit, a, b)


@intrinsic
def deinterleave(_: Any, a: Any, b: Any) -> Any:
    """The even lanes of two rows, and the odd ones: for example real and imaginary parts."""
    result = types.UniTuple(a.of_rows(1), 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (rows_of(builder, each)[0] for each in values)
        halves = (shuffled(builder, first, second, range(start, 2 * a.row.count, 2)) for start in (0, 1))
        return context.make_tuple(builder, result, [cgutils.pack_array(builder, [half]) for half in halves])

    return result(a, b), generate


@intrinsic
def sum_of_lanes(_: Any, vector: Any) -> Any:
    """The sum over the lanes of one row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (row,) = rows_of(builder, values[0])
        while (half := row.type.count // 2) > 0:
            low, high = (shuffled(builder, row, row, range(start, start + half)) for start in (0, half))
            row = builder.fadd(low, high) if _is_float(row) else builder.add(low, high)
        return builder.extract_element(row, _I32(0))

    return vector.dtype(vector), generate


@intrinsic
def times_power_of_two(_: Any, value: Any, exponent: Any) -> Any:
    """``value * 2**exponent`` for a whole exponent, while the result is a normal float32."""

    def emit(builder: Any, value: Any, exponent: Any) -> Any:
        bits = ir.VectorType(_I32, value.type.count)
        shifted = builder.shl(builder.fptosi(exponent, bits), bits([23] * bits.count))
        return builder.bitcast(builder.add(builder.bitcast(value, bits), shifted), value.type)

    return _lanewise(emit, value, exponent)


@intrinsic
def nearest_exponent(_: Any, value: Any) -> Any:
    """``log2(value)`` rounded to a whole number, read from the bits of a positive float32."""

    def emit(builder: Any, value: Any) -> Any:
        bits = ir.VectorType(_I32, value.type.count)
        root_half = bits([int(np.float32(0.5**0.5).view(np.int32))] * bits.count)
        above = builder.sub(builder.bitcast(value, bits), root_half)
        return builder.sitofp(builder.ashr(above, bits([23] * bits.count)), value.type)

    return _lanewise(emit, value)


def _call_llvm(builder: Any, name: str, result: Any, *rows: Any) -> Any:
    """Call one of LLVM's own functions on rows of int16."""
    kind = ir.FunctionType(result, [row.type for row in rows])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{rows[0].type.count}i16"), rows
    )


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
        (row,) = rows_of(builder, values[0])
        return _call_llvm(builder, "vector.reduce.smax", row.type.element, row)

    return types.int16(vector), generate


@intrinsic
def greater_lanes(_: Any, a: Any, b: Any) -> Any:
    """A uint32 whose bit ``n`` says that ``a > b`` in lane ``n``, for one row of int16 each."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (first,), (second,) = (rows_of(builder, each) for each in values)
        return builder.bitcast(builder.icmp_signed(">", first, second), _I32)

    return types.uint32(a, b), generate


@intrinsic
def unstack(_: Any, vector: Any) -> Any:
    """The rows of a vector, as a tuple."""
    result = types.UniTuple(vector.of_rows(1), vector.rows)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = [cgutils.pack_array(builder, [row]) for row in rows_of(builder, values[0])]
        return context.make_tuple(builder, result, rows)

    return result(vector), generate
