"""Detection under pulses: the E step over the symbols and over each slot's state, clean or hit."""

from collections.abc import Callable

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.estimation.reliability import MAX_HIT_RELIABILITY, clean_level, infer_reliability
from rlchest.runtime.linalg import correlate

Detect = Callable[[Complex, Estimate, Real | None], Posterior]

_MAX_SLOTS = 32  # that share a noise covariance, since overlapping pulses come from different directions
_EM_STEPS = 3
_CLEAR_SNR = 4.0  # at one antenna
_MIN_SLOTS, _MAX_LEVEL = 64, 8.0  # to measure a block's own clean level; more than that is one long pulse


class WeightedPosterior(Posterior):
    """A `Posterior` whose moments are those of each slot's symbols times the square root of its ``reliability``."""

    reliability: Real | None = None  # (pieces, slots); None if it is 1 throughout

    @classmethod
    def of(cls, posterior: Posterior, reliability: Real | None) -> "WeightedPosterior":
        made = cls(*posterior)
        made.reliability = reliability
        return made


def shows_weak_pulses(estimate: Estimate) -> Mask:
    """Whether each piece has enough SNR for a pulse weaker than the signal to be detectable, and to do harm."""
    channel = estimate.channel
    return (channel.real**2 + channel.imag**2).sum(axis=(1, 2)) > _CLEAR_SNR * estimate.noise.trace(0, 1, 2).real


def rough_reliability(received: Complex, estimate: Estimate, mean: Complex, blocks: int) -> Real:
    """The reliability of (pieces, slots, rx) in ``blocks`` blocks, from symbols detected as if no slot were hit."""
    rx = received.shape[2]
    whitening = _whitening(estimate.noise).swapaxes(1, 2).astype(np.complex64)
    residual = (_residual(received, estimate.channel, mean) @ whitening).view(np.float32)
    energies = np.einsum("psr,psr->ps", residual, residual).reshape(blocks, -1) / np.float32(rx)
    reliability = np.empty_like(energies)
    for n, energy in enumerate(energies):
        level = min(max(clean_level(energy), 1.0), _MAX_LEVEL) if len(energy) >= _MIN_SLOTS else 1.0
        reliability[n] = infer_reliability(energy / np.float32(level), rx)
    return reliability.reshape(received.shape[:2])


def detect_around(
    detect: Detect, received: Complex, estimate: Estimate, prior: Real | None, rough: Real
) -> WeightedPosterior:
    """Detect (pieces, slots, rx), with a noise covariance of its own for each run of one ``rough`` reliability."""
    spoilt = (rough < 1)[..., None]
    posterior = detect(received * ~spoilt, estimate, None if prior is None else prior * ~spoilt)
    # The Gram matrix is a sum over all slots, so subtract what the zeroed slots contributed.
    of_zeros = detect(np.zeros_like(received[:, :1]), estimate, None if prior is None else np.zeros_like(prior[:, :1]))
    posterior.gram[:] -= spoilt.sum(axis=1)[..., None] * of_zeros.gram
    posterior.gram[spoilt.all(axis=(1, 2))] = 0
    for part in posterior[:4]:
        part[spoilt[..., 0]] = 0
    reliability = (~spoilt[..., 0]).astype(np.float32)
    if not (hit := (rough > 0) & (rough < 1)).any():
        return WeightedPosterior.of(posterior, reliability)

    pieces, slots, inside = _runs(rough)
    where, pulse_estimate = (pieces[:, None], slots), Estimate(*(part[pieces] for part in estimate))
    found, weight = _detect_pulses(
        detect, received[where], pulse_estimate, None if prior is None else prior[where], inside
    )
    scale = (np.sqrt(weight)[:, None] * inside)[..., None].astype(np.float32)
    mean, variance = scale * found.mean, scale**2 * found.variance
    for part, value in zip(posterior[:4], (found.llr, scale * found.decision, mean, variance), strict=True):
        part[hit] = value[inside]
    np.add.at(posterior.gram, pieces, correlate(mean, mean) + variance.sum(axis=1)[:, None] * np.eye(mean.shape[2]))
    reliability[hit] = scale[inside][:, 0] ** 2
    return WeightedPosterior.of(posterior, reliability)


def _runs(reliability: Real) -> tuple[Index, Index, Mask]:
    """Each hit run's piece; its slots, with the last repeated up to `_MAX_SLOTS`; and which of those are its own."""
    pieces, first = np.nonzero(np.diff(reliability, prepend=-1))
    length = np.diff(pieces * reliability.shape[1] + first, append=reliability.size)
    hit = (reliability[pieces, first] > 0) & (reliability[pieces, first] < 1)
    pieces, first, length = pieces[hit], first[hit], length[hit]
    parts = -(-length // _MAX_SLOTS)
    part = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    pieces, first, length, parts = (np.repeat(each, parts) for each in (pieces, first, length, parts))
    first, last = (first + (part + end) * length // parts for end in (0, 1))
    slots = first[:, None] + np.arange(_MAX_SLOTS)
    return pieces, np.minimum(slots, last[:, None] - 1), slots < last[:, None]


def _detect_pulses(
    detect: Detect, received: Complex, estimate: Estimate, prior: Real | None, inside: Mask
) -> tuple[Posterior, Real]:
    """Learn each pulse's covariance by EM. Returns the posterior, and each pulse's reliability.

    EM starts by treating all received power as interference. From a lower start it would stay too low, since a dense
    constellation has a point near any sample. With several antennas, the covariance nulls the pulse's direction.
    Adding the clean noise once more keeps a covariance from so few slots well conditioned.
    """
    share = (inside / inside.sum(axis=1, keepdims=True)).astype(np.float32)[..., None]
    channel, pulse = estimate.channel, correlate(share * received, received)
    for _ in range(_EM_STEPS):
        posterior = detect(received, Estimate(channel, _loaded(estimate.noise + pulse)), prior)
        residual, variance = _residual(received, channel, posterior.mean), (share * posterior.variance).sum(axis=1)
        pulse = correlate(share * residual, residual) + (channel * variance[:, None]) @ channel.conj().swapaxes(1, 2)
    whitening = _whitening(estimate.noise)
    level = np.einsum("prs,prs->p", whitening @ pulse, whitening.conj()).real / received.shape[2]
    return posterior, np.minimum(1 / np.maximum(level, 1), MAX_HIT_RELIABILITY)


def _residual(received: Complex, channel: Complex, symbols: Complex) -> Complex:
    return received - symbols @ channel.swapaxes(1, 2).astype(np.complex64)


def _whitening(noise: Complex) -> Complex:
    """``W`` with ``W R W^H = I``, also for the noise of a user's estimator, which may not be positive definite."""
    power, axes = np.linalg.eigh(_loaded(noise))
    power = np.maximum(power, 1e-7 * abs(power).max(axis=1, keepdims=True))
    return axes.conj().swapaxes(1, 2) / np.sqrt(power)[..., None]


def _loaded(covariance: Complex) -> Complex:
    """Add diagonal loading, since single-precision sums can leave a covariance slightly indefinite."""
    covariance = np.where(np.isfinite(covariance), covariance, 0)
    loading = 1e-6 * np.einsum("prr->p", abs(covariance)) + 1e-60
    return covariance + loading[:, None, None] * np.eye(covariance.shape[1])
