"""The checks that need no waveform: the samples' level and range, and other ways to read their bytes."""

from collections.abc import Iterable, Iterator

import numpy as np

from rlchest.arrays import Complex
from rlchest.recordings.datatypes import Datatype
from rlchest.waveform.dsp.levels import finite_parts, is_coarse

_FORMATS = ("cf32", "ci16", "ci8", "cu8", "cf64", "cu16", "ci32", "cf32_be", "ci16_be")
_MAX_SAMPLES = 1 << 21  # over all antennas
_MAX_CLIPPED = 0.1  # of the values
BROKEN = "many samples are NaN or huge; check the sample format (--format)"


class Excerpt:
    """Keeps the strongest segment, of about this ``length``, of the samples given to `hear`."""

    def __init__(self, length: int, antennas: int) -> None:
        self._length = min(length, _MAX_SAMPLES // antennas)
        self._pieces = [np.zeros((antennas, 0), np.complex64)]
        self._best, self._level, self._count = self._pieces[:], -1.0, 0

    def hear(self, samples: Complex) -> None:
        self._pieces.append(np.asarray(samples))
        self._count += len(samples[0])
        if self._count >= self._length:
            self._compare()
            self._pieces, self._count = self._pieces[-1:], 0  # segments overlap, so each burst is whole in one

    def loudest(self) -> Complex:
        self._compare()
        return np.hstack(self._best)

    def _compare(self) -> None:
        some = np.hstack([piece[:, ::61] for piece in self._pieces])
        level = float(abs(np.diff(np.nan_to_num(some, posinf=0, neginf=0).astype(complex))).sum())
        if level > self._level:
            self._best, self._level = self._pieces[:], level


def why_no_signal(samples: Complex) -> str | None:
    """The cause and its cure, if the samples could hold no waveform at all."""
    parts = np.ascontiguousarray(samples).view(np.float32)
    if _is_broken(samples):
        return BROKEN
    if (parts[:, 2:] == parts[:, :-2]).mean() > 0.9:
        return "the level is too low: the samples hardly change; raise the gain, and check the antennas"
    return None


def _is_broken(samples: Complex) -> bool:
    return finite_parts(samples).size < 0.9 * 2 * samples.size


def about_range(samples: Complex) -> str | None:
    parts = finite_parts(samples)
    if is_coarse(parts) and np.ptp(parts) < 0.1:
        return "the level is too low: the samples take only a few values; raise the gain"
    if (clipped := np.mean((parts == parts.max()) | (parts == parts.min()))) > _MAX_CLIPPED:
        return f"{clipped:.0%} of the samples are clipped; lower the gain"
    return None


def other_antenna_counts(samples: Complex, counts: Iterable[int]) -> Iterator[tuple[int, Complex]]:
    """Each count, and the (antennas, n) that the file which gave ``samples`` would hold of so many antennas."""
    for antennas in sorted(set(counts) - {len(samples)}):
        yield antennas, _deinterleaved(samples.T.ravel(), antennas)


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
            if not _is_broken(values):
                yield name, _deinterleaved(values.ravel(), len(samples))


def _deinterleaved(stream: Complex, antennas: int) -> Complex:
    """Shapes: (n,) -> (antennas, n // antennas)."""
    return stream[: len(stream) // antennas * antennas].reshape(-1, antennas).T
