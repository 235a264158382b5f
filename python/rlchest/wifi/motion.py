"""Tells fading from oscillator phase noise, by how a packet's pilots vary."""

import numpy as np

from rlchest.arrays import Complex

_RUN = 6  # symbols that are summed to see fading, and the lag at which phase noise is looked for
_MIN_RUNS = 4
_DEVIATIONS = 4  # standard deviations by which the variation beyond a common phase must exceed the noise
_JITTER = 1.7  # the phase's roughness over the amplitude's. Noise alone exceeds it in one packet of 20, at 80 symbols.


def only_fades(phasors: Complex) -> bool:
    """Whether (pilot tones, symbols) of one stream vary relative to each other, and show no phase noise.

    A channel that varies smoothly then explains them, and a common phase would add only its cost.
    """
    runs = phasors.shape[1] // _RUN
    noise_var = np.mean(abs(np.diff(phasors)) ** 2, axis=1, keepdims=True) / 2
    if runs < _MIN_RUNS or not noise_var.all():
        return False
    white = phasors / np.sqrt(noise_var)
    sums = white[:, : runs * _RUN].reshape(len(white), runs, _RUN).sum(axis=2)
    # A static channel times a common phase has rank 1.
    beyond, freedom = np.linalg.eigvalsh(sums @ sums.conj().T)[:-1].sum() / _RUN, (len(sums) - 1) * (runs - 1)
    if beyond < freedom + _DEVIATIONS * freedom**0.5:
        return False
    # Noise and fading give the amplitude as large a second difference as the phase.
    middle, ends = white[:, _RUN:-_RUN], white[:, : -2 * _RUN] + white[:, 2 * _RUN :]
    curvature = np.einsum("pt,pt->t", 2 * middle - ends, (middle + ends).conj())
    return bool(curvature.imag @ curvature.imag < _JITTER * (curvature.real @ curvature.real))
