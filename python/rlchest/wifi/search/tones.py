"""Takes steady tones out of a stream. One that is stronger than the packets would hide them from the search."""

from collections.abc import Iterator, Sequence

import numpy as np

from rlchest.arrays import Complex
from rlchest.runtime import fft
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import power_of
from rlchest.waveform.dsp.cleaning import cleaned

_PROBE = 512  # samples; a tone must show in two consecutive probes, which a packet's training fields cannot
_MIN_RATIO = 40  # of a bin to the mean bin: a tone 11 dB under all the rest
_PROBE_INTERVAL = 1 << 17  # samples between probes while there is no tone; they then cost 5% of the search
_FITTED = 1 << 13  # samples over which a tone is taken as steady: 0.4 ms at 20 MS/s
_PROBED_ANTENNAS = 4


class ToneRemover:
    """The result does not depend on how the samples are pushed. They are held back only while there is a tone."""

    def __init__(self, antennas: int) -> None:
        self._held = np.zeros((antennas, _FITTED), np.complex64)  # a segment with a tone, or the end of one without
        self._has_tone, self._left = False, 2 * _PROBE  # of the current segment, and its remaining samples

    def push(self, rows: Complex | Sequence[Complex]) -> Iterator[Complex | Sequence[Complex]]:
        """Takes a row for each antenna, and gives such pieces."""
        taken = 0
        while count := min(len(rows[0]) - taken, self._left):
            piece = [row[taken : taken + count] for row in rows]
            taken, self._left = taken + count, self._left - count
            if (kept := min((_FITTED if self._has_tone else 2 * _PROBE) - self._left, count)) > 0:
                self._held[:, _FITTED - self._left - kept : _FITTED - self._left] = [row[-kept:] for row in piece]
            if not self._has_tone:
                yield piece
            if not self._left:
                yield from self.finish()
                self._has_tone = _shows_tone(
                    fft.fft(self._held[:_PROBED_ANTENNAS, -2 * _PROBE :].reshape(-1, 2, _PROBE))
                )
                self._left = _FITTED if self._has_tone else _PROBE_INTERVAL

    def finish(self) -> Iterator[Complex]:
        """What is held back."""
        if self._has_tone and (count := _FITTED - self._left):
            self._has_tone = False
            yield cleaned(self._held[:, :count], _FITTED)[:, :count]


@kernel
def _shows_tone(spectra: Complex) -> bool:
    """Whether a bin other than DC stands out in both probes of (antennas, probe, bins)."""
    for antenna in range(len(spectra)):
        first, second, limit_1, limit_2 = spectra[antenna, 0], spectra[antenna, 1], 0.0, 0.0
        for n in range(1, _PROBE):
            limit_1 += power_of(first[n]) * (_MIN_RATIO / _PROBE)
            limit_2 += power_of(second[n]) * (_MIN_RATIO / _PROBE)
        if not limit_1 + limit_2 < np.inf:  # a huge value hides the answer until it has been cleaned away
            return True
        for n in range(1, _PROBE):
            if power_of(first[n]) > limit_1 and power_of(second[n]) > limit_2:
                return True
    return False
