"""The operations of `simd.py` that go down a column of a matrix, with one of its rows in each lane.

A matrix of (slots, antennas) is so read or written 16 slots at a time. A complex column is a pair of vectors, its
real and its imaginary parts. Fewer than 16 rows take a slower way.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rlchest.runtime.intrinsics import Vector, rows_of, shuffled

_ROW = Vector(types.float32)
_LANES = _ROW.row.count
_LANE = ir.IntType(32)
# Quarters of a complex column, in the order from which x86 separates real and imaginary without crossing 128 bits.
_QUARTERS = [[first + 4 * (n // 2) + n % 2 for n in range(4)] for first in (0, 2, 8, 10)]
_ORDER = [row for quarter in _QUARTERS for row in quarter]


class _Column:
    """Where a column's entries lie. A complex one moves as one float64."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        matrix, self._builder = context.make_array(signature.args[0])(context, builder, values[0]), builder
        self.is_complex = signature.args[0].dtype == types.complex64
        self.entry = ir.DoubleType() if self.is_complex else ir.FloatType()
        self.order = _ORDER if self.is_complex else list(range(_LANES))
        self._count = builder.extract_value(matrix.shape, 0)
        self._down, across = cgutils.unpack_tuple(builder, matrix.strides)
        column = context.cast(builder, values[1], signature.args[1], types.intp)
        self._top = builder.gep(builder.bitcast(matrix.data, cgutils.voidptr_t), [builder.mul(column, across)])
        self.whole = ir.VectorType(self.entry, _LANES)

    def address(self, row: Any) -> Any:
        row = self._count.type(row) if isinstance(row, int) else row
        place = self._builder.gep(self._top, [self._builder.mul(row, self._down)])
        return self._builder.bitcast(place, self.entry.as_pointer())

    def if_full(self) -> Any:
        return self._builder.if_else(self._builder.icmp_signed(">=", self._count, self._count.type(_LANES)), True)

    def each_row(self) -> Any:
        return cgutils.for_range(self._builder, self._count)

    def spare(self, entries: Any) -> tuple[Any, Any]:
        """Room for a whole column that starts as ``entries``, and a pointer to its first."""
        room = cgutils.alloca_once_value(self._builder, entries)
        return room, self._builder.bitcast(room, self.entry.as_pointer())


def _kind_of(matrix: Any) -> Any:
    kinds = {types.float32: _ROW, types.complex64: types.UniTuple(_ROW, 2)}
    return kinds.get(matrix.dtype) if matrix.ndim == 2 else None


@intrinsic
def load_column(_: Any, matrix: Any, column: Any) -> Any:
    """``matrix[:16, column]``, with 0 in the lanes that it has no row for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        where = _Column(context, builder, signature, values)
        result = cgutils.alloca_once(builder, where.whole)
        with where.if_full() as (full, short):
            with full:
                entries = where.whole(None)
                for lane, row in enumerate(where.order):
                    entries = builder.insert_element(entries, builder.load(where.address(row), align=4), _LANE(lane))
                builder.store(entries, result)
            with short:
                room, first = where.spare(where.whole(None))
                with where.each_row() as loop:
                    builder.store(builder.load(where.address(loop.index), align=4), builder.gep(first, [loop.index]))
                entries = builder.load(room)
                builder.store(shuffled(builder, entries, entries, where.order), result)
        if not where.is_complex:
            return cgutils.pack_array(builder, [builder.load(result)])
        parts = builder.bitcast(builder.load(result), ir.VectorType(ir.FloatType(), 2 * _LANES))
        rows = (shuffled(builder, parts, parts, [2 * _ORDER.index(n) + part for n in range(_LANES)]) for part in (0, 1))
        return context.make_tuple(builder, kind, [cgutils.pack_array(builder, [row]) for row in rows])

    kind = _kind_of(matrix)
    return None if kind is None else (kind(matrix, column), generate)


@intrinsic
def store_column(_: Any, matrix: Any, column: Any, vector: Any) -> Any:
    """The reverse of `load_column`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        where = _Column(context, builder, signature, values)
        if where.is_complex:
            real, imag = (rows_of(builder, each)[0] for each in cgutils.unpack_tuple(builder, values[2]))
            parts = shuffled(builder, real, imag, [row + part for row in _ORDER for part in (0, _LANES)])
            entries = builder.bitcast(parts, where.whole)
        else:
            (entries,) = rows_of(builder, values[2])
        with where.if_full() as (full, short):
            with full:
                for lane, row in enumerate(where.order):
                    builder.store(builder.extract_element(entries, _LANE(lane)), where.address(row), align=4)
            with short:
                _, first = where.spare(shuffled(builder, entries, entries, list(map(where.order.index, range(_LANES)))))
                with where.each_row() as loop:
                    builder.store(builder.load(builder.gep(first, [loop.index])), where.address(loop.index), align=4)

    return (types.void(matrix, column, vector), generate) if vector == _kind_of(matrix) else None
