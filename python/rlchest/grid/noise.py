"""The noise covariance of a frame's antennas."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.whitening import noise_root


def noise_factor(residual: Complex, degrees_of_freedom: float, floor: Real) -> Complex:
    """``L``, where ``L L^H`` is the covariance behind ``sum(e e^H)``. No antenna's variance is under its ``floor``.

    Antennas keep their own variances, and their correlation, as far as the samples clearly show them.
    """
    variance = np.maximum(residual.diagonal().real / degrees_of_freedom, floor)
    if len(variance) == 1:
        return np.sqrt(variance + 0j)[:, None]
    # James-Stein shrinkage, of logarithms so that a quiet antenna is not swamped by a loud one.
    deviation = np.log(variance) - np.log(variance).mean()
    alike = min(2 * (len(variance) - 1) / (degrees_of_freedom * max(deviation @ deviation, 1e-12)), 1)
    shrunk = variance * np.exp(-alike * deviation)
    shrunk *= np.mean(variance / shrunk)
    correlation = residual / np.sqrt(np.outer(variance, variance))
    np.fill_diagonal(correlation, degrees_of_freedom)
    return np.sqrt(shrunk)[:, None] * noise_root(correlation[None], np.array([degrees_of_freedom]))[0]
