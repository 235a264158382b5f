"""Finds every legacy preamble (L-STF and L-LTF, 17.3.3) in a stream whose sample rate equals the bandwidth.

The stream is cut into blocks of 16, and each one's mean is subtracted to remove DC. Each block is correlated with
the four before it. The L-STF repeats at all those lags and the L-LTF at the last, so sums over blocks say where
an L-LTF may just have ended. There, `match_long_training` decides.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cycles_of, power_of
from rlchest.runtime.simd import deinterleave, load, splat, store, sum_of_lanes, zeroed
from rlchest.wifi.search.long_training import DFT, SIGNS, match_long_training

_BLOCK, _LAGS, _FIELD = 16, 4, 10  # samples in a block; lags, in blocks; blocks in a training field
_HISTORY, _CHUNK = 32, 2048  # blocks kept from before a chunk, and blocks in one; smaller chunks are slower
_BACKGROUND_BLOCKS = 256  # the time constant for steady tones; an L-STF moves it by 4%
_TONE_BALANCE = 0.7  # lag 16's background over lag 64's: 1 for a tone, and up to 0.5 for short packets
_TINY = 1e-200  # keeps the averages from decaying into subnormal numbers, which are slow

# Thresholds on the correlation coefficients. Noise's have an rms of 0.11 over the L-LTF and 0.09 over the L-STF.
# Set by simulation to pass 0.2% of the blocks of white noise, and 99.8% of packets at -3 dB.
_MIN_SHORT = 0.13  # the rms over three lags
_MIN_BOTH = 0.2  # the root of the sum of its square and that of lag 64 over both fields
_MIN_RATIO = 0.3  # of the L-LTF's to the L-STF's
_LONG_ALONE = 0.4  # above the 0.2 that the guard intervals of data give, by two standard deviations
_STILL_SHORT = 0.5  # at lag 16, over what should be the L-LTF
_OFF_PEAK = 0.1  # a clean L-LTF's correlation falls by 1/6 for each block of error

# Log-likelihood ratios. Each further unit divides false detections by about e; noise stays below these for 1e8
# samples.
_MIN_SCORE, _MIN_SCORE_ALONE = 16.0, 22.0
# The HT-LTFs of a packet resemble L-LTFs 464 and 544 samples after its own, at strengths up to 0.8.
_HT_TRAINING, _MAX_HT_STRENGTH = (444, 564), 0.85
_MIN_BALANCE = 0.5  # between the correlations at an L-STF's two ends

_SETTLED = 272  # samples after an L-LTF's start, by when every test that could see it has been made
LATENCY = _SETTLED + _BLOCK  # a detection is reported once this many samples from its position have come


class Detection(NamedTuple):
    """A preamble."""

    # The L-LTF's first sample, 160 after the packet's, at the delay profile's centroid. An FFT window that
    # starts half a guard interval early therefore has the same room for paths on either side.
    position: int
    offset: float  # the CFO, in cycles per sample
    strength: float  # the share of the L-LTF's energy that a short channel explains: 0.7 at 0 dB, and at most 1


class PacketSearch:
    """Push samples in pieces of any size: the detections are the same, and come in order of position."""

    def __init__(self, antennas: int = 1) -> None:
        if antennas < 1:
            raise InputError(f"the search needs at least one antenna, not {antennas}")
        self.antennas = antennas
        size = _HISTORY + _CHUNK
        self._buffer = np.zeros((antennas, size * _BLOCK), np.complex64)
        self._origin, self._filled = -_HISTORY * _BLOCK, _HISTORY * _BLOCK  # its first sample's number; its length
        self._centred, self._scales = zeroed((size, antennas, 2, _BLOCK), np.float32), np.zeros(size, np.float32)
        # Running sums of the blocks' correlation coefficients by lag: without the steady tones' part, then with it.
        self._sums = np.zeros((size, 2 * _LAGS), complex)
        self._background = np.zeros(_LAGS + 1, complex)
        # The best test not yet reported (score, position, offset, strength), and the last position that was.
        self._best = np.array([0, 0, 0, 0, -np.inf])
        self._found = np.empty((_CHUNK, 3))

    def push(self, samples: Complex) -> list[Detection]:
        """Takes (antennas, n)."""
        samples = np.asarray(samples)
        if samples.ndim != 2 or len(samples) != self.antennas or samples.dtype.kind not in "fc":
            raise InputError(f"give complex samples of shape ({self.antennas}, n), not {samples.dtype} {samples.shape}")
        detections, taken = [], 0
        while taken < samples.shape[1]:
            piece = samples[:, taken : taken + self._buffer.shape[1] - self._filled]
            taken, end = taken + piece.shape[1], self._filled + piece.shape[1]
            self._buffer[:, self._filled : end] = piece
            blocks = end // _BLOCK - _HISTORY
            _correlate(self._buffer.view(np.float32), blocks, self._centred, self._scales, self._sums, self._background)
            count = _search(self._buffer, self._origin, blocks, self._sums, self._best, DFT, SIGNS, self._found)
            detections += [Detection(int(at), *rest) for at, *rest in self._found[:count].tolist()]
            self._origin, self._filled = self._origin + blocks * _BLOCK, end - blocks * _BLOCK
            self._buffer[:, : self._filled] = self._buffer[:, blocks * _BLOCK : end]
            self._sums[:_HISTORY] = self._sums[blocks : blocks + _HISTORY]
        return detections


@leaf
def _times(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@leaf
def _centre(parts: Real, at: int, slot: int, centred: Real) -> float:
    """Keep the block that starts at ``parts[:, at]``, without its mean, and return its energy."""
    energy = splat(0.0, 1)
    for antenna in range(len(parts)):
        real, imag = deinterleave(load(parts, (antenna, at)), load(parts, (antenna, at + _BLOCK)))
        real = real - sum_of_lanes(real) * np.float32(1 / _BLOCK)
        imag = imag - sum_of_lanes(imag) * np.float32(1 / _BLOCK)
        store(centred, (slot, antenna, 0), real)
        store(centred, (slot, antenna, 1), imag)
        energy += real * real + imag * imag
    return sum_of_lanes(energy)


@kernel
def _correlate(parts: Real, blocks: int, centred: Real, scales: Real, sums: Complex, background: Complex) -> None:
    """Extend the running sums by the ``blocks`` after the history. ``parts`` is real, imaginary, real, ...

    Each stage is a loop of its own, so that no block waits for the one before.
    """
    for block in range(_HISTORY - _LAGS, _HISTORY + blocks):
        energy = _centre(parts, 2 * _BLOCK * block, block, centred)
        # Each block counts alike whatever its level, so a pulse or a stronger packet spoils only its own blocks.
        scales[np.uint64(block)] = 1 / math.sqrt(energy) if 0 < energy < np.inf else 0.0

    for block in range(_HISTORY, _HISTORY + blocks):
        for lag in range(_LAGS):
            real = imag = splat(0.0, 1)
            for antenna in range(len(parts)):
                a, b = load(centred, (block, antenna, 0)), load(centred, (block, antenna, 1))
                c, d = load(centred, (block - lag - 1, antenna, 0)), load(centred, (block - lag - 1, antenna, 1))
                real, imag = real + a * c + b * d, imag + b * c - a * d
            sums[np.uint64(block), lag] = complex(sum_of_lanes(real), sum_of_lanes(imag))

    # A steady tone's correlation is the same in every block. Weights of 1 / energy^2 measure it between packets.
    # The background's last entry holds the total weight, and as its imaginary part how far the averages have filled.
    weight, filled = background[_LAGS].real, background[_LAGS].imag
    for block in range(_HISTORY, _HISTORY + blocks):
        scale = np.float64(scales[np.uint64(block)])
        keep = 1 - 1 / _BACKGROUND_BLOCKS if scale else 1.0  # or after a gap the next L-STF would pass for a tone
        weight, filled = keep * weight + scale**4 + _TINY, keep * filled + (1 - keep)
        for lag in range(_LAGS):
            both, coefficient = scale * scales[np.uint64(block - lag - 1)], 0j
            if both:
                coefficient = _times(sums[np.uint64(block), lag], both)
            average = background[lag] = (
                _times(background[lag], keep) + _times(coefficient, both) + complex(_TINY, _TINY)
            )
            sums[np.uint64(block), _LAGS + lag] = sums[np.uint64(block - 1), _LAGS + lag] + coefficient
            coefficient -= _times(average, both * (filled / weight))
            sums[np.uint64(block), lag] = sums[np.uint64(block - 1), lag] + coefficient
    background[_LAGS] = complex(weight, filled)


@leaf
def _mean(sums: Complex, last: int, lag: int, spare: int) -> complex:
    """The correlation at ``lag`` blocks over a field that ends with block ``last``, less ``spare`` at its start."""
    count = _FIELD - lag - spare
    return _times(sums[np.uint64(last), lag - 1] - sums[np.uint64(last - count), lag - 1], 1 / count)


@leaf
def _candidate(sums: Complex, last: int) -> Any:
    """The fractional CFO, coarse CFO and minimum score for an L-LTF that ends with block ``last``; 0 for no test."""
    long, before = _mean(sums, last, _LAGS, 0), _mean(sums, last - _FIELD, _LAGS, 0)
    short = 0.0
    for lag in range(1, _LAGS):
        short += power_of(_mean(sums, last - _FIELD, lag, 0)) * (1 / (_LAGS - 1))
    # Any five blocks of data hold exactly one guard interval, where six may hold two.
    alone = min(power_of(_mean(sums, last, _LAGS, 1)), power_of(_mean(sums, last - 1, _LAGS, 1))) > _LONG_ALONE**2
    both = short > _MIN_SHORT**2 and short + power_of(long + before) / 4 > _MIN_BOTH**2
    if not (alone or (both and power_of(long) > _MIN_RATIO**2 * short)):
        return 0.0, 0.0, 0.0
    neighbour = max(power_of(_mean(sums, last - 1, _LAGS, 0)), power_of(_mean(sums, last + 1, _LAGS, 0)))
    if math.sqrt(neighbour) > abs(long) + _OFF_PEAK or power_of(_mean(sums, last, 1, 0)) > _STILL_SHORT**2:
        return 0.0, 0.0, 0.0
    if alone:  # another packet may lie over the L-STF, so its coarse CFO is not used
        return cycles_of(long), np.nan, _MIN_SCORE if both else _MIN_SCORE_ALONE
    return cycles_of(long + before), _LAGS * cycles_of(_mean(sums, last - _FIELD, 1, 0)), _MIN_SCORE


@leaf
def _refined_offset(sums: Complex, position: int, tones: float) -> float:
    """The CFO in cycles per sample, from the blocks inside both fields, each field weighted by its own SNR."""
    last = (position - 2) // _BLOCK + _FIELD - 1  # the last block that ends before the earliest path's L-LTF does
    # On a channel that is never idle, the background holds other packets' guard intervals, and removing it would bias
    # the phase. Unlike a tone, they repeat at lag 64 only.
    whole, total = sums[:, _LAGS:], 0j
    at_16 = power_of(_mean(whole, last, 1, _LAGS) - _mean(sums, last, 1, _LAGS))
    tone = at_16 > _TONE_BALANCE**2 * power_of(_mean(whole, last, _LAGS, 1) - _mean(sums, last, _LAGS, 1))
    for end in (last - _FIELD, last):
        coefficient = _mean(sums, end, _LAGS, 1) if tone else _mean(whole, end, _LAGS, 1)
        total += coefficient * (1 / max(1 - power_of(coefficient), 1e-3))
    fraction = cycles_of(total)
    return (fraction + np.rint(tones - fraction)) / (_LAGS * _BLOCK)


@leaf
def _is_ht_training(sums: Complex, position: int, since_last: float, strength: float) -> bool:
    """Whether a detection is the last packet's HT-LTF: it is in that place, and has only half an L-STF before it."""
    if not _HT_TRAINING[0] <= since_last <= _HT_TRAINING[1] or strength > _MAX_HT_STRENGTH:
        return False
    last, ends = (position - _BLOCK // 2) // _BLOCK, 4  # the blocks compared at each end of the field
    early, late = _mean(sums, last - _FIELD + ends, 1, _FIELD - ends), _mean(sums, last, 1, _FIELD - ends)
    return (early * late.conjugate()).real < _MIN_BALANCE * max(power_of(early), power_of(late))


@kernel
def _search(
    buffer: Complex, origin: int, blocks: int, sums: Complex, best: Real, dft: Real, signs: Real, found: Real
) -> int:
    """Test the ``blocks`` after the history of a buffer that starts at sample ``origin``. Returns how many it found."""
    count = 0
    for block in range(_HISTORY, _HISTORY + blocks):
        fraction, coarse, least = _candidate(sums, block - 1)
        if least:
            start = (block - _FIELD + 1) * _BLOCK  # of the field's middle 128 samples
            score, share, delay, tones = match_long_training(buffer, start, fraction, coarse, least, dft, signs)
            if score > best[0]:
                best[0], best[1], best[2], best[3] = score, origin + start + np.rint(delay) - 2 * _BLOCK, tones, share
        if best[0] and origin + (block + 1) * _BLOCK >= best[1] + _SETTLED:
            best[0], position = 0, int(best[1]) - origin
            if not _is_ht_training(sums, position, best[1] - best[4], best[3]):
                found[count, 0], found[count, 1] = best[1], _refined_offset(sums, position, best[2])
                found[count, 2], best[4] = best[3], best[1]
                count += 1
    return count
