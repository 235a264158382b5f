"""Finds the type of each operation once.

Numba tries every definition of ``+``, and words an error for each that does not fit. It does so for every ``+`` in a
function, and again in each round of its inference.
"""

from collections.abc import Callable, Hashable
from functools import cache
from types import BuiltinFunctionType
from typing import Any

from numba.core import types, typing
from numba.core.datamodel import default_manager

from rlchest.runtime.compiler import shortcuts

_FOR_ALL_KERNELS: dict[Hashable, Any] = {}


@cache
def is_counted(kind: Any) -> bool:
    """Whether a value of this type holds a reference to memory."""
    try:
        return bool(default_manager[kind].contains_nrt_meminfo())
    except (KeyError, NotImplementedError):  # a type that exists only during inference
        return True


class TypingContext:
    """Stands in for Numba's while one kernel is compiled."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._for_this_kernel: dict[Hashable, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, kinds: Any, named: Any) -> Any:
        if named:
            return self._context.resolve_function_type(function, kinds, named)
        return self._remembered(self._signature, function, *kinds)

    def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
        return self._remembered(self._context.resolve_setitem, target, index, value)

    def resolve_static_getitem(self, value: Any, index: Any) -> Any:
        return None if type(value) is types.Array else self._context.resolve_static_getitem(value, index)

    def resolve_getattr(self, kind: Any, name: str) -> Any:
        return _once(_FOR_ALL_KERNELS, (kind, name), self._context.resolve_getattr, kind, name)

    def resolve_value_type(self, value: Any) -> Any:
        if isinstance(value, BuiltinFunctionType):
            return _once(_FOR_ALL_KERNELS, value, self._context.resolve_value_type, value)
        return self._context.resolve_value_type(value)

    def _signature(self, function: Any, *kinds: Any) -> Any:
        operation, this = shortcuts.called(function) if isinstance(function, types.Type) else (function, ())
        found = shortcuts.find(operation, (*this, *kinds))
        if found and found.result:
            return typing.signature(found.result(*this, *kinds), *kinds)
        return self._context.resolve_function_type(function, kinds, {})

    def _remembered(self, resolve: Callable[..., Any], *arguments: Any) -> Any:
        """Asking also picks the code that Numba will call, which for arrays differs between a kernel and a leaf."""
        key = (resolve.__name__, *arguments)
        if key in _FOR_ALL_KERNELS:
            return _FOR_ALL_KERNELS[key]
        signature = _once(self._for_this_kernel, key, resolve, *arguments)
        if signature and not any(map(is_counted, (signature.return_type, *arguments[1:], *signature.args))):
            _FOR_ALL_KERNELS[key] = signature
        return signature


def _once(known: dict[Hashable, Any], key: Hashable, resolve: Callable[..., Any], *arguments: Any) -> Any:
    if known.get(key) is None:
        known[key] = resolve(*arguments)
    return known[key]
