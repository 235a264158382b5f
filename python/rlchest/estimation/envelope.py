"""Detects pulsed interference from the received power alone, so it can run before channel estimation."""

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, deinterleave, load, splat, store, sum_of_lanes

CELL = FLOAT_LANES // 2  # slots
_LONGEST_PULSE = 33  # cells; the screen takes anything longer for fading
# A pair of cells is suspect this many standard deviations over its background, which itself lies about 2 under the
# mean. Noise and data then raise a false alarm in under 1% of frames.
_DEVIATIONS, _MIN_RATIO = 6.5, 2.0


@kernel
def background(power: Real, width: int) -> Real:
    """Morphological opening of ``power``: it removes peaks narrower than ``width`` (odd) and preserves steps."""
    count, half = len(power), width // 2
    padded, level = np.empty(count + 2 * half, np.float32), np.empty(count, np.float32)
    if count == 0:
        return level
    for sign in (np.float32(1), np.float32(-1)):  # the running minimum, then the running maximum of that
        source = power if sign > 0 else level
        for n in range(len(padded)):
            padded[n] = sign * source[min(max(n - half, 0), count - 1)]
        covered = 1
        while covered < width:
            shift = min(covered, width - covered)
            _fold(padded[:-shift], padded[shift:])
            covered += shift
        for n in range(count):
            level[n] = sign * padded[n]
    return level


@leaf
def _fold(least: Real, other: Real) -> None:
    for n in range(len(least)):
        least[n] = other[n] if other[n] < least[n] else least[n]


@kernel
def pulse_weights(power: Real, width: int, ratio: float) -> Real:
    """1, or where ``power`` is over ``ratio`` times its `background`, the background's share of it."""
    weight = background(power, width)
    for n in range(len(power)):
        weight[n] = weight[n] / power[n] if power[n] > np.float32(ratio) * weight[n] else np.float32(1)
    return weight


@kernel
def antenna_powers(slots: Complex, cells: int) -> Real:
    """The energy of each run of ``cells`` cells. Shapes: (slots, rx) -> (rx, runs)."""
    runs, rx = len(slots) // (cells * CELL), slots.shape[1]
    parts, power = slots.view(np.float32), np.full((rx, runs), 1e-30, np.float32)
    squares = np.empty((CELL, 2 * rx), np.float32)  # a cell is a whole number of vectors
    for run in range(runs):
        for lane in range(0, 2 * rx * CELL, FLOAT_LANES):
            total = splat(0.0, 1)
            for cell in range(run * cells, (run + 1) * cells):
                values = load(parts, (cell * CELL, lane))
                total += values * values
            store(squares, (0, lane), total)
        for r in range(rx):
            for n in range(CELL):
                power[r, run] += squares[n, 2 * r] + squares[n, 2 * r + 1]
    return power


@leaf
def relative_deviation(power: Real, lag: int) -> float:
    """The standard deviation of ``power`` over its mean, from entries ``lag`` apart. Large jumps count little."""
    limit = np.float32(1)
    for _ in range(2):
        total = np.float32(0)
        for n in range(len(power) - lag):
            now, later = power[np.uintp(n)], power[np.uintp(n + lag)]
            change = abs(later - now) / (later + now)
            total += change if change < limit else limit
        mean = total / max(len(power) - lag, 1)
        limit = np.float32(2.5 * mean)
    return 1.85 * float(mean)  # for Gaussian values, after that clipping


@leaf
def _slot_powers(parts: Real, scale: Real, power: Real) -> None:
    """Sum ``(scale * parts)**2`` over each slot. Shapes: (slots, 2 rx), (2 * CELL, 2 rx), workspace (slots * rx,)."""
    rx, slots = parts.shape[1] // 2, len(parts) // (2 * CELL) * 2 * CELL
    for first in range(0, slots, 2 * CELL):
        for r in range(rx):
            lane, next_lane = 2 * FLOAT_LANES * r, 2 * FLOAT_LANES * r + FLOAT_LANES
            a, b = (
                load(parts, (first, lane)) * load(scale, (0, lane)),
                load(parts, (first, next_lane)) * load(scale, (0, next_lane)),
            )
            real, imag = deinterleave(a * a, b * b)
            store(power, first * rx + FLOAT_LANES * r, real + imag)
    while rx % 2 == 0:
        rx //= 2
        for n in range(0, slots * rx, FLOAT_LANES):
            even, odd = deinterleave(load(power, 2 * n), load(power, 2 * n + FLOAT_LANES))
            store(power, n, even + odd)
    for n in range(slots if rx > 1 else 0):
        total = np.float32(0)
        for r in range(rx):
            total += power[n * rx + r]
        power[n] = total


@kernel
def squared_powers(received: Complex) -> Real:
    """The squared power of (slots, rx), summed over each pair of neighbouring cells.

    It shows pulses better than the power does, since a constellation's power is bounded and a pulse's is not.
    """
    slots, rx = received.shape
    pairs = np.empty(max(slots // (2 * CELL) * 2 - 1, 0), np.float32)
    if not len(pairs):
        return pairs
    energy, power = antenna_powers(received, slots // CELL), np.empty(slots * rx, np.float32)
    scale = np.empty((2 * CELL, 2 * rx), np.float32)
    for n in range(2 * CELL):
        for part in range(2 * rx):  # so that a weak antenna counts as much as a strong one
            scale[n, part] = np.sqrt(slots / energy[part // 2, 0])
    _slot_powers(received.view(np.float32), scale, power)
    for cell in range(len(pairs)):
        pairs[cell] = sum_of_lanes(load(power, cell * CELL) * load(power, cell * CELL)) + np.float32(1e-12)
    return pairs


@kernel
def may_hold_pulses(received: Complex) -> Mask:
    """Whether each of (frames, slots, rx) has a short rise in power that its data and noise do not explain."""
    suspect = np.zeros(len(received), np.bool_)
    for frame in range(len(received)):
        pairs = squared_powers(received[frame])
        ratio = max(np.exp(_DEVIATIONS * relative_deviation(pairs, 2)), _MIN_RATIO)
        for weight in pulse_weights(pairs, _LONGEST_PULSE, ratio):
            suspect[frame] |= weight < 1
    return suspect
