"""Declares a link's fields with their meaning and limits, and reads their values as people type them."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from rlchest.errors import InputError, choose, printable

Value = TypeVar("Value", bool, int, float, str)
_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


def setting(
    default: Value, meaning: str, *, within: tuple[float, float] | None = None, among: Collection[str] = ()
) -> Value:
    """A dataclass field of its default's type: a number ``within`` limits, or a name ``among`` some."""
    return dataclasses.field(default=default, metadata={"meaning": meaning, "within": within, "among": among})


def settings_of(link: Any) -> list[dataclasses.Field[Any]]:
    """The fields of a link, or of its class, that text, files and metadata may set."""
    return [field for field in dataclasses.fields(link) if "meaning" in field.metadata]


def arguments_for(link: Any, changes: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Keys in any spelling, as arguments of a link's class. A callable estimator becomes ``own_estimator``."""
    names, arguments = [field.name for field in settings_of(link)], dict[str, Any]()
    for key, value in changes:
        name = choose("link key", key, names)
        if name == "estimator":
            arguments["own_estimator"] = value if callable(value) else None
        if name != "estimator" or not callable(value):
            arguments[name] = value
    return arguments


def checked(field: dataclasses.Field[Any], value: object) -> Any:
    """``value`` as the field's type, from that type or from text."""
    name, text = field.name, str(value).strip()
    if isinstance(field.default, bool):
        if text.lower() not in _TRUTH:
            raise InputError(f"{name} must be true or false, not {value!r}")
        return _TRUTH[text.lower()]
    if isinstance(field.default, str):
        among = field.metadata.get("among")
        return choose(name, text, among) if among else printable(text)

    whole = isinstance(field.default, int)
    least, most = field.metadata["within"]
    try:
        number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else float(text)
    except (ValueError, OverflowError):
        number = math.nan
    if not least <= number <= most or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {least:g} to {most:g}, not {value!r}")
    return int(number) if whole else number
