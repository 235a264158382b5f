"""Symbol timing through a burst: from the preamble's time, the symbol-rate line of the data, and the matched filter."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.envelope import pulse_weights
from rlchest.runtime.jit import kernel, leaf
from rlchest.waveform.phase_line import follow_line
from rlchest.waveform.preamble import LENGTH
from rlchest.waveform.pulse import MAIN_LOBE, MATCHED, RUN, matched_at

_CHUNK = 4 * RUN  # samples that share one delay, and give one term of the line
_LONGEST_PULSE, _PULSE_RATIO = 15, 2.0  # in chunks, and in power over the background
_CLOCK_STD = 40e-6
MOST_DRIFT = 6 * _CLOCK_STD
# The preamble's timing error has the Cramer-Rao variance 1 / (_FISHER_INFORMATION * snr), in rad^2 of the line.
# The constant is 2 LENGTH times the pulse's mean squared bandwidth. Interpolation error caps the SNR at 10 dB.
_FISHER_INFORMATION, _BEST_SNR = 2 * LENGTH * 0.089, 10.0


def _gardner_scale() -> float:
    """What makes Gardner's error as large as the power difference, so that the two form one phasor."""
    pulses = [np.convolve(MAIN_LOBE[0], MATCHED[delay]) for delay in (0, len(MATCHED) // 2)]
    on, late = (pulse[pulse.argmax() % 2 :] for pulse in pulses)
    power = np.sum(on[::2] ** 2) - np.sum(on[1::2] ** 2)
    return float(abs(power / np.sum(np.diff(late[::2]) * late[1:-1:2][: len(late[::2]) - 1])))


_GARDNER_SCALE = _gardner_scale()


@leaf
def _line(run: Complex) -> tuple[complex, Any]:
    """A phasor whose angle is pi times the samples by which the symbols are late, and the run's power."""
    pairs = run.view(np.float32)
    on = between = slope = np.float32(0)
    for n in range(0, 2 * _CHUNK, 4):
        for part in range(2):
            this, middle, following = pairs[n + part], pairs[n + 2 + part], pairs[n + 4 + part]
            # The mean of both neighbours' power keeps a chunk's edges from adding noise.
            on += np.float32(0.5) * (this * this + following * following)
            between += middle * middle
            slope += (following - this) * middle
    return complex(on - between, -_GARDNER_SCALE * slope), on


@kernel
def sample_symbols(samples: Complex, start: float, count: int, snr: Real) -> tuple[Complex, float]:
    """Filter (antennas, n) samples and take ``count`` symbols from ``start`` on, following the clock.

    ``snr`` is each antenna's, over the preamble. Returns (count, antennas) and the clock's relative offset.
    """
    antennas, chunks = len(samples), max(2 * count // _CHUNK, 3)
    run, lines = np.empty(_CHUNK + RUN, np.complex64), np.empty((antennas, chunks), np.complex128)
    terms, total_snr, powers = np.zeros(chunks, np.complex128), 0.0, np.empty(chunks, np.float32)
    for antenna in range(antennas):
        power = 1e-30
        for chunk in range(chunks):
            matched_at(samples[antenna], start + chunk * _CHUNK, MAIN_LOBE, run)
            lines[antenna, chunk], powers[chunk] = _line(run)
        for chunk, weight in enumerate(pulse_weights(powers, _LONGEST_PULSE, _PULSE_RATIO)):
            lines[antenna, chunk] *= weight * weight
            power += weight * powers[chunk] / chunks
        for chunk in range(chunks):
            terms[chunk] += lines[antenna, chunk] * (snr[antenna] / (1 + snr[antenna]) / power)
        total_snr += snr[antenna]
    anchor_at = LENGTH / _CHUNK - 0.5
    anchor = _FISHER_INFORMATION * min(total_snr, _BEST_SNR)
    phase = follow_line(terms, anchor_at, anchor, np.pi * _CHUNK * _CLOCK_STD, False)
    drift = (phase[1] - phase[0]) / np.pi  # samples a chunk

    symbols, turns = np.empty((count, antennas), np.complex64), np.exp(-1j * phase)
    for antenna in range(antennas):
        late = phase[0] / np.pi + (_skew(lines[antenna], turns) if antennas > 1 else 0.0)
        for first in range(0, 2 * count, _CHUNK):
            matched_at(samples[antenna], start + first + late + drift * first / _CHUNK, MATCHED, run[:_CHUNK])
            for n in range(min(_CHUNK // 2, count - first // 2)):
                symbols[first // 2 + n, antenna] = run[2 * n]
    return symbols, drift / _CHUNK


@leaf
def _skew(line: Complex, turns: Complex) -> float:
    """The samples by which one antenna is later than the rest, shrunk to 0 unless it is significant."""
    total, scatter = 0j, 0.0
    for k in range(len(line)):
        total += line[k] * turns[k]
    for k in range(len(line)):
        error = line[k] * turns[k] - total / len(line)
        scatter += error.real**2 + error.imag**2
    angle, variance = float(np.angle(total)), 0.5 * scatter / max(abs(total) ** 2, 1e-300)
    if variance > 0.1 or angle**2 <= 4 * variance:
        return 0.0
    return angle * (1 - 4 * variance / angle**2) / np.pi
