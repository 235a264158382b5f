"""Jakes fading as a short sum of basis functions, for each Doppler rate that a receiver may meet.

Over one frame, ``h(t) = sum(c[k] basis[k](t))`` with independent ``c[k]`` of the channel's power has the
autocorrelation ``J0(2 pi doppler lag)``. It takes about ``2 doppler slots + 6`` of them, so Wiener smoothing of a whole
frame is a small ridge regression.
"""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Index, Real

# In cycles per pilot period, up to the Nyquist limit. The first few are for channels that barely move in a frame.
DOPPLERS = np.r_[0, 0.002, 0.004, 0.007, 0.01, 0.013, np.geomspace(0.016, 0.5, 31)]
_NEGLIGIBLE = 1e-7  # a function with this share of the channel's power is left out


class Bands(NamedTuple):
    """Band ``b`` has the Doppler rate ``DOPPLERS[b]``, and the rows from ``starts[b]`` to ``starts[b + 1]``."""

    starts: Index
    basis: Real  # (rows, times). Those of a band are orthogonal over the known symbols.
    known_energy: Real  # (rows,): each function's energy in the known symbols, ``sum(gram basis^2)``
    power: Real  # (rows,): each function's mean power over the data


def jakes_bands(times: Real, gram: Real) -> Bands:
    """``times`` are in pilot periods: first the known symbols', whose energies are ``gram``, then the data's."""
    known, bands = len(gram), []
    for doppler in DOPPLERS:
        basis = _principal(_rays(doppler, times))
        _, rotation = np.linalg.eigh(basis[:, :known] * gram @ basis[:, :known].T)
        bands.append((rotation.T @ basis).astype(np.float32))
    basis = np.vstack(bands)
    starts, squares = np.cumsum([0, *map(len, bands)]), basis.astype(float) ** 2
    return Bands(starts, basis, squares[:, :known] @ gram, squares[:, known:].mean(axis=1))


def _rays(doppler: float, times: Real) -> Real:
    """Rows whose Gram matrix is J0: Gauss-Chebyshev quadrature over the angle of arrival, exact with this many."""
    count = int(np.pi / 2 * doppler * np.ptp(times)) + 8
    shifts = doppler * np.cos(np.pi / 2 * (np.arange(count) + 0.5) / count)
    phases = 2 * np.pi * np.outer(shifts, times)
    return np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(count)


def _principal(rays: Real) -> Real:
    energy, mix = np.linalg.eigh(rays @ rays.T)
    return mix[:, energy > _NEGLIGIBLE * energy.sum()].T @ rays
