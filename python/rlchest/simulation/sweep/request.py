"""Reads what a sweep is asked for, from text or from Python values."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rlchest.errors import InputError, plain
from rlchest.estimation.own import OwnEstimator
from rlchest.links.catalogue import PRESETS, load_link
from rlchest.links.link import ORACLES, Link

Variant = str | OwnEstimator | tuple[str | OwnEstimator, Mapping[str, Any]]
_MAX_SNRS = 1000
_SNR_LIMIT = 100  # dB either way; float32 samples hold no more


def swept_link(source: str | Path | Mapping[str, Any] | Link, changes: Mapping[str, Any]) -> Link:
    """Load the link. A preset gets its family's `Link.sweep_changes`, which the caller's ``changes`` override."""
    if isinstance(source, str) and plain(source) in map(plain, PRESETS):
        return load_link(source, **{**load_link(source).sweep_changes, **changes})
    return load_link(source, **changes)


def variants(link: Link, estimators: Variant | Iterable[Variant] | None) -> dict[str, Link]:
    """The link of each estimator, by its label. Callables that share a name with another estimator are numbered."""
    if estimators is None:
        pilots_only = "lmmse" if "lmmse" in link.estimators else link.estimators[0]
        estimators = [pilots_only, link.own_estimator or link.estimator, "perfect"]
    listed: Any = estimators.split(",") if isinstance(estimators, str) else estimators
    links: dict[str, Link] = {}
    for each in [listed] if _is_pair(listed) or callable(listed) else listed:
        estimator, changes = each if _is_pair(each) else (each, {}) if callable(each) else name_and_changes(str(each))
        if estimator == "" and not changes:
            continue
        variant = link.replace(**{"estimator": estimator, **changes})
        name, pairs = variant.estimator_name, "".join(f":{key}={value}" for key, value in changes.items())
        if variant.own_estimator is not None:
            taken = {*links, *(built_in + pairs for built_in in link.estimators + ORACLES)}
            numbered = (f"{name}-{n}" if n > 1 else name for n in itertools.count(1))
            name = next(label for label in numbered if label + pairs not in taken)
        links[name + pairs] = variant
    if not links:
        raise InputError(f"no estimator is given; choose from {', '.join(link.estimators)}")
    return links


def name_and_changes(text: str) -> tuple[str, dict[str, str]]:
    """Reads ``NAME[:KEY=VALUE...]``."""
    name, *pairs = (part.strip() for part in text.split(":"))
    if "=" in name or not all("=" in pair for pair in pairs):
        raise InputError(f"cannot read estimator {text!r}; write NAME or NAME:KEY=VALUE, such as rl-em:passes=3")
    return name, dict(pair.split("=", 1) for pair in pairs)


def _is_pair(given: object) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)


def snr_list(given: str | float | Iterable[float]) -> list[float]:
    """Rising and without repeats. Text is a comma list of numbers and ``START:STOP:STEP``, which includes STOP.

    >>> snr_list("-1:0:0.5,3")
    [-1.0, -0.5, 0.0, 3.0]
    """
    cure = "write a list such as -4,-2,0 or START:STOP:STEP such as -6:0:1"
    try:
        if isinstance(given, str):
            values = [value for part in given.split(",") if part.strip() for value in _span(part)]
        else:
            values = [float(value) for value in (given if isinstance(given, Iterable) else [given])]
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(f"cannot read the SNRs {given!r}; {cure}") from None
    if not 0 < len(values) <= _MAX_SNRS or not all(abs(value) <= _SNR_LIMIT for value in values):
        raise InputError(f"a sweep takes 1 to {_MAX_SNRS} SNRs from -{_SNR_LIMIT} to {_SNR_LIMIT} dB; {cure}")
    return sorted({round(value, 9) + 0.0 for value in values})


def _span(text: str) -> list[float]:
    parts = [float(part) for part in text.replace("\N{MINUS SIGN}", "-").split(":")]
    if len(parts) == 1:
        return parts
    start, stop, step = parts if len(parts) == 3 else (*parts, 1.0)
    steps = math.floor((stop - start) / step + 1e-9)
    if steps < 0:
        raise ValueError(text)
    return [start + n * step for n in range(min(steps, _MAX_SNRS) + 1)]


def target_of(text: str | float) -> tuple[str, float]:
    """``bler=0.1`` or ``ber=1e-3``. A bare number is a block error rate."""
    match = re.fullmatch(r"(?:(bler|ber)[=:])?(\d*\.?\d+(?:e-?\d+)?)", str(text).lower().replace(" ", ""))
    if not match or not 0 < float(match[2]) < 1:
        raise InputError(f"cannot use the target {text!r}; write bler=0.1 or ber=1e-3, with a rate between 0 and 1")
    return match[1] or "bler", float(match[2])
