"""Symbol timing through a burst: from the preamble's time, the symbol-rate line of the data, and the matched filter."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.envelope import pulse_weights
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import (
    FLOAT_LANES,
    deinterleave,
    load,
    load_like,
    splat,
    store,
    store_column,
    sum_of_lanes,
    zeroed,
)
from rlchest.waveform.acquisition.preamble import LENGTH
from rlchest.waveform.dsp.phase_line import follow_line
from rlchest.waveform.dsp.pulse import MAIN_LOBE, MATCHED, RUN, placed

_CHUNK = 4 * RUN  # samples that share one delay, and give one term of the line
_SYMBOLS = _CHUNK // 2
_LONGEST_PULSE, _PULSE_RATIO = 15, 2.0  # in chunks, and in power over the background
_CLOCK_STD = 40e-6
MAX_DRIFT = 6 * _CLOCK_STD
# The preamble's timing error has the Cramer-Rao variance 1 / (_FISHER_INFORMATION * snr), in rad^2 of the line.
# The constant is 2 LENGTH times the pulse's mean squared bandwidth. Interpolation error caps the SNR at 10 dB.
_FISHER_INFORMATION, _BEST_SNR = 2 * LENGTH * 0.089, 10.0


def _gardner_scale() -> float:
    """The factor that scales Gardner's timing error to the power difference, so that the two form one phasor."""
    pulses = [np.convolve(MAIN_LOBE[0], MATCHED[delay]) for delay in (0, len(MATCHED) // 2)]
    on, late = (pulse[pulse.argmax() % 2 :] for pulse in pulses)
    power = np.sum(on[::2] ** 2) - np.sum(on[1::2] ** 2)
    return float(abs(power / np.sum(np.diff(late[::2]) * late[1:-1:2][: len(late[::2]) - 1])))


_GARDNER_SCALE = _gardner_scale()


@leaf
def _split(samples: Complex, frequency: float, phasors: Real, planes: Real) -> None:
    """Remove the CFO ``frequency``, and split the samples into polyphase planes (even or odd, real or imaginary, n).

    A filter then computes only one output a symbol. ``phasors`` is the mixer for one chunk, in the same layout.
    """
    parts, base, by = samples.view(np.float32), 1 + 0j, np.exp(-2j * np.pi * frequency * _CHUNK)
    for n in range(0, len(samples) // RUN * FLOAT_LANES, FLOAT_LANES):
        early = deinterleave(load(parts, 4 * n), load(parts, 4 * n + RUN // 2))
        late = deinterleave(load(parts, 4 * n + RUN), load(parts, 4 * n + 3 * RUN // 2))
        real, imag, within = deinterleave(early[0], late[0]), deinterleave(early[1], late[1]), n % _SYMBOLS
        base_real, base_imag = np.float32(base.real), np.float32(base.imag)
        for odd in range(2):
            a, b = (real[1], imag[1]) if odd else (real[0], imag[0])
            c, d = load(phasors, (odd, 0, within)), load(phasors, (odd, 1, within))
            c, d = c * base_real - d * base_imag, c * base_imag + d * base_real
            store(planes, (odd, 0, n), a * c - b * d)
            store(planes, (odd, 1, n), a * d + b * c)
        base = base * by if within + FLOAT_LANES == _SYMBOLS else base
    for n in range(len(samples) // RUN * FLOAT_LANES, planes.shape[2], FLOAT_LANES):
        for row in range(4):
            store(planes, (row // 2, row % 2, n), splat(0.0, 1))


@leaf
def _filter(planes: Real, time: float, matched: Real, out: Real, at: int) -> None:
    """The matched filter's output at one chunk's symbols from ``time`` on, into ``out[part, at:]``."""
    first, taps = placed(time, matched, _CHUNK, 2 * planes.shape[2])
    for part in range(2):
        total, one, other = splat(0.0, 4), planes[first & 1, part], planes[~first & 1, part]
        for k in range(len(taps) // 2):
            total += load_like(one, (first >> 1) + k, total) * taps[2 * k]
            total += load_like(other, ((first + 1) >> 1) + k, total) * taps[2 * k + 1]
        store(out, (part, at), total)


@leaf
def _line(on_time: Real, halfway: Real, first: int) -> tuple[complex, Any]:
    """A phasor whose angle is pi times the samples by which a chunk's symbols are late, and the chunk's power."""
    on = between = slope = splat(0.0, 1)
    for part in range(2):
        for n in range(first, first + _SYMBOLS, FLOAT_LANES):
            this, middle, following = load(on_time, (part, n)), load(halfway, (part, n)), load(on_time, (part, n + 1))
            # The mean of both neighbours' power keeps a chunk's edges from adding noise.
            on += (this * this + following * following) * 0.5
            between, slope = between + middle * middle, slope + (following - this) * middle
    return complex(sum_of_lanes(on - between), -_GARDNER_SCALE * sum_of_lanes(slope)), sum_of_lanes(on)


@kernel
def sample_symbols(
    samples: Complex, start: float, count: int, snr: Real, frequency: float = 0.0, lags: Real | None = None
) -> tuple[Complex, float]:
    """Matched-filter (antennas, n) samples and take ``count`` symbols from ``start`` on, tracking the symbol clock.

    ``snr`` is each antenna's, over the preamble, and ``frequency`` the CFO in cycles a sample. ``lags`` are the
    antennas' known timing offsets, in samples. Returns (count, antennas) and the relative clock offset.
    """
    antennas, chunks = len(samples), max(2 * count // _CHUNK, 3)
    planes = np.empty((antennas, 2, 2, (samples.shape[1] // RUN + 2) * FLOAT_LANES), np.float32)
    within, phasor, by = zeroed((2, 2, _SYMBOLS), np.float32), 1 + 0j, np.exp(-2j * np.pi * frequency)
    for n in range(_CHUNK):
        within[n % 2, 0, n // 2], within[n % 2, 1, n // 2], phasor = phasor.real, phasor.imag, phasor * by
    rough, lines = zeroed((2, 2, (chunks + 1) * _SYMBOLS), np.float32), np.empty((antennas, chunks), np.complex128)
    terms, total_snr, powers = np.zeros(chunks, np.complex128), 0.0, np.empty(chunks, np.float32)
    late = np.empty(antennas)
    for antenna in range(antennas):
        late[antenna] = start if lags is None else start + lags[antenna]
        _split(samples[antenna], frequency, within, planes[antenna])
        for chunk in range(chunks + 1):
            for half in range(2):
                _filter(
                    planes[antenna], late[antenna] + chunk * _CHUNK + half, MAIN_LOBE, rough[half], chunk * _SYMBOLS
                )
        power = 1e-30
        for chunk in range(chunks):
            lines[antenna, chunk], powers[chunk] = _line(rough[0], rough[1], chunk * _SYMBOLS)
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

    symbols, phasors = np.empty((count, antennas), np.complex64), np.exp(-1j * phase)
    for antenna in range(antennas):
        late[antenna] += phase[0] / np.pi + (_skew(lines[antenna], phasors) if antennas > 1 else 0.0)
    taken = zeroed((antennas, 2, _SYMBOLS), np.float32)
    for first in range(0, count, _SYMBOLS):
        for antenna in range(antennas):
            _filter(planes[antenna], late[antenna] + 2 * first + drift * first / _SYMBOLS, MATCHED, taken[antenna], 0)
        for antenna in range(antennas):
            for n in range(0, min(_SYMBOLS, count - first), FLOAT_LANES):
                store_column(
                    symbols[first + n :], antenna, (load(taken, (antenna, 0, n)), load(taken, (antenna, 1, n)))
                )
    return symbols, drift / _CHUNK


@leaf
def _skew(line: Complex, phasors: Complex) -> float:
    """One antenna's timing offset from the rest, in samples, shrunk to 0 unless it is significant."""
    total, scatter = 0j, 0.0
    for k in range(len(line)):
        total += line[k] * phasors[k]
    for k in range(len(line)):
        error = line[k] * phasors[k] - total * (1 / len(line))
        scatter += error.real**2 + error.imag**2
    angle, variance = float(np.angle(total)), 0.5 * scatter / max(abs(total) ** 2, 1e-300)
    if variance > 0.1 or angle**2 <= 4 * variance:
        return 0.0
    return angle * (1 - 4 * variance / angle**2) / np.pi
