"""A receiver's DC offset during one packet."""

from functools import cache

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.wifi.fields import LEGACY_TONES, LONG_TRAINING, SHORT_TRAINING
from rlchest.wifi.rates import FFT_SIZE, GUARD, TRAINING_SAMPLES

_SPAN = 2 * FFT_SIZE  # the middle of a training field, which echoes and timing errors leave periodic


@cache
def _projectors() -> Complex:
    """For the L-STF and the L-LTF, onto all that the field cannot be, through any channel: (2, 128, 128)."""
    used = [LEGACY_TONES[sequence != 0] for sequence in (SHORT_TRAINING, LONG_TRAINING)]
    bases = [np.exp(2j * np.pi * np.outer(np.arange(_SPAN), tones) / FFT_SIZE) for tones in used]
    return np.array([np.eye(_SPAN) - basis @ basis.conj().T / _SPAN for basis in bases], np.complex64)


def estimate_dc(samples: Complex, position: int, offset: float, end: int | None = None) -> Complex:
    """The DC of each antenna of (antennas, n), for a detection at ``position`` in them with this carrier offset.

    A plain mean would hold some of the signal, since the offset moves a tone onto DC. So DC is fitted to what
    each training field leaves empty. If the packet's ``end`` is given, the mean of the rest joins in, which helps
    at low SNR. Each is weighted by its own variance, and one that is cut off or not finite is left out.
    """
    if np.ndim(samples) != 2:
        raise InputError(f"give samples of shape (antennas, n), not {np.shape(samples)}")
    tone = np.exp(-2j * np.pi * offset * np.arange(_SPAN)).astype(np.complex64)  # DC, once the carrier is removed
    estimates, variances = [], []
    with np.errstate(all="ignore"):
        for projector, start in zip(
            _projectors(), (position - TRAINING_SAMPLES + GUARD, position + GUARD), strict=True
        ):
            if 0 <= start <= samples.shape[1] - _SPAN:
                rest = (np.vstack([samples[:, start : start + _SPAN], np.ones(_SPAN, np.float32)]) * tone) @ projector.T
                seen, shape = rest[:-1], rest[-1]
                energy = np.vdot(shape, shape).real
                estimates.append(seen @ shape.conj() / energy)
                variances.append(_energy(seen - estimates[-1][:, None] * shape) / (projector.trace().real * energy))
        body = samples[:, max(position + TRAINING_SAMPLES, 0) : max(end or 0, 0)]
        if body.shape[1] >= _SPAN:
            estimates.append(body.mean(axis=1))
            variances.append(_energy(body - estimates[-1][:, None]) / body.shape[1] ** 2)
        values = np.reshape(estimates, (-1, len(samples)))
        weights = 1 / (np.reshape(variances, values.shape) + 1e-100)
        usable = np.isfinite(values) & (weights > 0)
        dc = np.where(usable, weights * values, 0).sum(0) / np.where(usable, weights, 0).sum(0)
    return np.where(usable.any(0), dc, 0).astype(np.complex64)


def _energy(rows: Complex) -> Complex:
    return np.array([np.vdot(row, row).real for row in rows], float)
