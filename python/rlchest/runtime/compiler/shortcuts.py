"""The table of operations whose LLVM code is written directly, and the tools that it is written with.

Numba compiles a Python function for each use of `np.empty` or `min` with new types, and passes every array, range and
complex number through memory. LLVM then has to undo both. An operation that is not in the table is left to Numba.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import types

REAL = (types.Integer, types.Float)
SCALAR = (types.Number, types.Boolean)
INDEX: Any = ir.IntType(types.intp.bitwidth)


class Operand(NamedTuple):
    kind: Any  # Numba's type
    value: Any  # LLVM's


class Shortcut(NamedTuple):
    applies: Callable[..., Any]  # to the types of the operands
    emit: Callable[..., Any]  # (Writer, the type of the result, *operands) -> value
    result: Callable[..., Any] | None  # its type, from theirs; without this, Numba is asked


_TABLE: dict[Hashable, list[Shortcut]] = defaultdict(list)


def shortcut(*operations: Hashable, on: Callable[..., Any], result: Callable[..., Any] | None = None) -> Any:
    """An operation is a function, ``".name"`` for an attribute, or ``".name()"`` for a method."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        for operation in operations:
            _TABLE[operation].append(Shortcut(on, emit, result))
        return emit

    return register


def instances(*classes: Any) -> Callable[..., bool]:
    """A test for as many operands as ``classes``, each of its class of types."""
    return lambda *kinds: len(kinds) == len(classes) and all(map(isinstance, kinds, classes))


def find(operation: Hashable, kinds: Sequence[Any]) -> Shortcut | None:
    return next((each for each in _TABLE.get(operation, ()) if each.applies(*kinds)), None)


def called(function: Any) -> tuple[Any, tuple[Any, ...]]:
    """The operation of calling a value of the type ``function``, and the type of its ``self`` if it has one."""
    if isinstance(function, types.BoundFunction):
        key = function.typing_key  # "array.view", or (its class, "fill")
        return f".{key[-1] if isinstance(key, tuple) else str(key).rpartition('.')[2]}()", (function.this,)
    if isinstance(function, types.Function):
        return function.typing_key, ()
    return type(function), ()


class Writer:
    """Writes code that keeps the members of arrays, tuples and complex numbers in registers."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def member(self, whole: Any, index: int) -> Any:
        """If ``whole`` was packed in this function, what went into it."""
        while isinstance(whole, ir.InsertValue) and len(whole.indices) == 1:
            if whole.indices[0] == index:
                return whole.value
            whole = whole.aggregate
        return self.builder.extract_value(whole, index)

    def members(self, whole: Any) -> list[Any]:
        return [self.member(whole, index) for index in range(len(whole.type.elements))]

    def items(self, operand: Operand) -> list[Operand]:
        """Of a tuple. Anything else is its own only item."""
        if isinstance(operand.kind, types.BaseTuple):
            return list(map(Operand, operand.kind, self.members(operand.value)))
        return [operand]

    def pack(self, kind: Any, members: Iterable[Any]) -> Any:
        whole = self.context.get_value_type(kind)(ir.Undefined)
        for index, member in enumerate(members):
            whole = self.builder.insert_value(whole, member, index)
        return whole

    def parts(self, number: Operand, kind: Any) -> list[Any]:
        """The real and imaginary parts, in the precision of the complex type ``kind``."""
        if isinstance(number.kind, types.Complex):
            given = [Operand(number.kind.underlying_float, part) for part in self.members(number.value)]
            return [self.cast(part, kind.underlying_float) for part in given]
        real = self.cast(number, kind.underlying_float)
        return [real, real.type(0)]

    def cast(self, operand: Operand, kind: Any) -> Any:
        if operand.kind is kind:
            return operand.value
        if isinstance(kind, types.Complex) and isinstance(operand.kind, types.Number):
            return self.pack(kind, self.parts(operand, kind))
        return self.context.cast(self.builder, operand.value, operand.kind, kind)

    def add(self, a: Any, b: Any) -> Any:
        """Of indices, which do not overflow."""
        return b if is_constant(a, 0) else a if is_constant(b, 0) else self.builder.add(a, b, flags=["nsw"])

    def multiply(self, a: Any, b: Any) -> Any:
        return a if is_constant(a, 0) or is_constant(b, 1) else self.builder.mul(a, b, flags=["nsw"])

    def call(self, name: str, *values: Any) -> Any:
        """One of LLVM's own functions, whose arguments and result have one type."""
        kind = values[0].type
        function = self.builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind] * len(values)))
        return self.builder.call(function, values)

    def refuse(self, condition: Any, message: str) -> None:
        with self.builder.if_then(condition, likely=False):
            self.context.call_conv.return_user_exc(self.builder, ValueError, (message,))


def is_constant(value: Any, number: int) -> bool:
    return isinstance(value, ir.Constant) and value.constant == number
