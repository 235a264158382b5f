"""Finds links by preset name, link file or dictionary, and writes link files."""

import importlib
import json
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.errors import InputError, choose, plain, printable, unknown
from rlchest.links.link import Link
from rlchest.links.settings import arguments_for, settings_of

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

DEFAULT_PRESET = "mimo-2x4"
_FAMILIES = {
    "flat": "FlatLink",
    "stbc": "StbcLink",
    "ofdm": "OfdmLink",
    "wifi": "WifiLink",
}  # each in links/<family>/link.py
_LARGEST_FILE = 1 << 16

# Each preset is its family's defaults with these changes. Stored links rely on both: never change either.
_MASSIVE = {
    "family": "flat",
    "tx_antennas": 64,
    "code": "convolutional",
    "pilot_slots": 160,
    "blocks": 1,
    "block_slots": 864,
    "snr": "antenna",
    "estimator": "em",
    "passes": 6,
    "revisits": 0,
}
PRESETS: dict[str, dict[str, Any]] = {
    "mimo-2x4": {"family": "flat"},
    "mimo-4x4": {"family": "flat", "tx_antennas": 4, "block_slots": 64},
    "mimo-2x4-16qam": {"family": "flat", "modulation": "16qam", "block_slots": 64},
    "mimo-2x2": {"family": "flat", "rx_antennas": 2},
    "simo-1x2": {"family": "flat", "tx_antennas": 1, "rx_antennas": 2},
    "siso": {"family": "flat", "tx_antennas": 1, "rx_antennas": 1},
    "alamouti-2x1": {"family": "stbc"},
    "stbc-4x1": {"family": "stbc", "tx_antennas": 4},
    **{
        f"mu-ofdm-{users}": {
            "family": "ofdm",
            "multi_user": True,
            "tx_antennas": users,
            "rx_antennas": 1,
            "blocks": 1,
            "code": "turbo-7-5",
            "prefix": 0.0703125,
            "interference": interference,
            "passes": passes,
            "virtual_pilots": virtual_pilots,
        }
        for users, interference, passes, virtual_pilots in ((4, 1.5, 5, 32), (8, 1.0, 7, 16), (16, 1.0, 5, 16))
    },
    "ofdm-2x2": {"family": "ofdm"},
    "ofdm-1x1": {
        "family": "ofdm",
        "tx_antennas": 1,
        "rx_antennas": 1,
        "resource_blocks": 6,
        "symbol_rate": 1.08e6,
        "blocks": 8,
    },
    "massive-64x64": {**_MASSIVE, "rx_antennas": 64},
    "massive-64x50": {**_MASSIVE, "rx_antennas": 50},
}
# For `sweep` and `channel` only. The `wifi` command and blocks take no link, since a packet's header describes it.
WIFI_PRESETS: dict[str, dict[str, Any]] = {
    "802.11a": {"family": "wifi", "symbol_rate": 20e6},
    "802.11p": {"family": "wifi"},
    "802.11n": {"family": "wifi", "symbol_rate": 20e6, "ht": True, "tx_antennas": 2, "rx_antennas": 2, "length": 1500},
}
_ALL_PRESETS = PRESETS | WIFI_PRESETS


@explains_wrong_types
def load_link(source: str | Path | Mapping[str, Any] | Link = DEFAULT_PRESET, /, **changes: Any) -> Link:
    """The link that a preset's name, a TOML file or a dictionary describes, with some fields changed.

    >>> load_link("mimo-2x4", pilot_slots=16).slots
    5136
    """
    if isinstance(source, Link):
        return source.replace(**changes) if changes else source
    if isinstance(source, Mapping):
        return _build(source, changes)
    if plain(source) in map(plain, _ALL_PRESETS):
        return _build({"preset": source}, changes)
    path = Path(source)
    if not path.suffix and not path.is_file():
        raise unknown("link", str(source), _ALL_PRESETS)
    try:
        return _build(_read_toml(path), changes, name=path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _build(description: Mapping[str, Any], changes: Mapping[str, Any], name: str | None = None) -> Link:
    given = {plain(key): (key, value) for key, value in description.items()}
    if len(given) < len(description):
        raise InputError("a key is given twice, in two spellings; remove one")
    fields: dict[str, Any] = {"family": "flat"}
    if "preset" in given:
        preset = choose("preset", given.pop("preset")[1], _ALL_PRESETS)
        fields = {"name": preset, **_ALL_PRESETS[preset]}
    if name:
        fields["name"] = name
    family = fields.pop("family")
    if "family" in given:
        family = choose("family", given.pop("family")[1], _FAMILIES)
    kind = getattr(importlib.import_module(f"rlchest.links.{family}.link"), _FAMILIES[family])
    link: Link = kind(**arguments_for(kind, [*fields.items(), *given.values(), *changes.items()]))
    return link


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{error.strerror}; give a link file or a preset, such as {DEFAULT_PRESET}") from None
    cure = "'gr-rlchest links mimo-2x4' prints a link file to start from"
    if len(raw) > _LARGEST_FILE:
        raise InputError(f"too large for a link file; {cure}")
    try:
        # JSON's rule tells UTF-8, -16 and -32 apart, with or without a byte-order mark. Any other encoding differs
        # from UTF-8 only in comments and the name.
        text = raw.decode(json.detect_encoding(raw), "surrogateescape")
        description = tomllib.loads("\n".join(text.splitlines()))
        values = json.dumps(description, ensure_ascii=False, default=str)
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"not TOML: {error}; {cure}") from None
    except ValueError:  # Python's limit on the digits of a number
        raise InputError("a number has thousands of digits; correct it") from None
    if any("\udc80" <= letter <= "\udcff" for letter in values):
        message = f"{path} is not UTF-8, so letters outside ASCII are shown as byte codes; save it as UTF-8"
        warnings.warn(printable(message), stacklevel=3)
    if not description:
        raise InputError(f"the file is empty; {cure}")
    return description


def to_toml(link: Link) -> str:
    """A link file that spells out every field, each with its meaning."""
    lines = [f'family = "{link.family}"']
    for field in settings_of(link):
        among = link.estimators if field.name == "estimator" else field.metadata.get("among")
        meaning = field.metadata["meaning"] + (f": {', '.join(among)}" if among else "")
        value = json.dumps(getattr(link, field.name), ensure_ascii=False)
        lines.append(f"{f'{field.name} = {value}':<30}  # {meaning}")
    return "\n".join(lines) + "\n"
