"""Each slot's reliability under pulsed interference: the clean noise variance over the slot's own.

Whether a slot is clean or hit is a hidden Markov state, inferred from its residual and its neighbours'. All slots of
one pulse share a noise level. A clean slot has reliability 1, and an erased one 0.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.envelope import CELL
from rlchest.estimation.sufficient import lmmse_channel, pilot_sums
from rlchest.runtime.jit import kernel, leaf

# Transition log-probabilities. A pulse starts every 400 slots and lasts 20; a factor of 3 matters little.
_START, _END = np.log(1 / 400), np.log(1 / 20)
_LEVELS = 3  # of noise in a hit slot, each 4 times the last
_MAX_DIMENSIONS = 4  # a pulse from one direction has rank 1, so more antennas must not make the test stricter
MAX_HIT_RELIABILITY = np.float32(0.7)
_FRINGE = 1 / 40  # of a pulse's mean energy
MIN_RESIDUAL = 3e-4  # of the signal; a smaller residual is filter and tracking error, which is far from Gaussian
_FITS = 3  # a strong pulse spoils the first fit, which hides the weak ones


@kernel
def infer_reliability(energy: Real, antennas: int) -> Real:
    """From each slot's residual ``energy``, which has mean 1 in a clean slot, by the Viterbi algorithm."""
    count, dimensions = len(energy), min(antennas, _MAX_DIMENSIONS)
    slope, offset = np.empty(_LEVELS), np.empty(_LEVELS)
    for k in range(_LEVELS):
        level = (1 + 3 / np.sqrt(dimensions)) * (1 << 2 * k)
        slope[k], offset[k] = dimensions * (1 - 1 / level), -dimensions * np.log(level) - 0.5
    lead, ahead = np.empty(count), _START - _END  # path metric of "hit" minus that of "clean"
    for n in range(count):
        ratio = -np.inf
        for k in range(_LEVELS):
            ratio = max(ratio, offset[k] + slope[k] * min(energy[n], 1e12))
        lead[n] = ahead + ratio
        ahead = max(lead[n], _START) - max(lead[n] + _END, 0.0)

    reliability, hit, last = np.ones(count, np.float32), False, 0
    for n in range(count - 1, -2, -1):
        was_hit = hit
        hit = n >= 0 and (lead[n] > _START if hit else lead[n] + _END * (n < count - 1) > 0)
        if hit and not was_hit:
            last = n
        elif was_hit and not hit:
            _rate_pulse(energy, max(n, 0), min(last + 2, count), reliability)  # its edges are uncertain by a slot
    return reliability


@leaf
def _rate_pulse(energy: Real, first: int, end: int, reliability: Real) -> None:
    """Filtering gives a strong pulse a tail on each side, with far less noise than its core, so rate them apart."""
    fringe, core_first, core_end = _FRINGE * _mean(energy, first, end), first, end
    while energy[core_first] < fringe:
        core_first += 1
    while energy[core_end - 1] < fringe:
        core_end -= 1
    for start, stop in ((first, core_first), (core_first, core_end), (core_end, end)):
        level = _mean(energy, start, stop)
        for n in range(start, stop):
            reliability[n] = min(1 / level, MAX_HIT_RELIABILITY, reliability[n])


@leaf
def _mean(values: Real, first: int, end: int) -> float:
    total = 0.0
    for n in range(first, end):
        total += values[n]
    return total / max(end - first, 1)


@kernel
def clean_level(energy: Real) -> float:
    """The mean of ``energy`` between the pulses, while those cover under half of it. Zeros are left out."""
    means, count, inverse = np.empty(len(energy)), 0, 1e-300
    cell = min(CELL, max(len(energy) // 2, 1))
    for first in range(0, len(energy) - cell + 1, cell):
        total, present = 0.0, 0
        for n in range(first, first + cell):
            total, present = total + energy[n], present + (energy[n] > 0)
        if present:
            means[count], inverse, count = total / present, inverse + present / total, count + 1
    total, kept = 1e-36, 0
    for mean in means[:count]:
        if mean < 2.5 * count / inverse:  # pulses hardly move the harmonic mean
            total, kept = total + mean, kept + 1
    return total / max(kept, 1)


def hit_share(reliability: Real) -> Real:
    """The share of each row's slots that are neither clean nor erased."""
    return ((reliability > 0) & (reliability < 1)).mean(axis=1)


def weighted(values: Complex, reliability: Real | None) -> Complex:
    """(..., width) times the square root of each slot's reliability, so all slots have the clean noise variance."""
    if reliability is None:
        return values
    slots = np.ascontiguousarray(values, np.complex64).reshape(reliability.size, -1)
    return weighted_slots(slots, reliability.ravel()).reshape(values.shape)


@kernel
def weighted_slots(values: Complex, reliability: Real) -> Complex:
    """`weighted` on (slots, width), for other kernels."""
    scaled = np.empty(values.shape, np.complex64)
    for n in range(len(values)):
        root = np.sqrt(reliability[n])
        for i in range(values.shape[1]):
            scaled[n, i] = root * values[n, i]
    return scaled


@leaf
def _residual_power(received: Complex, symbols: Complex, channel: Complex, antenna: int, power: Real) -> None:
    for n in range(len(power)):
        error = received[n, antenna]
        for t in range(symbols.shape[1]):
            error -= np.complex64(channel[antenna, t]) * symbols[n, t]
        power[n] = error.real * error.real + error.imag * error.imag


@kernel
def known_reliability(received: Complex, symbols: Complex) -> Real:
    """The reliability of known slots, by iteratively reweighted least squares. Shapes: (slots, rx), (slots, tx)."""
    (slots, rx), tx = received.shape, symbols.shape[1]
    reliability, power = np.ones(slots, np.float32), np.empty(slots, np.float32)
    factor, unknown = np.empty((tx, tx), np.complex128), np.empty((0, tx, tx), np.complex128)
    for _ in range(_FITS if slots > 2 * tx else 0):
        samples, sent = weighted_slots(received, reliability), weighted_slots(symbols, reliability)
        gram, channel, noise = pilot_sums(samples.reshape(1, slots, rx), sent.reshape(1, slots, tx), unknown)
        lmmse_channel(gram[0], channel[0], 0.0, factor, channel[0])
        energy, hit = np.zeros(slots, np.float32), 0
        for antenna in range(rx):
            _residual_power(received, symbols, channel[0], antenna, power)
            floor = MIN_RESIDUAL * abs(channel[0, antenna, 0]) ** 2 + 1e-9 * noise[0, antenna, antenna].real
            scale = np.float32(1 / (rx * max(clean_level(power), floor, 1e-30)))
            for n in range(slots):
                energy[n] += scale * power[n]
        reliability = infer_reliability(energy, rx)
        for value in reliability:
            hit += value < 1
        if hit == 0 or hit > slots - 2 * tx:  # too few clean slots are no evidence of a cleaner level
            return np.ones(slots, np.float32)
    return reliability
