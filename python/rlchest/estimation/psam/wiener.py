"""The Wiener smoother of a whole frame, from its pilots alone or from every codeword."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.estimation.psam.bands import Bands
from rlchest.estimation.psam.spectrum import FadingFit, derotated_planes, inner
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded, divide


def smooth(
    cross: Complex, gram: Real, bands: Bands, spectrum: FadingFit, phasors: Complex, wanted: int
) -> tuple[Complex, Real]:
    """The channel at the last ``wanted`` times of ``bands``, and its error variance as a share of the noise's.

    Each of the first ``n`` times gives ``cross = sum(y x^H)`` and ``sum(x x^H) = gram I``. With the band's basis as
    the rows of ``B``, each antenna pair's channel is ``cross B^T (B diag(gram) B^T + ridge I)^-1 B``. That is
    ``r^T (R + noise_var / gram)^-1`` applied to the least-squares estimates, with ``R`` and ``r`` from J0.
    ``phasors``, shaped (frames, times), is the phase rotation of the residual CFO.
    Shapes: cross (frames, n, rx, tx), gram (frames, n) -> (frames, wanted, rx, tx), (frames,).
    """
    channel, error = np.empty((len(cross), wanted, *cross.shape[2:]), np.complex64), np.zeros(len(cross))
    gram = np.array(gram, np.float32, order="C")
    _smooth(cross, gram, tuple(bands), spectrum.band, phasors, spectrum.ridge, channel, error)
    return channel, error


@leaf
def _information(basis: Real, gram: Real, weighted: Real, out: Complex) -> None:
    """The lower triangle of ``B diag(gram) B^T``."""
    for i in range(len(basis)):
        for n in range(len(gram)):
            weighted[n] = gram[n] * basis[i, n]
        for j in range(i + 1):
            out[i, j] = inner(basis[j], weighted)


@leaf
def _expand(weights: Complex, basis: Real, phasors: Complex, sums: Real, out: Complex) -> None:
    """``out = phasors * (weights @ basis)`` over the last times."""
    first, real, imag = np.uint64(len(phasors) - len(out)), sums[0], sums[1]
    for n in range(len(out)):
        real[n] = imag[n] = 0
    for k in range(len(basis)):
        weight, shape = np.complex64(weights[k]), basis[k, first:]
        for n in range(len(out)):
            real[n] += weight.real * shape[n]
            imag[n] += weight.imag * shape[n]
    for n, phasor in enumerate(phasors[first:]):
        out[n] = np.complex64(complex(real[n], imag[n])) * phasor


@kernel
def _smooth(
    cross: Complex, gram: Real, bands: Any, band: Index, phasors: Complex, ridge: Real, channel: Complex, error: Real
) -> None:
    starts, all_bases, _, power = bands
    frames, given, rx, tx = cross.shape
    planes, weighted = np.empty((rx, 2 * tx, given), np.float32), np.empty(given, np.float32)
    sums = np.empty((2, channel.shape[1]), np.float32)
    for frame in range(frames):
        first, last = starts[band[frame]], starts[band[frame] + 1]
        basis, size = all_bases[first:last], last - first
        information, factor = np.zeros((size, size), np.complex128), np.empty((size, size), np.complex128)
        weights = np.empty((tx, size), np.complex128)
        derotated_planes(cross[frame], phasors[frame], planes)
        _information(basis, gram[frame], weighted, information)
        for r in range(rx):
            copy_loaded(information, ridge[frame, r], factor)
            for k in range(size):
                error[frame] += power[first + k] / (rx * factor[k, k].real)  # exact if the basis is orthogonal
                for t in range(tx):
                    weights[t, k] = complex(inner(basis[k], planes[r, 2 * t]), inner(basis[k], planes[r, 2 * t + 1]))
            cholesky(factor)
            divide(weights, factor)
            for t in range(tx):
                _expand(weights[t], basis, phasors[frame], sums, channel[frame, :, r, t])
