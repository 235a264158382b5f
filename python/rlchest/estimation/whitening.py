"""The antennas' noise covariance, learned from residuals, and the square roots of it that whiten them."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, trace

# White noise, sampled n times, departs from a multiple of I by trace^2 / n. Twice that still counts as white.
_MARGIN = 2.0
_NOISE_FLOOR = 1e-36  # the noise power taken for samples that are all zero
_LOADING = 1e-6  # of the antennas' correlation, so that two with the same noise can still be whitened


@leaf
def shrink_covariance(residual: Complex, degrees_of_freedom: float) -> None:
    """Overwrite ``sum(e e^H)`` with the noise covariance: white, unless the departure is significant.

    This is James-Stein shrinkage towards a multiple of I, which also keeps a dead antenna's variance above 0.
    """
    rx = len(residual)
    total, squares = max(trace(residual), _NOISE_FLOOR), 0.0
    for i in range(rx):
        for j in range(rx):
            squares += (residual[i, j].real / total) ** 2 + (residual[i, j].imag / total) ** 2
    white = min(_MARGIN / (degrees_of_freedom * max(squares - 1 / rx, 1e-12)), 1.0)
    for i in range(rx):
        for j in range(rx):
            residual[i, j] = ((1 - white) * residual[i, j] + (white * total / rx if i == j else 0.0)) * (
                1 / degrees_of_freedom
            )


@kernel
def levelled(received: Complex) -> tuple[Complex, Real]:
    """Each antenna at unit power, and the levels that were taken out. What is not finite becomes 0.

    Shapes: (frames, slots, rx) -> (frames, slots, rx), (frames, rx).
    """
    frames, slots, rx = received.shape
    scaled, level = np.empty_like(received), np.empty((frames, rx))
    for frame in range(frames):
        for r in range(rx):
            energy = 0.0
            for n in range(slots):
                size = np.float64(received[frame, n, r].real) ** 2 + np.float64(received[frame, n, r].imag) ** 2
                scaled[frame, n, r] = received[frame, n, r] if size < np.inf else np.complex64(0)
                energy += float(size) if size < np.inf else 0.0
            level[frame, r] = max(np.sqrt(energy / slots), 1e-35)
            factor = np.float32(1 / level[frame, r])
            for n in range(slots):
                scaled[frame, n, r] *= factor
    return scaled, level


@kernel
def _variance_and_correlation(residual: Complex, degrees_of_freedom: float, floor: Real) -> tuple[Real, Complex]:
    """Each antenna's noise variance, at least its ``floor``; and their correlation, shrunk to 0 unless significant."""
    size = len(residual)
    variance, correlation = np.empty(size), np.empty((size, size), np.complex128)
    for r in range(size):
        variance[r] = max(residual[r, r].real / degrees_of_freedom, floor[r])
    for r in range(size):
        for other in range(size):
            correlation[r, other] = residual[r, other] * (1 / np.sqrt(variance[r] * variance[other]))
        correlation[r, r] = degrees_of_freedom  # a dead antenna's too
    shrink_covariance(correlation, max(degrees_of_freedom, 1.0))
    return variance, correlation


def noise_root(residual: Complex, degrees_of_freedom: Real) -> Complex:
    """``L``, where ``L L^H`` is the covariance behind ``sum(e e^H)`` of `levelled` antennas.

    Its columns are the noise's principal axes, so an interferer falls on one of the whitened antennas alone.
    Shapes: (frames, rx, rx), (frames,) -> (frames, rx, rx).
    """
    floor, frames = np.full(residual.shape[1], 1e-10), zip(residual, degrees_of_freedom.tolist(), strict=True)
    parts = [_variance_and_correlation(each, max(degrees, 1.0), floor) for each, degrees in frames]
    variance, correlation = map(np.array, zip(*parts, strict=True))
    power, axes = np.linalg.eigh(correlation)
    return np.sqrt(variance)[:, :, None] * axes * np.sqrt(np.maximum(power, _LOADING))[:, None]


@kernel
def noise_factor(residual: Complex, degrees_of_freedom: float, floor: Real) -> Complex:
    """Such an ``L`` for one frame, lower triangular. Antennas keep their own variances only if they clearly differ."""
    variance, factor = _variance_and_correlation(residual, degrees_of_freedom, floor)
    size, centre, scatter, kept = len(residual), 0.0, 1e-12, 0.0
    for r in range(size):
        centre += np.log(variance[r]) / size
    for r in range(size):
        scatter += (np.log(variance[r]) - centre) ** 2
    # James-Stein shrinkage, of logarithms so that a quiet antenna is not swamped by a loud one.
    alike = min(2 * (size - 1) / (degrees_of_freedom * scatter), 1.0)
    for r in range(size):
        factor[r, r] += _LOADING
        ratio = np.exp(alike * (np.log(variance[r]) - centre))
        variance[r], kept = variance[r] / ratio, kept + ratio / size
    cholesky(factor)
    for r in range(size):
        factor[r, r] = 1 / factor[r, r].real
        for other in range(size):
            factor[r, other] = factor[r, other] * np.sqrt(variance[r] * kept) if other <= r else 0
    return factor
