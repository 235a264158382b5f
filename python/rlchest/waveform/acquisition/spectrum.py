"""Finds the frequencies in the captured band at which the spectrum has the shape of the link's signal."""

import math

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.envelope import background
from rlchest.runtime import fft
from rlchest.runtime.jit import kernel, leaf

_BINS = 64  # the minimum number of FFT bins across the signal
_LINE_BINS = 11  # the width of a tone 45 dB over the noise floor
_INSIDE, _GAP, _OUTSIDE = 0.42, 0.62, 0.85  # in bandwidths from the centre: the passband, and the noise floor
_BEYOND, _FURTHEST = 1.2, 1.45  # a second noise floor region, further out
# The standard deviations by which the passband must exceed the noise floor on both sides, on one side, or on one
# antenna. Noise then passes in about one probe of 1e4 for each bandwidth in the band.
_BOTH_SIDES, _ONE_SIDE, _ONE_ANTENNA = 4.0, 6.0, 5.0
_FIRST_RANK, _SECOND_RANK = 1e6, 1e3
_MAX_PLACES = 32


class EnergyDetector:
    """An energy detector for a signal ``width`` cycles a sample wide, on probes of about ``samples`` per antenna."""

    def __init__(self, width: float, samples: int) -> None:
        self.size = 2 * fft.next_fast_len(math.ceil(_BINS / width / 2))
        self.samples = max(samples // self.size, 1) * self.size
        self._bins = width * self.size
        self._taper = np.hanning(self.size + 1)[:-1].astype(np.complex64)
        # Of the log ratio of passband to noise floor on one antenna. The Hann window leaves 1 in 1.94 bins independent.
        self._deviation = math.sqrt(1.94 * (0.5 / _INSIDE + 0.5 / (_OUTSIDE - _GAP)) / (self.samples * width))

    def measure(self, probe: Complex) -> tuple[Real, list[int]]:
        """The level of a signal centred on each even bin, and the bins that may hold one, the likeliest first."""
        with np.errstate(all="ignore"):
            spectra = fft.fft(probe.reshape(len(probe), -1, self.size) * self._taper, overwrite_x=True)
        levels, places = np.empty((2, self.size)), np.empty(_MAX_PLACES, np.int64)
        together = spectra.reshape(-1, self.size), self._bins, self._deviation / math.sqrt(len(probe))
        found = places[: _find(*together, _BOTH_SIDES, _ONE_SIDE, levels[0], places)].tolist()
        # With their own oscillators, antennas see the signal at different frequencies, which may overlap.
        for own in spectra if found and len(spectra) > 1 else ():
            found += places[: _find(own, self._bins, self._deviation, _ONE_ANTENNA, np.inf, levels[1], places)].tolist()
        return levels[0], found


@leaf
def _mean(sums: Real, middle: int, low: float, high: float) -> float:
    first, last = middle + int(np.rint(low)), middle + int(np.rint(high)) + 1
    return (sums[last] - sums[first]) / (last - first)


@kernel
def _find(
    spectra: Complex, bins: float, deviation: float, two_sides: float, one_side: float, level: Real, places: Real
) -> int:
    size = spectra.shape[1]
    mean, power, used, gain = np.zeros(size), np.zeros(size), 0, 0.0
    for segment in range(len(spectra)):
        total = 0.0
        for n in range(size):
            power[n] = float(spectra[segment, n].real) ** 2 + float(spectra[segment, n].imag) ** 2
            total += power[n]
        if 0 < total < np.inf:  # normalise each segment, so that no pulse, gain step or bad value dominates
            used, gain = used + 1, gain + np.log(total)
            for n in range(size):
                mean[n] += power[n] / total
    # Clip tones and the DC spike to the level that noise could reach, given the bins around them.
    centred, half = np.empty(size, np.float32), size // 2
    for n in range(size):
        centred[n] = mean[n - half]
    around = background(centred, _LINE_BINS)
    for n in range(size):
        mean[n - half] = min(mean[n - half], around[n] * (2 + 16 / max(used, 1)))
    sums, score, margin = np.zeros(3 * size + 1), np.zeros(size), np.exp(2 * deviation)
    for n in range(3 * size):
        sums[n + 1] = sums[n] + mean[n % size] + 1e-9
    both, one, scale = np.exp(two_sides * deviation), np.exp(one_side * deviation), np.exp(gain / max(used, 1))
    third = _INSIDE * bins / 3
    for n in range(0, size, 2):
        top = _mean(sums, size + n, -3 * third, 3 * third)
        for part in range(-3, 3, 2):  # reject a narrower signal, which raises only one third of the passband
            top = min(top, margin * _mean(sums, size + n, part * third, (part + 2) * third))
        below = _mean(sums, size + n, -_OUTSIDE * bins, -_GAP * bins)
        above = _mean(sums, size + n, _GAP * bins, _OUTSIDE * bins)
        level[n] = top * scale / max(used, 1)
        if 2 * top > both * (below + above):
            score[n] = _FIRST_RANK + np.log(top / (below + above))
        elif top > one * min(below, above):  # a stronger neighbour may hide the other side
            score[n] = _SECOND_RANK + np.log(top / min(below, above))
        else:  # and two narrow ones may hide both
            for side in (-bins, bins):
                low, high = min(side * _BEYOND, side * _FURTHEST), max(side * _BEYOND, side * _FURTHEST)
                score[n] = max(score[n], np.log(top / (one * _mean(sums, size + n, low, high))))
    for count in range(len(places)):
        best = 0
        for n in range(size):
            best = n if score[n] > score[best] else best
        if score[best] == 0:
            return count
        places[count], near = best, int(bins if score[best] > _FIRST_RANK / 2 else bins / 3)
        for n in range(best - near, best + near + 1):
            score[n % size] = 0
    return len(places)
