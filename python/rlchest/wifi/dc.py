"""A receiver's DC offset during one packet."""

import math
from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel, leaf
from rlchest.wifi.fields import LEGACY_TONES, LONG_TRAINING, SHORT_TRAINING
from rlchest.wifi.rates import FFT_SIZE, GUARD, TRAINING_SAMPLES

_SPAN = 2 * FFT_SIZE  # the middle of a training field, which echoes and timing errors leave periodic
# For the L-STF and the L-LTF, all that the field can be through any channel, as conjugate orthonormal rows.
_SHORT, _LONG = (
    np.exp(-2j * np.pi * np.outer(LEGACY_TONES[sequence != 0], np.arange(_SPAN)) / FFT_SIZE) / np.sqrt(_SPAN)
    for sequence in (SHORT_TRAINING, LONG_TRAINING)
)
_ROUNDING = 1e-13  # of an energy, where a difference of energies stops meaning anything


def estimate_dc(samples: Complex, position: int, offset: float, end: int | None = None) -> Complex:
    """The DC of each antenna of (antennas, n), for a detection at ``position`` in them with this carrier offset.

    A plain mean would hold some of the signal, since the offset moves a tone onto DC. So DC is fitted to what
    each training field leaves empty. If the packet's ``end`` is given, the mean of the rest joins in, which helps
    at low SNR. Each is weighted by its own variance, and one that is cut off or not finite is left out.
    """
    if np.ndim(samples) != 2:
        raise InputError(f"give samples of shape (antennas, n), not {np.shape(samples)}")
    body = position + TRAINING_SAMPLES
    first = max(position - TRAINING_SAMPLES, 0)
    span = np.ascontiguousarray(samples[:, first : max(body, end or 0, 0)], np.complex64)
    starts = position + GUARD - first - TRAINING_SAMPLES, position + GUARD - first, max(body - first, 0)
    return _estimate(span, *map(int, starts), float(offset), _SHORT, _LONG)


@leaf
def _fit(run: Complex, tone: Complex, basis: Complex) -> Any:
    """Least squares of ``run * tone = dc * tone``, outside the basis. Returns DC and 1 / its variance."""
    cross, energy, overlap = 0j, np.float64(0), float(_SPAN)
    for n in range(_SPAN):
        cross, energy = cross + run[n], energy + np.float64(run[n].real) ** 2 + np.float64(run[n].imag) ** 2
    floor = _ROUNDING * energy
    for row in range(len(basis)):
        of_run, of_tone = 0j, 0j
        for n in range(_SPAN):
            weight = basis[row, n] * tone[n]
            of_run, of_tone = of_run + weight * run[n], of_tone + weight
        cross -= of_run * of_tone.conjugate()
        energy, overlap = energy - abs(of_run) ** 2, overlap - abs(of_tone) ** 2
    if overlap < 1:  # DC lies on one of the field's tones
        return 0j, 0.0
    noise = max(energy - abs(cross) ** 2 / overlap, floor) / (_SPAN - len(basis))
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
def _estimate(
    samples: Complex, short_at: int, long_at: int, body_at: int, offset: float, short: Complex, long: Complex
) -> Complex:
    dc, tone = np.zeros(len(samples), np.complex64), np.ones(_SPAN, np.complex128)
    turn = complex(math.cos(2 * math.pi * offset), -math.sin(2 * math.pi * offset))
    for n in range(1, _SPAN):
        tone[n] = tone[n - 1] * turn  # what DC becomes once the carrier offset is removed
    for antenna in range(len(samples)):
        total, weights = 0j, 0.0
        for part, start in enumerate((short_at, long_at, body_at)):
            if 0 <= start <= samples.shape[1] - _SPAN:
                run = samples[antenna, start:]
                value, weight = _mean(run) if part == 2 else _fit(run, tone, long if part else short)
                if 0 < weight < np.inf:
                    total, weights = total + weight * value, weights + weight
        if weights:
            dc[antenna] = total * (1 / weights)
    return dc
