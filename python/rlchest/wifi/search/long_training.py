"""Tests whether two symbols' worth of samples are an L-LTF (17.3.3), and finds its timing and carrier offset.

The halves are added, transformed and divided by the training sequence. For an L-LTF the result is a channel,
whose energy lies within a few delays; for anything else it is spread over all 64. The test is the share of the
energy in the best window of delays, which depends on neither the signal's level nor the noise's.
"""

import math
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load_like, max_of_rows, splat, store
from rlchest.wifi.formats.legacy import NUMEROLOGY

_SIZE, _TONES = 64, 52
_ROWS = _SIZE // FLOAT_LANES
_MAX_TONES_OFF = 2  # with the fraction, 2.5 tones: 780 kHz at 20 MS/s
_WINDOWS = (2, 4, 8, 16)  # in samples: from one path between two samples to the whole guard interval
_EARLIEST, _LATEST = -8, 44  # where the first symbol may start, in a window that is meant to start 16 before it
_SPUR = 6.0  # a tone this many times the mean power is blanked; Rayleigh fading does that to one tone in 400
# An HT-LTF has the same tones, but fills only 80 of the 128 samples. The channel then also shows in the first half
# less the second, and in the middle less the ends: together at least 0.32 as strongly as in the sum.
_MAX_MISMATCH = 0.18
_COARSE_ERROR = 0.75  # in tones; an offset measured on the L-STF errs by 0.15 rms at -4 dB

_angles = -2 * np.pi * np.outer(np.arange(_SIZE), np.arange(_SIZE)) / _SIZE
DFT = np.stack([np.cos(_angles), np.sin(_angles)], axis=1).astype(np.float32)  # (n, real or imaginary, k)
SIGNS = np.zeros(_SIZE, np.float32)  # the training sequence, by FFT bin
SIGNS[NUMEROLOGY.tones] = NUMEROLOGY.long_training.real


@kernel
def _transform(dft: Real, values: Real, weights: Real, shift: int, out: Real) -> None:
    """The DFT of ``weights[n] * values[n + shift]``. Shapes: (real or imaginary, 64).

    As a matrix product it needs no shuffles, and its sums stay in registers.
    """
    like = splat(0.0, 2)
    for first in range(0, _SIZE, 2 * FLOAT_LANES):
        real = imag = like
        for n in range(_SIZE):
            if weights[n]:
                at = (n + shift) & _SIZE - 1
                a, b = values[0, at] * weights[n], values[1, at] * weights[n]
                cos, sin = load_like(dft, (n, 0, first), like), load_like(dft, (n, 1, first), like)
                real, imag = real + (cos * a - sin * b), imag + (sin * a + cos * b)
        store(out, (0, first), real)
        store(out, (1, first), imag)


@kernel
def _delay_profile(dft: Real, signs: Real, spectra: Real, shift: int, scratch: Real, cumulative: Real) -> None:
    """The running sum of power over all antennas, twice round the 64 delays."""
    like = splat(0.0, _ROWS)
    power = like
    for antenna in range(len(spectra)):
        _transform(dft, spectra[antenna], signs, shift, scratch)
        real, imag = load_like(scratch, 0, like), load_like(scratch, 1, like)
        power += real * real + imag * imag
    store(scratch, 0, power)
    total = cumulative[0] = np.float32(0)
    for n in range(_SIZE):
        total += scratch[0, -n & _SIZE - 1]  # a forward transform gives the delays in reverse
        cumulative[n + 1] = total
    store(cumulative, _SIZE + 1, load_like(cumulative, 1, like) + total)


@leaf
def _best_window(cumulative: Real, width: int, scratch: Real) -> float:
    """The most power in ``width`` delays. ``scratch[0]`` is left with the power from each delay on."""
    like = splat(0.0, _ROWS)
    windows = load_like(cumulative, width, like) - load_like(cumulative, 0, like)
    store(scratch, 0, windows)
    store(scratch, 1, max_of_rows(windows))
    most = scratch[1, 0]
    for lane in range(1, FLOAT_LANES):
        most = max(most, scratch[1, lane])
    return most


@leaf
def _blank(spectra: Real, power: Real) -> None:
    """Clear the tones whose power has been set to 0."""
    for k in range(_SIZE):
        if not power[k]:
            for antenna in range(len(spectra)):
                spectra[antenna, 0, k] = spectra[antenna, 1, k] = 0


@leaf
def _degrees_of_freedom(spectra: Real, power: Real) -> float:
    """How many independent values the spectra hold. Narrow bands and antennas that agree give fewer."""
    total, squares, overlap = 0.0, 0.0, 0.0
    for k in range(_SIZE):
        total, squares = total + power[k], squares + power[k] ** 2
    for one in range(len(spectra)):
        for other in range(len(spectra)):
            a, b = spectra[one], spectra[other]
            real, imag = 0.0, 0.0
            for k in range(_SIZE):
                real += a[0, k] * b[0, k] + a[1, k] * b[1, k]
                imag += a[1, k] * b[0, k] - a[0, k] * b[1, k]
            overlap += real**2 + imag**2
    # The mean square of a Rayleigh tone's power is twice its squared mean.
    return min(2 * total**2 / squares, _TONES) * total**2 / overlap


@kernel
def match_long_training(
    samples: Complex, start: int, fraction: float, coarse: float, least: float, dft: Real, signs: Real
) -> Any:
    """Test the 128 samples from ``start`` of (antennas, n), whose CFO is ``fraction`` plus a whole number of tones.

    ``coarse`` is the offset in tones that the L-STF gives, modulo 4, or NaN to try every whole number.

    Returns a log-likelihood ratio against noise, or 0 if it is under ``least``; the share of the energy in the
    window of delays; their centre, as the first symbol's start after ``start``; and the offset in tones.
    """
    antennas = len(samples)
    folded = np.empty((2, antennas, 2, _SIZE), np.float32)  # the halves' sum, and their difference
    spectra, scratch = np.empty((antennas, 2, _SIZE), np.float32), np.empty((2, _SIZE), np.float32)
    weights, power, cumulative = np.ones(_SIZE, np.float32), np.zeros(_SIZE), np.empty(2 * _SIZE + 1, np.float32)
    angle = -2 * math.pi * fraction
    step, half_phasor = (
        complex(math.cos(angle / _SIZE), math.sin(angle / _SIZE)),
        complex(math.cos(angle), math.sin(angle)),
    )
    for antenna in range(antennas):
        run, dc, rotation = samples[antenna, start:], 0j, 1 + 0j
        for n in range(2 * _SIZE):
            dc += run[n]
        dc *= 0.5 / _SIZE
        for n in range(_SIZE):
            early, late = (run[n] - dc) * rotation, (run[n + _SIZE] - dc) * half_phasor * rotation
            folded[0, antenna, 0, n], folded[0, antenna, 1, n] = (early + late).real, (early + late).imag
            folded[1, antenna, 0, n], folded[1, antenna, 1, n] = (early - late).real, (early - late).imag
            rotation *= step
        _transform(dft, folded[0, antenna], weights, 0, spectra[antenna])
        for k in range(_SIZE):
            power[k] += spectra[antenna, 0, k] ** 2 + spectra[antenna, 1, k] ** 2

    for _ in range(3):  # a strong spur hides its own skirts from the first pass
        total = 0.0
        for k in range(_SIZE):
            total += power[k]
        if not 0 < total < np.inf:
            return 0.0, 0.0, 0.0, 0.0
        for k in range(_SIZE):
            if power[k] > _SPUR / _TONES * total:
                power[k] = 0
    _blank(spectra, power)

    freedom = _degrees_of_freedom(spectra, power)
    score, share, delay, shift, first, width, energy = 0.0, 0.0, 0.0, 0, 0, 0, 0.0
    for tried in range(-_MAX_TONES_OFF, _MAX_TONES_OFF + 1):
        if abs((fraction + tried - coarse + 2) % 4 - 2) > _COARSE_ERROR:
            continue
        _delay_profile(dft, signs, spectra, tried, scratch, cumulative)
        for window in _WINDOWS:
            most = _best_window(cumulative, window, scratch)
            found, chance = min(most / cumulative[_SIZE], 0.999), window / _SIZE
            if freedom * (found - chance) ** 2 < least * found * (1 - found):  # a bound on the ratio, without logs
                continue
            ratio = freedom * (chance * math.log(chance / found) + (1 - chance) * math.log((1 - chance) / (1 - found)))
            if ratio > score:
                at = 0
                while at < _SIZE - 1 and scratch[0, at] < most:
                    at += 1
                score, share, shift, first, width, energy = ratio, found, tried, at, window, most
                delay = at + window - 1.0
                for n in range(1, window):
                    delay -= (cumulative[at + n] - cumulative[at]) / most
    delay = (delay - _EARLIEST) % _SIZE + _EARLIEST
    if score < least or delay > _LATEST:
        return 0.0, 0.0, 0.0, 0.0

    mismatch = 0.0
    for _ in range(2):
        for antenna in range(antennas):
            _transform(dft, folded[1, antenna], weights, 0, spectra[antenna])
        _blank(spectra, power)
        _delay_profile(dft, signs, spectra, shift, scratch, cumulative)
        inside = cumulative[first + width] - cumulative[first]
        mismatch += inside - (cumulative[_SIZE] - inside) * width / (_SIZE - width)  # less the noise's part
        for n in range(_SIZE // 2):
            weights[n] = -1
    if mismatch > _MAX_MISMATCH * energy:
        return 0.0, 0.0, 0.0, 0.0
    return score, share, delay, fraction + shift
