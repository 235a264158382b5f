"""Samples as they would be if their file were of another format."""

from collections.abc import Iterator

import numpy as np

from rlchest.arrays import Complex
from rlchest.diagnosis.link import deinterleaved
from rlchest.recordings.datatypes import Datatype

_FORMATS = ("cf32", "ci16", "ci8", "cu8", "cf64", "cu16", "ci32", "cf32_be", "ci16_be")


def other_formats(samples: Complex, read_as: str, files: int = 1) -> Iterator[tuple[str, Complex]]:
    """Each format's name, and the (antennas, n) that it makes of the bytes which gave ``samples``.

    The antennas were interleaved in one file, or else each had its own.
    """
    if read_as == "ci24_le":  # only WAV has it, and no other format is mistaken for it
        return
    datatype = Datatype.named(read_as)
    streams = [samples.T.ravel()] if files <= 1 else list(samples)
    stored = [datatype.encode(stream)[0] for stream in streams]
    for name in _FORMATS:
        if (other := Datatype.named(name)) != datatype:
            count = min(len(stored[0]) // other.size, 2 * len(streams[0]))
            values = np.stack([other.decode(octets[: count * other.size]) for octets in stored], axis=1)
            yield name, deinterleaved(values.ravel(), len(samples))
