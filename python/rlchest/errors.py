"""The one error that users are meant to see, names as they type them, and text that is safe to show them."""

import difflib
import os
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any


class InputError(ValueError):
    """Something that the user gave cannot be used. The message is one line: the cause, then the cure."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not in a table, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    cure = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"
    return InputError(f"unknown {kind} {name!r}; {cure}")


def printable(text: object) -> str:
    """One line that a terminal or a plot shows as it is: control characters and stray bytes become escapes."""
    return "".join(letter if letter.isprintable() else _escaped(letter) for letter in str(text))


def note(text: str) -> None:
    """One line on standard error, which may quote files and flags. A terminal that has closed is no reason to fail."""
    with suppress(OSError):
        print(f"gr-rlchest: {printable(text)}", file=sys.stderr, flush=True)


def _escaped(letter: str) -> str:
    stray = 0xDC80 <= ord(letter) <= 0xDCFF  # how Python holds a byte that it could not decode
    return f"\\x{ord(letter) - 0xDC00:02x}" if stray else letter.encode("unicode_escape").decode()


def plain(name: object) -> str:
    """A name without the case, dashes and spaces that people vary: ``16-QAM`` is ``16qam``."""
    return "".join(letter for letter in str(name).lower() if letter not in "-_ \t\N{NO-BREAK SPACE}")


def choose(kind: str, name: object, among: Collection[str]) -> str:
    """The one of ``among`` that ``name`` spells."""
    for choice in among:
        if plain(choice) == plain(name):
            return choice
    raise unknown(kind, name, among)


def whole(name: str, value: Any, least: int = 1) -> int:
    """It takes a whole float too, which is what Companion makes of ``fft_len / 4``."""
    integral = hasattr(value, "__index__") or (isinstance(value, float) and value.is_integer())
    if not integral or getattr(value, "shape", ()) != () or value < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}")
    return int(value)


class FaultWarning(RuntimeWarning):
    """A fault of gr-rlchest's own has cost one packet."""


def warn_of_fault(error: Exception, lost: str) -> None:
    """Python shows the same text only once, so a fault that recurs does not flood the terminal."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    cause = f"{type(error).__name__} in {os.path.basename(place.filename)}, line {place.lineno}"
    warnings.warn(f"an internal error ({cause}) has cost {lost}; please report it with the samples", FaultWarning, 1)
