"""Soft-cancellation MMSE detection (MMSE-PIC), for links with too many symbol vectors to weigh.

With ``m`` and ``V`` the symbols' prior means and variances, the other streams are cancelled and what is left of
them is filtered out:

    F = H^H (H V H^H + R)^-1        u = F (y - H m)        mu = diag(F H)

``u + mu m`` is then ``mu x`` in noise of variance ``mu (1 - V mu)``, whatever the stream's own prior.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.scalar import demap
from rlchest.errors import InputError
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import cholesky, divide

_LEAST_SHARE = 1e-7  # of the noise in the filter's output; it caps a stream's SNR at 70 dB
_TINY = 1e-30


def detect_mmse(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None = None,
    *,
    moments: bool = True,
) -> Posterior:
    """A `Detector`. Without a prior it is the linear MMSE detector.

    A piece shares one filter, made for its mean variances, so pieces of one slot give exact MMSE-PIC.
    """
    (pieces, slots, rx), tx = received.shape, estimate.channel.shape[-1]
    wanted = (pieces, rx, tx), (pieces, rx, rx), (pieces, slots, tx * constellation.bits)
    shapes = estimate.channel.shape, estimate.noise.shape, wanted[2] if prior is None else prior.shape
    if shapes != wanted:
        raise InputError(f"channel, noise and prior shaped {shapes} do not fit samples shaped {received.shape}")
    symbols = None if prior is None else constellation.moments(prior)
    return demap(*mmse_pic_equalise(received, estimate, symbols), constellation, prior).as_posterior(moments)


def detect_sic(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None = None,
    *,
    moments: bool = True,
) -> Posterior:
    """A `Detector`: MMSE-SIC. The streams take turns, strongest first, and each is then cancelled a posteriori."""
    (pieces, slots, _), tx = received.shape, estimate.channel.shape[-1]
    priors = np.zeros((pieces, slots, tx * constellation.bits), np.float32) if prior is None else prior
    mean, variance = constellation.moments(priors)
    priors = priors.reshape(pieces, slots, tx, -1)
    matched, precision = np.empty_like(mean), np.empty_like(variance)
    for stream in np.argsort(-np.sum(abs(estimate.channel) ** 2, axis=1), kind="stable").T:
        own = np.arange(pieces), slice(None), stream
        matched[own], precision[own] = (each[own] for each in mmse_pic_equalise(received, estimate, (mean, variance)))
        mean[own], variance[own] = demap(matched[own], precision[own], constellation, priors[own])[2:]
    return demap(matched, precision, constellation, prior).as_posterior(moments)


def mmse_pic_equalise(
    received: Complex, estimate: Estimate, symbols: tuple[Complex, Real] | None
) -> tuple[Complex, Real]:
    """Each stream alone, as the ``matched`` and ``precision`` that `demap` takes: (pieces, slots, tx).

    ``symbols`` holds the prior means and variances, in that shape.
    """
    shape = (*received.shape[:2], estimate.channel.shape[-1])
    if shape[1] != 1:
        return _by_piece(np.asarray(received, np.complex64), estimate, symbols)
    mean, variance = symbols or (np.zeros(shape, np.complex64), np.ones(shape, np.float32))
    complexes = (np.ascontiguousarray(each, np.complex64) for each in (received, *estimate, mean))
    return _by_slot(*complexes, np.ascontiguousarray(variance, np.float32))


def _by_piece(received: Complex, estimate: Estimate, symbols: tuple[Complex, Real] | None) -> tuple[Complex, Real]:
    """Whole pieces at a time, as products of matrices."""
    channel = np.asarray(estimate.channel, np.complex128)
    rx, tx = channel.shape[1:]
    usual = np.ones((len(channel), 1, tx)) if symbols is None else symbols[1].mean(axis=1, keepdims=True)
    covariance = (channel * usual) @ channel.conj().swapaxes(1, 2) + estimate.noise
    covariance[:, range(rx), range(rx)] = covariance[:, range(rx), range(rx)] * (1 + 1e-12) + _TINY
    weights = np.linalg.solve(covariance, channel).conj()  # F^T
    mu = np.einsum("prt,prt->pt", weights, channel).real[:, None]
    share = np.maximum(1 - usual * mu, _LEAST_SHARE)
    if symbols is None:
        matched = received @ (weights / share).astype(np.complex64)
        return matched, np.broadcast_to((mu / share).astype(np.float32), matched.shape)

    mean, variance = symbols
    crosstalk = channel.swapaxes(1, 2) @ weights  # (F H)^T
    crosstalk[:, range(tx), range(tx)] = 0
    output: Complex = received @ weights.astype(np.complex64)
    output -= mean @ crosstalk.astype(np.complex64)
    # The filter is the piece's, but the interference that it lets through is each slot's own.
    leak = abs(crosstalk) ** 2 / np.maximum(mu, _TINY)
    thermal = np.maximum(share - usual @ leak, _LEAST_SHARE)
    scale = 1 / (thermal.astype(np.float32) + variance @ leak.astype(np.float32))
    output *= scale
    return output, mu.astype(np.float32) * scale


@kernel
def _by_slot(
    received: Complex, channel: Complex, noise: Complex, mean: Complex, variance: Real
) -> tuple[Complex, Real]:
    """Pieces of one slot, for which a call to LAPACK would cost more than the arithmetic."""
    pieces, rx, tx = channel.shape
    matched, precision = np.empty((pieces, 1, tx), np.complex64), np.empty((pieces, 1, tx), np.float32)
    factor, weights = np.empty((rx, rx), np.complex128), np.empty((tx, rx), np.complex128)
    left = np.empty(rx, np.complex128)
    for n in range(pieces):
        for r in range(rx):
            left[r] = received[n, 0, r]
            for t in range(tx):
                left[r] -= channel[n, r, t] * mean[n, 0, t]
                weights[t, r] = np.conj(channel[n, r, t])
            for other in range(r + 1):
                entry = np.complex128(noise[n, r, other])
                for t in range(tx):
                    entry += np.conj(weights[t, r]) * weights[t, other] * variance[n, 0, t]
                factor[r, other] = entry
        cholesky(factor)
        divide(weights, factor)
        for t in range(tx):
            u, mu = 0j, 0.0
            for r in range(rx):
                u += weights[t, r] * left[r]
                mu += (weights[t, r] * channel[n, r, t]).real
            scale = 1 / max(1 - variance[n, 0, t] * mu, _LEAST_SHARE)
            matched[n, 0, t], precision[n, 0, t] = (u + mu * mean[n, 0, t]) * scale, mu * scale
    return matched, precision
