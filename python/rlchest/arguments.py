"""Turns the failure that an argument of the wrong type causes into an `InputError` that names the argument."""

import functools
import inspect
import numbers
import types
import typing
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from rlchest.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_KINDS: dict[Any, tuple[Any, str]] = {  # by annotation: the types that pass, and their name
    int: (numbers.Integral, "a whole number of type int"),
    float: (numbers.Real, "a number"),
    bool: ((numbers.Integral, np.bool_), "True or False"),
    str: (str, "text"),
    type(None): (type(None), "None"),
}


def explains_wrong_types(function: _Function) -> _Function:
    """Types are compared with the annotations only after a failure, so whatever works in their place still does."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        try:
            return function(*arguments, **named)
        except (TypeError, ValueError, AttributeError) as error:
            if isinstance(error, InputError):
                raise
            signature = inspect.signature(function)
            for name, value in (dict(zip(signature.parameters, arguments, strict=False)) | named).items():
                parameter = signature.parameters.get(name)
                if parameter and not _fits(value, parameter.annotation):
                    wanted = _described(parameter.annotation)
                    raise InputError(f"{name} must be {wanted}, not {value!r:.60}") from error
            raise

    return cast(_Function, call)


def _fits(value: Any, annotation: Any) -> bool:
    """True for an annotation that says nothing that can be checked."""
    origin, members = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, member) for member in members)
    if origin is Sequence:
        return isinstance(value, Sequence | np.ndarray) and all(_fits(each, members[0]) for each in value)
    if origin is np.ndarray:
        try:
            return np.asarray(value).dtype.kind in "biufc"
        except ValueError:
            return False
    kind = _KINDS[annotation][0] if annotation in _KINDS else origin or annotation
    checkable = annotation in _KINDS or (isinstance(kind, type) and kind not in (Any, inspect.Parameter.empty))
    return not checkable or isinstance(value, kind)


def _described(annotation: Any) -> str:
    origin, members = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(_described, members))
    if origin is Sequence:
        return f"a list, each item of which is {_described(members[0])}"
    if origin is np.ndarray:
        return "an array of numbers, with rows of one length"
    return _KINDS[annotation][1] if annotation in _KINDS else f"a {(origin or annotation).__name__}"
