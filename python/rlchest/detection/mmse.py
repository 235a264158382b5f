"""Soft-cancellation MMSE detection (MMSE-PIC), for links with too many symbol vectors to weigh.

With ``m`` and ``V`` the symbols' prior means and variances, the other streams are cancelled and what is left of
them is filtered out:

    F = H^H (H V H^H + R)^-1        u = F (y - H m)        mu = diag(F H)

``u + mu m`` is then ``mu x`` in noise of variance ``mu (1 - V mu)``, whatever the stream's own prior.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.elementwise import mmse_pic_by_element
from rlchest.detection.posterior import Estimate, Posterior, check_shapes
from rlchest.detection.scalar import demap, with_gram
from rlchest.modulation.constellation import Constellation

_MIN_SHARE = 1e-7  # of the noise in the filter's output; it caps a stream's SNR at 70 dB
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
    check_shapes(received, estimate, constellation, prior)
    symbols = None if prior is None else constellation.moments(prior)
    matched, precision = mmse_pic_equalise(received, estimate, symbols)
    return with_gram(demap(matched, precision, constellation, prior, moments), estimate, moments)


def detect_sic(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None = None,
    *,
    moments: bool = True,
) -> Posterior:
    """A `Detector`: MMSE-SIC. Streams are detected strongest first, and each is then cancelled a posteriori."""
    (pieces, slots, _), tx = received.shape, estimate.channel.shape[-1]
    priors = np.zeros((pieces, slots, tx * constellation.bits), np.float32) if prior is None else prior
    mean, variance = constellation.moments(priors)
    priors = priors.reshape(pieces, slots, tx, -1)
    matched, precision = np.empty_like(mean), np.empty_like(variance)
    for stream in np.argsort(-np.sum(abs(estimate.channel) ** 2, axis=1), kind="stable").T:
        own = np.arange(pieces), slice(None), stream
        matched[own], precision[own] = (each[own] for each in mmse_pic_equalise(received, estimate, (mean, variance)))
        mean[own], variance[own] = demap(matched[own], precision[own], constellation, priors[own])[2:4]
    return with_gram(demap(matched, precision, constellation, prior), estimate, moments)


def mmse_pic_equalise(
    received: Complex, estimate: Estimate, symbols: tuple[Complex, Real] | None
) -> tuple[Complex, Real]:
    """Each stream alone, as the ``matched`` and ``precision`` that `demap` takes: (pieces, slots, tx).

    ``symbols`` holds the prior means and variances, in that shape.
    """
    if estimate.by_element:
        return mmse_pic_by_element(received, estimate, symbols)
    return _by_piece(np.asarray(received, np.complex64), estimate, symbols)


def _by_piece(received: Complex, estimate: Estimate, symbols: tuple[Complex, Real] | None) -> tuple[Complex, Real]:
    """Whole pieces at a time, as products of matrices."""
    channel = np.asarray(estimate.channel, np.complex128)
    rx, tx = channel.shape[1:]
    usual = np.ones((len(channel), 1, tx)) if symbols is None else symbols[1].mean(axis=1, keepdims=True)
    covariance = (channel * usual) @ channel.conj().swapaxes(1, 2) + estimate.noise
    covariance[:, range(rx), range(rx)] = covariance[:, range(rx), range(rx)] * (1 + 1e-12) + _TINY
    weights = np.linalg.solve(covariance, channel).conj()  # F^T
    mu = np.einsum("prt,prt->pt", weights, channel).real[:, None]
    share = np.maximum(1 - usual * mu, _MIN_SHARE)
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
    thermal = np.maximum(share - usual @ leak, _MIN_SHARE)
    scale = 1 / (thermal.astype(np.float32) + variance @ leak.astype(np.float32))
    output *= scale
    return output, mu.astype(np.float32) * scale
