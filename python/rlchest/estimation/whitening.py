"""Brings receive antennas of any gain and any noise to independent noise of unit variance."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.noise import shrink_covariance
from rlchest.runtime.jit import kernel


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


def noise_root(residual: Complex, degrees_of_freedom: Real) -> Complex:
    """``L``, where ``L L^H`` is the noise covariance, from ``sum(e e^H)`` of `levelled` antennas.

    Each antenna keeps its own variance; correlation between them is shrunk towards 0 unless it is significant.
    Shapes: (frames, rx, rx), (frames,) -> (frames, rx, rx).
    """
    degrees_of_freedom, antennas = np.maximum(degrees_of_freedom, 1), np.arange(residual.shape[1])
    noise_std = np.sqrt(np.maximum(residual[:, antennas, antennas].real / degrees_of_freedom[:, None], 1e-10))
    correlation = residual / (noise_std[:, :, None] * noise_std[:, None])
    correlation[:, antennas, antennas] = degrees_of_freedom[:, None]  # a dead antenna's too
    _shrink(correlation, degrees_of_freedom)
    power, axes = np.linalg.eigh(correlation)
    return noise_std[:, :, None] * axes * np.sqrt(np.maximum(power, 1e-6))[:, None]


@kernel
def _shrink(residuals: Complex, degrees_of_freedom: Real) -> None:
    for frame in range(len(residuals)):
        shrink_covariance(residuals[frame], degrees_of_freedom[frame])
