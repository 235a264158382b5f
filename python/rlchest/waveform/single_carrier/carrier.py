"""Carrier phase tracking through a burst, by the M-th power method.

The residual CFO after the preamble could rotate a long frame by half a cycle. Raising the equalised data to the order
of the constellation's symmetry removes the modulation, and leaves a spectral line whose phase is tracked.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.matched import combine
from rlchest.estimation.envelope import pulse_weights
from rlchest.estimation.flat.equaliser import mmse_equaliser
from rlchest.estimation.reliability import known_reliability, weighted_slots
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import (
    FLOAT_LANES,
    LANE_NUMBERS,
    load,
    load_column,
    splat,
    store,
    store_column,
    sum_of_lanes,
    times,
    unit_phasors,
    zeroed,
)
from rlchest.waveform.dsp.phase_line import follow_line

_CHUNK = 2 * FLOAT_LANES  # slots that give one term of the line
_LONGEST_PULSE, _PULSE_RATIO = 15, 8.0  # in chunks, and in the terms' power over its background
# The line has faded if its sum over this many chunks stays under this fraction of its peak. The peak's power must be
# this many times the noise's, which puts the threshold 2 standard deviations above 0 and 5 below a steady line.
_STRETCH, _FADED, _CLEAR_LINE = 16, 0.25, 32.0
_MIN_STD = 1e-4  # of the preamble's CFO estimate, in cycles a symbol, since phase noise and fading also disturb it


@kernel
def derotate(samples: Complex, frequency: float) -> None:
    """Remove a frequency offset of ``frequency`` cycles a sample from (antennas, n), in place."""
    run = 128
    within, phasors = np.empty(run, np.complex64), np.empty(run, np.complex64)
    by, step, base = 1 + 0j, np.exp(-2j * np.pi * frequency), 1 + 0j
    for n in range(run):
        within[n], by = by, by * step
    for first in range(0, samples.shape[1], run):
        for n in range(run):
            phasors[n] = np.complex64(base) * within[n]
        for antenna in range(len(samples)):
            row = samples[antenna, first : first + run]
            for n in range(len(row)):
                row[n] *= phasors[n]
        base *= by


@kernel
def track_carrier(slots: Complex, known: Complex, symmetry: int, line: complex) -> float:
    """Derotate the data in (slots, rx), in place, to the phase of the ``known`` symbols (slots, tx) before it.

    ``line`` is the mean of the constellation's points to the power ``symmetry``. Returns the mean frequency that
    was removed, in cycles a slot.
    """
    start, tx = known.shape
    if len(slots) - start < 2 * _CHUNK:
        return 0.0
    reliability = known_reliability(slots[:start], known)
    received, sent = weighted_slots(slots[:start], reliability), weighted_slots(known, reliability)
    equaliser, response, snr = mmse_equaliser(received.reshape(1, start, -1), sent.reshape(1, start, tx))
    lines = np.zeros(tx, np.complex128)
    for t in range(tx):
        for other in range(tx):
            lines[t] += line * response[t, other] ** symmetry
    bound = np.sqrt(6 / (snr * start**3)) / (2 * np.pi)  # Cramer-Rao, in cycles a slot
    slope_std = 2 * np.pi * symmetry * _CHUNK * np.hypot(bound, _MIN_STD)
    terms, anchor_at = _line_terms(slots[start:], equaliser, lines, symmetry), -0.5 - 0.5 * start / _CHUNK
    anchor = 2 * snr * start / symmetry**2
    phase = follow_line(terms, anchor_at, anchor, slope_std, True)
    usable = _terms_before_fade(terms, phase)
    if usable < len(terms):  # past the fade, the estimate would follow noise and slip cycles
        phase = follow_line(terms[:usable], anchor_at, anchor, slope_std, True)
    frequency = phase[-1] / (symmetry * _CHUNK * (len(phase) - 1 - anchor_at))

    # Interpolate the phase linearly between chunk centres, and extrapolate at the mean frequency at both ends.
    first, angle = 0, -frequency * start / 2
    for chunk in range(len(phase) + 1):
        last = start + chunk * _CHUNK + _CHUNK // 2 if chunk < len(phase) else len(slots)
        step = (phase[chunk] / symmetry - angle) / (last - first) if chunk < len(phase) else frequency
        _remove_phase(slots[first:last], angle, step)
        first, angle = last, angle + step * (last - first)
    return frequency / (2 * np.pi)


@leaf
def _terms_before_fade(terms: Complex, phase: Real) -> int:
    """The number of terms before the line fades for good, as it does when the pilots' equaliser becomes outdated."""
    by, noise = np.exp(-1j * ((phase[len(phase) // 2] - phase[0]) / (len(phase) // 2))), 0.0
    for k in range(1, len(terms)):
        noise += abs(terms[k] * by - terms[k - 1]) ** 2 * _STRETCH / (2 * len(terms))
    peak, usable = 0.0, 0
    for first in range(0, len(terms) - _STRETCH + 1, _STRETCH):
        total, phasor = 0j, 1 + 0j
        for k in range(first, first + _STRETCH):
            total, phasor = total + terms[k] * phasor, phasor * by
        peak = max(peak, abs(total))
        usable = first + _STRETCH if abs(total) >= _FADED * peak else usable
    return usable if peak**2 > _CLEAR_LINE * noise and usable + 2 * _STRETCH <= len(terms) else len(terms)


@leaf
def _remove_phase(slots: Complex, angle: float, step: float) -> None:
    for first in range(0, len(slots), FLOAT_LANES):
        cycles = -(angle + step * first) / (2 * np.pi)
        phasors = unit_phasors(load(LANE_NUMBERS, 0) * (-step / (2 * np.pi)) + (cycles - np.rint(cycles)))
        for r in range(slots.shape[1]):
            store_column(slots[first:], r, times(load_column(slots[first:], r), phasors))


@leaf
def _add_powers(equalised: Real, symmetry: int, sums: Real) -> None:
    """Add ``z**symmetry`` and its squared magnitude to ``sums``, shaped (tx, 3, 16)."""
    for t in range(len(equalised)):
        real, imag, power = load(equalised, (t, 0)), load(equalised, (t, 1)), 1
        while power < symmetry:
            real, imag, power = real * real - imag * imag, real * imag * 2, 2 * power
        store(sums, (t, 0), load(sums, (t, 0)) + real)
        store(sums, (t, 1), load(sums, (t, 1)) + imag)
        store(sums, (t, 2), load(sums, (t, 2)) + real * real + imag * imag)


@kernel
def _line_terms(data: Complex, equaliser: Complex, line: Complex, symmetry: int) -> Complex:
    """The sum of ``z**symmetry`` over each chunk and all streams. ``line`` is its mean for each stream."""
    (tx, rx), chunks = equaliser.shape, len(data) // _CHUNK
    planar, equalised = zeroed((rx, 2, FLOAT_LANES), np.float32), zeroed((tx, 2, FLOAT_LANES), np.float32)
    sums, by_stream = zeroed((tx, 3, FLOAT_LANES), np.float32), np.empty((tx, chunks), np.complex128)
    powers = np.empty((tx, chunks), np.float32)
    for chunk in range(chunks):
        for first in range(chunk * _CHUNK, (chunk + 1) * _CHUNK, FLOAT_LANES):
            combine(equaliser, data[first : first + FLOAT_LANES], planar, equalised)
            _add_powers(equalised, symmetry, sums)
        for t in range(tx):
            by_stream[t, chunk] = complex(sum_of_lanes(load(sums, (t, 0))), sum_of_lanes(load(sums, (t, 1))))
            powers[t, chunk] = sum_of_lanes(load(sums, (t, 2)))
            store(sums, t, splat(0.0, 3))
    terms = np.zeros(chunks, np.complex128)
    for t in range(tx):
        power = 0.0
        for chunk, share in enumerate(pulse_weights(powers[t], _LONGEST_PULSE, _PULSE_RATIO)):
            # A pulse may overflow, and 0 times infinity is NaN.
            by_stream[t, chunk] = share * by_stream[t, chunk] if share > 0 else 0
            power += share * powers[t, chunk] / (chunks * _CHUNK) if share > 0 else 0.0
        if 0 < power < np.inf:  # weight each stream by its line's amplitude over its noise power
            weight = np.conj(line[t]) * (1 / max(power - abs(line[t]) ** 2, 0.02 * power))
            for chunk in range(chunks):
                terms[chunk] += weight * by_stream[t, chunk]
    return terms
