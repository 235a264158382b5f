"""The arguments that choose a link."""

import argparse
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from rlchest.errors import InputError
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.cost import frame_cost
from rlchest.links.link import Link

DEFAULT_MAX_COST = 5.0  # seconds; ten times the costliest preset's


def add_link_arguments(parser: argparse.ArgumentParser, default: str = DEFAULT_PRESET) -> None:
    parser.add_argument("--link", metavar="L", help=f"a preset or a TOML file (default: {default})")
    add_set_argument(parser)


def add_set_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a field of the link; may be repeated",
    )


def changes_from(args: argparse.Namespace) -> dict[str, str]:
    changes = {}
    for pair in args.set:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--set {pair} gives no value; write --set KEY=VALUE, such as pilot_slots=16")
        changes[key] = value.strip("\"'")
    return changes


def link_from(args: argparse.Namespace, stored: Mapping[str, Any] | None = None, **more: Any) -> Link:
    """The link of ``--link``, else the ``stored`` one, with ``--set`` and those of ``more`` that are not None."""
    changes = changes_from(args) | {key: value for key, value in more.items() if value is not None}
    if args.link is not None or not stored:
        return load_link(DEFAULT_PRESET if args.link is None else args.link, **changes)
    try:
        link = load_link(stored)
    except InputError as error:
        raise InputError(f"the recording's link cannot be used ({error}); give --link") from None
    return link.replace(**changes)


def refuse_costly(link: Link, stored: Mapping[str, Any], antennas: int, limit: float) -> None:
    """Refuse a ``link`` that a recording has made too costly. What the user's own flags add is their choice."""
    cost = min(frame_cost(each.replace(rx_antennas=antennas)) for each in (link, load_link(stored)))
    if cost > limit:
        raise InputError(
            f"the recording's link could take about {cost:.0f} s a frame, and the limit is {limit:g}; "
            f"choose a cheaper receiver with --set, or allow it with --max-cost {math.ceil(cost)}"
        )


def positive(text: str) -> float:
    """An argument's type."""
    return _number(text, "a number above 0", lambda value: 0 < value < math.inf)


def count(text: str) -> int:
    """An argument's type."""
    return int(_number(text, "a whole number from 1", lambda value: value >= 1 and value.is_integer()))


def size(text: str) -> int:
    """An argument's type."""
    return int(_number(text, "a whole number from 0", lambda value: value >= 0 and value.is_integer()))


def _number(text: str, wanted: str, fits: Callable[[float], bool]) -> float:
    with suppress(ValueError):
        if fits(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
