"""A frame's whitening, and the residuals from which its noise is learned again."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.fit.lmmse import ChannelEstimate, flat_estimate
from rlchest.grid.planes import flat
from rlchest.runtime.jit import kernel


class Whitening(NamedTuple):
    """The received signal is ``scale * factor`` times the whitened one that the receiver works on."""

    factor: Complex  # (antennas, antennas)
    scale: float  # kept apart, since it may be beyond float32
    gain: Real | None = None  # (antennas, symbols): a further factor, if a receiver's gain has stepped

    @property
    def noise_var(self) -> float:
        """Before whitening, averaged over the antennas."""
        return float(np.sum(abs(self.factor) ** 2)) / len(self.factor) * self.scale * self.scale

    def undo(self, planes: Complex) -> Complex:
        """(antennas, ..., symbols, subcarriers) with the whitening undone, and with the elements first."""
        kind = np.complex64 if 1e-25 < self.scale < 1e25 else complex
        unwhitened = np.multiply(self._with_gain(mixed(self.factor, planes), 1), self.scale, dtype=kind)
        return unwhitened.transpose(-2, -1, *range(planes.ndim - 2))

    def estimate_of(self, channel: Complex, error: Real) -> ChannelEstimate:
        """From a channel and its error's variance, both shaped (symbols, subcarriers, antennas, streams)."""
        inverse = inverted(self.factor)
        gains = np.mean(abs(inverse) ** 2, axis=0) / self.scale / self.scale
        error = np.einsum("tfrs,r->stf", error, gains, order="C").astype(np.float32)
        return ChannelEstimate(mixed(inverse, self._with_gain(channel.transpose(2, 3, 0, 1), -1) / self.scale), error)

    def _with_gain(self, planes: Complex, exponent: int) -> Complex:
        """``planes`` may hold only the first symbols."""
        if self.gain is None:
            return planes
        gain = self.gain[:, : planes.shape[-2]] ** exponent
        return planes * gain.reshape(len(gain), *[1] * (planes.ndim - 3), -1, 1)


def inverted(factor: Complex) -> Complex:
    return 1 / factor if len(factor) == 1 else np.linalg.inv(factor)


def mixed(matrix: Complex, planes: Complex) -> Complex:
    """``matrix`` times the antennas, which are the first axis."""
    planes, matrix = np.ascontiguousarray(planes, np.complex64), matrix.astype(np.complex64)
    if len(matrix) == 1:
        return planes * matrix[0, 0]
    return (matrix @ planes.reshape(len(planes), -1)).reshape(planes.shape)


def residual_sums(
    received: Complex, estimate: ChannelEstimate, gram: Real | None, noise: Real, symbols: Complex, places: Index
) -> tuple[Complex, float]:
    """``sum(e e^H)`` over some elements, and its degrees of freedom. ``gram`` is that of the estimate's fit, if any.

    Outside the fit, a residual includes the estimation error. Inside it, its variance is reduced by its leverage.
    An element with interference is weighted by ``1 / noise``, so that the interferer's direction does not show.
    """
    fitted = np.zeros((0, 0, 0), np.float32) if gram is None else flat(gram, np.float32)
    planes = flat(received), *flat_estimate(estimate), fitted, noise.ravel(), flat(symbols)
    errors, degrees_of_freedom = _residuals(*planes, places)
    return (errors @ errors.conj().T).astype(complex), degrees_of_freedom


@kernel
def _residuals(
    received: Complex, channel: Complex, error: Real, gram: Real, noise: Real, symbols: Complex, places: Index
) -> tuple[Complex, float]:
    errors, total = np.empty((len(received), len(places)), np.complex64), 0.0
    for k, n in enumerate(places):
        expected, weight = 1.0, np.float32(1) / noise[n]
        for s in range(len(symbols)):
            expected += weight * error[s, n] * (symbols[s, n].real ** 2 + symbols[s, n].imag ** 2)
            expected -= 2 * error[s, n] * gram[s, s, n] if len(gram) else 0.0
        total += weight * max(expected, 0.1)
        for r in range(len(received)):
            left = received[r, n]
            for s in range(len(symbols)):
                left -= channel[r, s, n] * symbols[s, n]
            errors[r, k] = left * weight
    return errors, total
