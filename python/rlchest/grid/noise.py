"""The noise covariance of a frame's antennas, and the change of basis that whitens it."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.estimation.whitening import noise_root
from rlchest.grid.fit import ChannelEstimate, at, through


class Whitening(NamedTuple):
    """What the antennas hear is ``scale * factor`` times what the receiver works on."""

    factor: Complex  # (antennas, antennas)
    scale: float  # kept apart, since it may be beyond float32

    @property
    def noise_var(self) -> float:
        """As the antennas hear it, on average."""
        return float(np.sum(abs(self.factor) ** 2)) / len(self.factor) * self.scale * self.scale

    def undo(self, planes: Complex) -> Complex:
        """(antennas, ..., symbols, subcarriers) as the antennas hear it, and with the elements first."""
        kind = np.complex64 if 1e-25 < self.scale < 1e25 else complex
        return np.moveaxis(np.multiply(mixed(self.factor, planes), self.scale, dtype=kind), (-2, -1), (0, 1))

    def estimate_of(self, channel: Complex, error: Real) -> ChannelEstimate:
        """From a channel and its error's variance, both shaped (symbols, subcarriers, antennas, streams)."""
        inverse = np.linalg.inv(self.factor)
        gains = np.mean(abs(inverse) ** 2, axis=0) / self.scale / self.scale
        error = np.einsum("tfrs,r->stf", error, gains, order="C").astype(np.float32)
        return ChannelEstimate(mixed(inverse, channel.transpose(2, 3, 0, 1) / self.scale), error)


def mixed(matrix: Complex, planes: Complex) -> Complex:
    """``matrix`` times the antennas, which are the first axis."""
    planes, matrix = np.ascontiguousarray(planes, np.complex64), matrix.astype(np.complex64)
    if len(matrix) == 1:
        return planes * matrix[0, 0]
    return (matrix @ planes.reshape(len(planes), -1)).reshape(planes.shape)


def residual_sums(
    received: Complex, estimate: ChannelEstimate, leverage: Real, symbols: Complex, places: Index
) -> tuple[Complex, float]:
    """``sum(e e^H)`` over some elements, and its degrees of freedom.

    An element that was not in the fit meets the estimate's error. One that was has lost its ``leverage`` of the noise.
    """
    received, channel, error, leverage, symbols = (
        at(each, places) for each in (received, *estimate, leverage, symbols)
    )
    errors = received - through(channel, symbols)
    expected = 1 + (error * abs(symbols) ** 2).sum(axis=0) - 2 * leverage
    return (errors @ errors.conj().T).astype(complex), float(np.maximum(expected, 0.1).sum())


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
