"""Turns a typed kernel into LLVM's intermediate code. All later steps take time in proportion to its length."""

import operator
from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property
from typing import Any

from numba.core import ir, lowering, types

from rlchest.runtime.compiler import arrays, loops, numbers, shortcuts  # noqa: F401, since they fill the table
from rlchest.runtime.compiler.hints import loop_metadata
from rlchest.runtime.compiler.inference import TypingContext, is_counted
from rlchest.runtime.compiler.shortcuts import SCALAR, Operand, Writer

_MEMINFO = types.MemInfoPointer(types.voidptr)


class Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self._write = Writer(self.context, self.builder)
        self._typing = TypingContext(self.context.typing_context)
        self._values: dict[str, Any] = {}  # of the variables in registers
        self._ends: dict[int, Any] = {}  # the last instruction of each block, by its id
        self._owning = True  # whether the value being made needs a reference of its own
        if not self.flags.forceinline:  # or LLVM would optimise it again in each caller, and in theirs
            self.function.attributes.add("noinline")

    @cached_property
    def _definitions(self) -> dict[str, tuple[int, Any]]:
        """The block and the value of each variable that is assigned in one place only."""
        found = defaultdict(list)
        for label, block in self.blocks.items():
            for each in block.find_insts(ir.Assign):
                found[each.target.name].append((label, each.value))
        return {name: places[0] for name, places in found.items() if len(places) == 1}

    @cached_property
    def _in_registers(self) -> set[str]:
        """The variables that need no place in memory: they are assigned once, before any use, and own nothing."""
        lifetime = self.func_ir.variable_lifetime
        names = {name for name in self._definitions if not is_counted(self.typeof(name)) or self._is_borrowed(name)}
        dominators = lifetime.cfg.dominators()
        for label, used in lifetime.usedefs.usemap.items():
            for name in used & names:
                home = self._definitions[name][0]
                if home >= label or home not in dominators[label]:  # blocks are lowered in the order of their labels
                    names.remove(name)
        return names

    def _is_borrowed(self, name: str) -> bool:
        """Whether it is an argument or a view of one, which the caller keeps alive."""
        value = self._definitions.get(name, (0, None))[1]
        if isinstance(value, ir.Expr):
            if value.op == "getattr" and isinstance(self.typeof(name), types.BoundFunction):
                return self._is_borrowed(value.value.name)
            found, operands = self._shortcut(value)
            return found is not None and found.emit in arrays.VIEWS and self._is_borrowed(operands[0].name)
        return self._is_borrowed(value.name) if isinstance(value, ir.Var) else isinstance(value, ir.Arg)

    def lower_block(self, block: Any) -> None:
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Del):
                if statement.value not in self._in_registers and is_counted(self.typeof(statement.value)):
                    self.delvar(statement.value)
            elif isinstance(statement, ir.Assign):
                self._assign(statement)
            else:
                self.lower_inst(statement)
        self.post_block(block)

    def post_block(self, block: Any) -> None:
        super().post_block(block)
        self._ends[id(block)] = self.builder.block.terminator

    def post_lower(self) -> None:
        super().post_lower()
        for header, loop in self.func_ir.variable_lifetime.cfg.loops().items():
            blocks = [self.blocks[label] for label in loop.body]
            hints = loop_metadata(self.module, blocks, self.fndesc.typemap)
            for block in blocks:
                if header in block.terminator.get_targets():
                    self._ends[id(block)].set_metadata("llvm.loop", hints)

    def _assign(self, statement: Any) -> None:
        name = statement.target.name
        self._owning = name not in self._in_registers
        value = self.lower_assign(self.typeof(name), statement)
        self._owning = True
        if name in self._in_registers:
            self._values[name] = value
        else:
            self.storevar(value, name)

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._values else super().loadvar(name)

    def incref(self, kind: Any, value: Any) -> None:
        if self._owning and is_counted(kind):
            super().incref(*self._reference(kind, value))

    def decref(self, kind: Any, value: Any) -> None:
        if is_counted(kind):
            super().decref(*self._reference(kind, value))

    def _reference(self, kind: Any, value: Any) -> tuple[Any, Any]:
        return (_MEMINFO, self._write.member(value, 0)) if isinstance(kind, types.Array) else (kind, value)

    def _operand(self, variable: Any) -> Operand:
        kind = self.typeof(variable.name)
        return Operand(kind.this if isinstance(kind, types.BoundFunction) else kind, self.loadvar(variable.name))

    def _shortcut(self, expression: Any) -> tuple[shortcuts.Shortcut | None, list[Any]]:
        """The shortcut for an expression, if it has one, and the variables that are its operands."""
        operation: Hashable
        match expression.op:
            case "binop" | "inplace_binop":
                operation, operands = expression.fn, [expression.lhs, expression.rhs]
            case "getitem":
                operation, operands = operator.getitem, [expression.value, expression.index]
            case "static_getitem" if expression.index_var is not None:
                operation, operands = operator.getitem, [expression.value, expression.index_var]
            case "getattr":
                operation, operands = f".{expression.attr}", [expression.value]
            case "getiter" | "iternext" | "pair_first" | "pair_second":
                operation, operands = expression.op, [expression.value]
            case "call" if not expression.kws and not expression.vararg:
                operation, this = shortcuts.called(self.typeof(expression.func.name))
                operands = [expression.func] * len(this) + list(expression.args)
            case _:
                return None, []
        kinds = [self.typeof(each.name) for each in operands]
        kinds = [kind.this if isinstance(kind, types.BoundFunction) else kind for kind in kinds]
        return shortcuts.find(operation, kinds), operands

    def lower_expr(self, wanted: Any, expression: Any) -> Any:
        if expression.op == "build_tuple" and not is_counted(wanted):
            return self._write.pack(wanted, map(self._write.cast, map(self._operand, expression.items), wanted))
        found, operands = self._shortcut(expression)
        if found is None:
            return super().lower_expr(wanted, expression)
        if expression in self.fndesc.calltypes:
            result = self.fndesc.calltypes[expression].return_type
        elif expression.op == "getattr":
            result = self._typing.resolve_getattr(self.typeof(expression.value.name), expression.attr)
        else:
            pair = self.typeof(expression.value.name)
            result = pair.first_type if expression.op == "pair_first" else pair.second_type
        value = found.emit(self._write, result, *map(self._operand, operands))
        if found.emit in arrays.VIEWS:
            self.incref(result, value)
        return self._write.cast(Operand(result, value), wanted)

    def lower_call(self, wanted: Any, expression: Any) -> Any:
        if expression.vararg and not expression.kws:  # after a shortcut in inference, Numba has yet to find its code
            del self.fndesc.calltypes[expression]
            kinds = (*(self.typeof(each.name) for each in expression.args), *self.typeof(expression.vararg.name))
            function = self.typeof(expression.func.name)
            self.fndesc.calltypes[expression] = self.context.typing_context.resolve_function_type(function, kinds, {})
        return super().lower_call(wanted, expression)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        variables = target, index, value
        if found := shortcuts.find(operator.setitem, [self.typeof(each.name) for each in variables]):
            return found.emit(self._write, types.none, *map(self._operand, variables))
        return super().lower_setitem(*variables, signature)

    def lower_binop(self, wanted: Any, expression: Any, symbol: Any) -> Any:
        """Numba first looks three times for a version that takes constants, which among numbers only a power has."""
        signature = self.fndesc.calltypes[expression]
        if symbol is operator.pow or not all(isinstance(kind, SCALAR) for kind in signature.args):
            return super().lower_binop(wanted, expression, symbol)
        function = self._typing.resolve_value_type(symbol)
        emit = self.context.get_function(function, self._typing.resolve_function_type(function, signature.args, {}))
        values = map(self._write.cast, map(self._operand, (expression.lhs, expression.rhs)), signature.args)
        return self._write.cast(Operand(signature.return_type, emit(self.builder, tuple(values))), wanted)
