"""Reads the sample format, rate and centre frequency that recording programs put in a headerless file's name."""

import re
from pathlib import PurePath

from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.limits import MAX_SAMPLE_RATE
from rlchest.recordings.sources import Source

_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_PLAIN = r"\d+(?:\.\d+)?(?:e[+-]\d+)?"
_URH = r"\d+(?:[_.,]\d+)?[kKMG]?"  # it writes the decimal point as an underscore
# Only whole patterns count: a stray "10M" or "2k" in a name may be anything.
_PATTERNS = {
    "gqrx": r"gqrx_\d{8}_\d{6}_(?P<frequency>\d+)_(?P<rate>\d+)_fc",
    "osmocom_fft": rf"-f(?P<frequency>{_PLAIN})-s(?P<rate>{_PLAIN})-t\d",
    "rtl_433": rf"_(?P<frequency>{_PLAIN}M)_(?P<rate>{_PLAIN}k)(?![^\W_])",
    "URH": rf"-(?P<frequency>{_URH})Hz-(?P<rate>{_URH})Sps",
    "SDR#": r"SDRSharp_\d{8}_\d{6}Z?_(?P<frequency>\d+k?)Hz",
    "SDR++": r"baseband_(?P<frequency>\d+)Hz_",
}


def fill_in_from_name(source: Source, path: PurePath) -> None:
    """Fill in from the file's name what the header of ``source`` does not give, and add a note."""
    taken = []
    matches = ((program, match) for program, pattern in _PATTERNS.items() if (match := re.search(pattern, path.name)))
    program, match = next(matches, (None, None))
    if source.datatype is None:
        source.datatype = Datatype.named("cf32") if program == "gqrx" else Datatype.of_recorder_extension(path)
        taken += [source.datatype.name] if source.datatype else []
    stated = {key: _hertz(text) for key, text in match.groupdict().items()} if match else {}
    if source.sample_rate is None and (rate := stated.get("rate")):
        source.sample_rate = rate
        taken.append(f"{rate:.10g} samples/s")
    if source.frequency is None and (frequency := stated.get("frequency")):
        source.frequency = frequency
        taken.append(f"a centre of {frequency / 1e6:.10g} MHz")
    if taken:
        style = f", as {program} writes it," if program else ""
        source.notes.append(f"the name {path.name}{style} says {', '.join(taken)}")


def _hertz(text: str) -> float | None:
    """The value in Hz, or None if it is implausible."""
    value = float(re.sub("[_,]", ".", text.rstrip("".join(_PREFIXES)))) * _PREFIXES.get(text[-1], 1)
    return round(value, 3) if 1 <= value <= MAX_SAMPLE_RATE else None
