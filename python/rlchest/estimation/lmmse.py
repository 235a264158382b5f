"""The linear estimate of a channel from `SufficientStatistics`."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.sufficient import SufficientStatistics
from rlchest.estimation.whitening import shrink_covariance
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded, divide, invert, multiply, trace


@leaf
def lmmse_channel(gram: Complex, cross: Complex, ridge: float, factor: Complex, channel: Complex) -> None:
    """Estimate H in ``y = H x + n`` as ``C (G + ridge I)^-1``. A ridge of 0 gives least squares.

    Shapes: gram and the workspace factor (tx, tx), cross and channel (rx, tx).
    """
    copy_loaded(gram, ridge, factor)
    cholesky(factor)
    copy_loaded(cross, 0.0, channel)
    divide(channel, factor)


def noise_to_channel(known: SufficientStatistics) -> tuple[Real, Complex]:
    """The ridge, and the inverse noise covariance, from known symbols: (frames,), (frames, rx, rx).

    The papers' ridge is the noise variance, for channel entries of unit variance. A radio has no such scale,
    so here it is the ratio of noise power to channel power.
    """
    return _noise_to_channel(known.gram, known.cross, known.residual, known.degrees_of_freedom)


@kernel
def _noise_to_channel(
    gram: Complex, cross: Complex, residual: Complex, degrees_of_freedom: Real
) -> tuple[Real, Complex]:
    frames, rx, tx = cross.shape
    ridge, precision = np.empty(frames), np.empty((frames, rx, rx), np.complex128)
    noise, noise_factor = np.empty((rx, rx), np.complex128), np.empty((rx, rx), np.complex128)
    error_covariance, factor = np.empty((tx, tx), np.complex128), np.empty((tx, tx), np.complex128)
    fit, weighted = np.empty((rx, tx), np.complex128), np.empty((rx, tx), np.complex128)
    for frame in range(frames):
        copy_loaded(residual[frame], 0.0, noise)
        shrink_covariance(noise, degrees_of_freedom[frame])
        invert(noise, 0.0, noise_factor, precision[frame])
        invert(gram[frame], 0.0, factor, error_covariance)
        multiply(cross[frame], error_covariance, fit)
        multiply(precision[frame], fit, weighted)
        power = 0.0
        for r in range(rx):
            for t in range(tx):
                power += (np.conj(fit[r, t]) * weighted[r, t]).real
        error = rx * trace(error_covariance)  # what noise alone adds to that power
        ridge[frame] = rx * tx / max(power - error, error)
    return ridge, precision
