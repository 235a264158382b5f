"""A receiver's DC offset during one packet, from the tones that the L-STF and L-LTF (17.3.3) leave empty."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import phasor, power_of
from rlchest.wifi.formats.legacy import FFT_SIZE, GUARD, NUMEROLOGY, SHORT_TRAINING, TRAINING_SAMPLES

_SPAN = 2 * FFT_SIZE  # the middle of a training field, which echoes and timing errors leave periodic
# For the L-STF and the L-LTF, the tones of one period that the field leaves empty, as conjugate orthonormal rows.
_SHORT, _LONG = (
    np.fft.fft(np.eye(period), norm="ortho")[np.setdiff1d(np.arange(period), used * period // FFT_SIZE % period)]
    for period, used in (
        (GUARD, NUMEROLOGY.tones[SHORT_TRAINING != 0]),
        (FFT_SIZE, NUMEROLOGY.tones[NUMEROLOGY.long_training != 0]),
    )
)
_ROUNDING = 1e-13  # of an energy, below which a difference of energies is rounding error


def estimate_dc(samples: Complex, position: int, offset: float, end: int | None = None) -> Complex:
    """The DC of each antenna of (antennas, n), for a detection at ``position`` in them with this carrier offset.

    A plain mean would hold some of the signal, since the offset moves a tone onto DC. So DC is fitted to what
    each training field leaves empty. If the packet's ``end`` is given, the mean of the rest joins in, which helps
    at low SNR. Each is weighted by its own variance, and one that is cut off or not finite is left out.
    """
    if samples.ndim != 2:
        raise InputError(f"give samples of shape (antennas, n), not {samples.shape}")
    return _estimate(np.ascontiguousarray(samples, np.complex64), position, end or 0, float(offset), _SHORT, _LONG)


@leaf
def _fit(run: Complex, tone: Complex, empty: Complex, folded: Complex) -> Any:
    """Least squares of ``run * tone = dc * tone``, outside the field's subspace. Returns DC and 1 / its variance.

    That leaves the differences between the periods, and the empty tones of their sum. ``folded`` is workspace.
    """
    period, cross, energy = empty.shape[1], 0j, 0.0
    share, overlap = period / _SPAN, float(_SPAN)
    for n in range(_SPAN):
        cross, energy = cross + run[n], energy + power_of(run[n] + 0j)
    floor = _ROUNDING * energy
    for n in range(period):
        of_run, of_tone = 0j, 0j
        for at in range(n, _SPAN, period):
            of_run, of_tone = of_run + tone[at] * run[at], of_tone + tone[at]
        folded[0, n], folded[1, n] = of_run, of_tone
        cross -= share * of_run * of_tone.conjugate()
        energy, overlap = energy - share * power_of(of_run), overlap - share * power_of(of_tone)
    for row in range(len(empty)):
        of_run, of_tone = 0j, 0j
        for n in range(period):
            of_run, of_tone = of_run + empty[row, n] * folded[0, n], of_tone + empty[row, n] * folded[1, n]
        cross += share * of_run * of_tone.conjugate()
        energy, overlap = energy + share * power_of(of_run), overlap + share * power_of(of_tone)
    if overlap < 1:  # DC lies on one of the field's tones
        return 0j, 0.0
    noise = max(energy - power_of(cross) / overlap, floor) / (_SPAN - period + len(empty))
    return cross * (1 / overlap), overlap / noise


@leaf
def _mean(run: Complex) -> Any:
    """The mean, and 1 / its variance."""
    real = imag = energy = np.float64(0)
    for n in range(len(run)):
        a, b = np.float64(run[n].real), np.float64(run[n].imag)
        real, imag, energy = real + a, imag + b, energy + a * a + b * b
    spread = max(energy - (real**2 + imag**2) / len(run), _ROUNDING * energy)
    return complex(real / len(run), imag / len(run)), len(run) ** 2 / spread


@kernel
def _estimate(samples: Complex, position: int, end: int, offset: float, short: Complex, long: Complex) -> Complex:
    body = position + TRAINING_SAMPLES
    stop = min(max(body, end), samples.shape[1])
    dc, tone = np.zeros(len(samples), np.complex64), np.ones(_SPAN, np.complex128)
    folded = np.empty((2, FFT_SIZE), np.complex128)
    step = phasor(-offset)
    for n in range(1, _SPAN):
        tone[n] = tone[n - 1] * step  # what DC becomes once the carrier offset is removed
    for antenna in range(len(samples)):
        total, weights = 0j, 0.0
        for part, start in enumerate((position + GUARD - TRAINING_SAMPLES, position + GUARD, body)):
            if 0 <= start <= stop - _SPAN:
                run = samples[antenna, start:stop]
                value, weight = _mean(run) if part == 2 else _fit(run, tone, long if part else short, folded)
                if 0 < weight < np.inf:
                    total, weights = total + weight * value, weights + weight
        if weights:
            dc[antenna] = total * (1 / weights)
    return dc


@kernel
def variance(samples: Complex) -> float:
    """The mean power of (antennas, n) without each antenna's mean. A sample that is not finite counts as 0."""
    energy = 0.0
    for antenna in range(len(samples)):
        total = 0j
        for n in range(samples.shape[1]):
            value = samples[antenna, n] + 0j
            if power_of(value) < np.inf:
                total, energy = total + value, energy + power_of(value)
        energy -= power_of(total) / samples.shape[1]
    return energy / samples.size
