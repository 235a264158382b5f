"""The sums through which pilots, and data used as pilots, inform every estimator, and the linear estimate from them."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.whitening import shrink_covariance
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded, correlate, divide, invert, multiply, sum_outer, trace

# The sums are float32, so a residual this far below the signal is rounding. It caps the SNR at 50 dB.
_RESIDUAL_FLOOR = 1e-5


class SufficientStatistics(NamedTuple):
    """The sufficient statistics of some slots for the channel and the noise. They add over slots."""

    gram: Complex  # (n, tx, tx): G = sum(x x^H)
    cross: Complex  # (n, rx, tx): C = sum(y x^H)
    residual: Complex  # (n, rx, rx): sum(e e^H), where e is the residual of these slots' own least-squares fit
    degrees_of_freedom: Real  # (n,): the degrees of freedom in ``residual``
    used: Real  # (n,): the slots that served as pilots


def from_pilots(
    received: Complex, symbols: Complex, gram: Complex | None = None, reliability: Real | None = None
) -> SufficientStatistics:
    """Statistics from symbols that are known, or whose uncertainty is in ``gram = sum(E[x x^H])``.

    Given each slot's ``reliability``, ``received`` and ``symbols`` must already be `weighted` by it.

    Shapes: received (n, slots, rx), symbols (n, slots, tx), reliability (n, slots).
    """
    count, slots, tx = symbols.shape
    used = np.full(count, float(slots)) if reliability is None else (reliability > 0).sum(axis=1, dtype=float)
    signals = np.ascontiguousarray(received, np.complex64), np.ascontiguousarray(symbols, np.complex64)
    gram, cross, residual = pilot_sums(*signals, np.empty((0, tx, tx), complex) if gram is None else gram)
    # If erasures leave no degree of freedom, the residual's floor stands in for the noise.
    degrees_of_freedom = np.maximum(used - tx, 1) * (slots > tx)
    return SufficientStatistics(gram, cross, residual * (slots > tx), degrees_of_freedom, used)


def from_decisions(received: Complex, symbols: Complex, gram: Complex | None = None) -> SufficientStatistics:
    """Statistics from symbols that may be wrong; zeros skip a slot.

    They carry no noise estimate: decisions minimise the residual, which would bias it low.
    """
    count, _, rx = received.shape
    residual, used = np.zeros((count, rx, rx), complex), symbols.any(axis=2).sum(axis=1)
    gram = correlate(symbols, symbols) if gram is None else gram
    return SufficientStatistics(gram, correlate(received, symbols), residual, np.zeros(count), used)


@kernel
def pilot_sums(received: Complex, symbols: Complex, given: Complex) -> tuple[Complex, Complex, Complex]:
    """``G``, unless it is given; ``C``; and the residual ``sum(y y^H) - C G^-1 C^H``."""
    gram = given if len(given) else sum_outer(symbols, symbols)
    cross, power = sum_outer(received, symbols), sum_outer(received, received)
    rx, tx = cross.shape[1:]
    factor, fit = np.empty((tx, tx), np.complex128), np.empty((rx, tx), np.complex128)
    for n in range(len(gram)):
        copy_loaded(gram[n], 0.0, factor)
        cholesky(factor)
        copy_loaded(cross[n], 0.0, fit)
        divide(fit, factor)
        for i in range(rx):
            power[n, i, i] *= 1 + _RESIDUAL_FLOOR
            for j in range(rx):
                for t in range(tx):
                    power[n, i, j] -= fit[i, t] * np.conj(cross[n, j, t])
    return gram, cross, power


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
