"""The noise covariance, learned from residuals."""

from rlchest.arrays import Complex
from rlchest.runtime.jit import leaf
from rlchest.runtime.linalg import trace

# White noise, sampled n times, departs from a multiple of I by trace^2 / n. Twice that still counts as white.
_MARGIN = 2.0
_NOISE_FLOOR = 1e-36  # the noise power taken for samples that are all zero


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
