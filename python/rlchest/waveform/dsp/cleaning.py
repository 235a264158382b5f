"""Removes from raw samples what is not signal: values that are not finite, a DC offset, and steady tones."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.runtime import fft
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import (
    FLOAT_LANES,
    deinterleave,
    if_greater,
    load,
    load_like,
    splat,
    stack,
    store,
    sum_of_lanes,
    unstack,
    zeroed,
)
from rlchest.waveform.dsp.phase_line import sums_by_slope, vertex

PADDING = 128  # zeros after the cleaned samples, for filters to run into
_OVERFLOW_POWER = 1e24  # a power that no radio reports, and that would overflow later
# Ratios of a bin's power to the mean: above the first a tone is fitted, and above the second it is removed. The
# signal's own bins are twice the mean, so they pass the first in one burst of ten, and the second never.
_TONE_SEARCH_RATIO, _DETECTION_RATIO = 20.0, 40.0
_MAX_TONES = 3
_OVER_SLOW_TONE = 64.0  # raises the threshold so that no tone over 0.002 cycles a sample looks like DC drift
_PROBED_ANTENNAS = 4
_RUN = 32  # samples over which a tone's phase comes from one table


def padded(samples: Complex) -> Complex:
    """A copy of (antennas, n), with `PADDING`."""
    copy = np.empty((len(samples), samples.shape[1] + PADDING), np.complex64)
    copy[:, :-PADDING], copy[:, -PADDING:] = samples, 0
    return copy


def may_hold_tones(probes: Complex) -> Mask:
    """Whether each of (n, antennas, samples) raw probes may need `cleaned`; the others need only `remove_offset`."""
    return _has_line(fft.fft(probes[:, :_PROBED_ANTENNAS]))


def cleaned(samples: Complex, probe: int) -> Complex:
    """A cleaned copy of (antennas, n), with `PADDING`. Tones are looked for in the last ``probe`` samples.

    A sample that is exactly 0 is taken as missing, and stays 0.
    """
    length, toneless = samples.shape[1], padded(samples)
    for _ in range(_MAX_TONES):
        remove_offset(clean := toneless.copy(), True)
        spectrum = fft.fft(clean[:_PROBED_ANTENNAS, max(length - probe, 0) : length], probe)
        if not _remove_strongest_tone(without := clean.copy(), length, spectrum):
            break
        toneless -= clean - without
    remove_offset(toneless)
    return toneless


@leaf
def _present(parts: Real, n: int) -> Any:
    """1 in the lanes that are not missing. Coarse quantisation often gives a 0, so the next lane must be 0 too."""
    value, following = load(parts, n), load(parts, n + 1)
    return if_greater(value * value + following * following, 0.0, 1.0, 0.0)


@leaf
def _mean(parts: Real, first: int, last: int, lanes: Real) -> tuple[complex, float]:
    """The mean of the samples that are not missing, and its variance. Non-finite or huge values are set to 0."""
    total = power = count = splat(0.0, 1)
    for n in range(first, last, FLOAT_LANES):
        value = load(parts, n)
        value = if_greater(_OVERFLOW_POWER, value * value, value, 0.0)
        total, power, count = total + value, power + value * value, count + _present(parts, n)
        store(parts, n, value)
    store(lanes, 0, stack(stack(total, power), count))
    real = imag = squares = samples = np.float32(0)
    for lane in range(0, FLOAT_LANES, 2):
        real, imag, samples = real + lanes[0, lane], imag + lanes[0, lane + 1], samples + lanes[2, lane]
        squares += lanes[1, lane] + lanes[1, lane + 1]
    share = 1 / max(float(samples), 1.0)
    mean = complex(real, imag) * share
    return mean, (float(squares) * share - _power(mean)) * share


@leaf
def _is_clean(parts: Real, length: int) -> bool:
    """Whether there is certainly no bad value and no DC offset. It only reads, so it is far faster than `_mean`."""
    total = power = splat(0.0, 2)
    for n in range(0, length, 2 * FLOAT_LANES):
        value = load_like(parts, n, total)
        total, power = total + value, power + value * value
    (early, late), (some, more) = unstack(total), unstack(power)
    real, imag = deinterleave(early, late)
    squares = float(sum_of_lanes(some + more))
    mean_power = _power(complex(sum_of_lanes(real), sum_of_lanes(imag)))
    return squares < _OVERFLOW_POWER and mean_power <= 0.5 * _DETECTION_RATIO * squares


@kernel
def remove_offset(samples: Complex, under_tone: bool = False) -> None:
    """Zero the non-finite or huge values in `padded` samples, and subtract each antenna's DC offset if significant.

    A segment whose mean differs significantly has its own mean subtracted, so that a glitch does not bias the rest.
    ``under_tone`` raises the threshold for that.
    """
    parts, length = samples.view(np.float32), 2 * (samples.shape[1] - PADDING)
    lanes, caution = zeroed((3, FLOAT_LANES), np.float32), _OVER_SLOW_TONE if under_tone else 1.0
    for antenna in range(len(parts)):
        row = parts[antenna]
        if _is_clean(row, length):
            continue
        overall, variance = _mean(row, 0, length, lanes)
        if _power(overall) <= _DETECTION_RATIO * variance:
            continue
        for first in range(0, length, 4 * _RUN):
            last = min(first + 4 * _RUN, length)
            own, variance = _mean(row, first, last, lanes)
            mean = own if _power(own - overall) > caution * _DETECTION_RATIO * variance else overall
            for lane in range(0, FLOAT_LANES, 2):
                lanes[0, lane], lanes[0, lane + 1] = mean.real, mean.imag
            for n in range(first, last, FLOAT_LANES):
                store(row, n, load(row, n) - _present(row, n) * load(lanes, 0))


@leaf
def _power(value: complex) -> float:
    return float(value.real) ** 2 + float(value.imag) ** 2


@leaf
def _tone_table(step: float, table: Complex) -> complex:
    """Fill in ``exp(j step n)``. Returns the phasor that advances by one table's length."""
    phasor, by = 1 + 0j, np.exp(1j * step)
    for n in range(len(table)):
        table[n], phasor = phasor, phasor * by
    return phasor


@leaf
def _match(row: Complex, step: float, table: Complex, sums: Complex) -> complex:
    """Return ``sum(row[n] exp(-j step n))``, and store the partial sum of each run in ``sums``."""
    total, phasor, by = 0j, 1 + 0j, _tone_table(-step, table)
    for run in range(len(sums)):
        part, some = np.complex64(0), row[run * _RUN : (run + 1) * _RUN]
        for n in range(_RUN):
            part += some[n] * table[n]
        sums[run] = part * phasor
        total, phasor = total + sums[run], phasor * by
    return total


@leaf
def _strongest_bin(spectrum: Complex) -> tuple[float, int]:
    """The strongest bin other than DC: its power over the mean bin's, and its index."""
    total, peak, place = 1e-300, 0.0, 0
    for n in range(1, len(spectrum)):
        total += _power(spectrum[n])
        if _power(spectrum[n]) > peak:
            peak, place = _power(spectrum[n]), n
    return peak * len(spectrum) / total, place


@kernel
def _has_line(spectra: Complex) -> Mask:
    suspect = np.zeros(len(spectra), np.bool_)
    for n in range(len(spectra)):
        for spectrum in spectra[n]:
            suspect[n] |= not _strongest_bin(spectrum)[0] <= _TONE_SEARCH_RATIO  # true for a NaN too
    return suspect


@kernel
def _remove_strongest_tone(samples: Complex, length: int, spectrum: Complex) -> bool:
    """If the spectrum shows a line, fit that tone over all the samples and subtract it."""
    peak, strongest, step, bin_width = _TONE_SEARCH_RATIO, -1, 0.0, 2 * np.pi / spectrum.shape[1]
    for antenna in range(len(spectrum)):
        height, place = _strongest_bin(spectrum[antenna])
        if height > peak:
            peak, strongest, step = height, antenna, place * bin_width
    if strongest < 0:
        return False

    table, sums = np.empty(_RUN, np.complex64), np.empty(-(-length // _RUN), np.complex128)
    for fineness in (1.0, 0.1):  # in radians over all the samples: first across a bin, then around the peak
        _match(samples[strongest], step, table, sums)
        half = int(bin_width * length) + 1 if fineness == 1 else 2
        fits = np.abs(sums_by_slope(sums, 0.0, fineness / len(sums), half))
        best = 1 + np.argmax(fits[1:-1])
        step += fineness / len(sums) / _RUN * (best - half + vertex(fits[best - 1], fits[best], fits[best + 1]))
    energy = 0.0
    for value in samples[strongest]:
        energy += _power(value)
    if fits[best] ** 2 < _DETECTION_RATIO * energy:
        return False
    for antenna in range(len(samples)):
        row = samples[antenna]
        amplitude = _match(row, step, table, sums) * (1 / max(np.count_nonzero(row), 1))
        by = _tone_table(step, table)
        for run in range(len(sums)):
            some, level = row[run * _RUN : (run + 1) * _RUN], np.complex64(amplitude)
            power = np.float32(0)
            for n in range(_RUN):
                power += some[n].real ** 2 + some[n].imag ** 2
            for n in range(_RUN if power > 0.2 * _RUN * _power(level) else 0):  # else the tone is not there
                some[n] = some[n] - level * table[n] if some[n] != 0 else some[n]
            amplitude *= by
    return True
