"""The one error that users are meant to see, and names as they type them."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """Something that the user gave cannot be used. The message is one line: the cause, then the cure."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not in a table, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    cure = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"
    return InputError(f"unknown {kind} {name!r}; {cure}")


def plain(name: object) -> str:
    """A name without the case, dashes and spaces that people vary: ``16-QAM`` is ``16qam``."""
    return "".join(letter for letter in str(name).lower() if letter not in "-_ \t\N{NO-BREAK SPACE}")


def choose(kind: str, name: object, among: Collection[str]) -> str:
    """The one of ``among`` that ``name`` spells."""
    for choice in among:
        if plain(choice) == plain(name):
            return choice
    raise unknown(kind, name, among)
