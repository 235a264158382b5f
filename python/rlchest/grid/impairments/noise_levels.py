"""Each element's own noise variance under interference, from the residuals of the detected symbols.

A pulse raises the noise of whole OFDM symbols, so each symbol has a level. A narrow-band interferer raises that of
some subcarriers, for all of the frame or a part. Those bursts are found along time, as the flat links find pulses,
which also works for a single carrier.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.mmse import mmse_pic_equalise
from rlchest.detection.posterior import Estimate
from rlchest.detection.scalar import demap
from rlchest.estimation.reliability import clean_level, infer_reliability
from rlchest.modulation.constellation import Constellation

_MIN_SAMPLES = 16  # of a symbol, over all antennas, for it to have a level of its own
_DEVIATIONS, _MIN_RISE = 3.0, 1.25  # by which a symbol's level must exceed the clean level
_CLEANEST = 0.2  # the share of the symbols that is taken to be clean, at least
_MIN_CLEAN, _MAX_NOISE = 1e-3, 1e12  # of the noise so far, and of the clean one; both keep values within float32
_MIN_AT_ENDS = 4.0  # the energy, over a clean element's, of a burst's first and last elements
_MIN_KEPT = 0.15  # so that a level rises by a bounded factor in one step


class Residuals(NamedTuple):
    """Of some elements, as means over the antennas. With the right noise, ``power`` is ``kept (noise + error)``."""

    power: Real  # of the residual
    kept: Real  # the share of the noise that stays in it; the rest has moved the symbols' means, or the fit
    error: Real  # the variance that the estimate's error adds
    excess: Real  # what ``power`` may hold besides, since the streams' means are taken one at a time


def data_residuals(
    received: Complex, estimate: Estimate, noise: Real, constellation: Constellation, prior: Real | None
) -> Residuals:
    """For elements as a detector takes them, where ``noise`` is the part of the estimate's that is not its error."""
    prior = None if prior is None else prior[:, None]
    matched, precision = mmse_pic_equalise(received, estimate, None if prior is None else constellation.moments(prior))
    mean, variance = (each[:, 0].T for each in demap(matched, precision, constellation, prior)[2:4])
    channel = estimate.channel.transpose(1, 2, 0)
    residual = received[:, 0].T - (channel * mean).sum(axis=1)
    # The derivative of H E[x] by y, which is the variance of H x over the noise if the posterior is exact.
    moved = (variance * precision[:, 0].T).sum(axis=0) / len(channel)
    excess = (variance * _power(channel)).sum(axis=0) - moved * estimate.noise
    return Residuals(_power(residual), 1 - moved, np.maximum(estimate.noise - noise, 0), np.maximum(excess, 0))


def inferred_noise(measure: Callable[[Real], Residuals], noise: Real, used: Mask, antennas: int) -> tuple[Real, Mask]:
    """The next ``noise`` of the ``used`` elements, where a clean one's is 1; and which symbols are hit as a whole.

    ``measure`` gives the residuals' planes for a plane of noise.
    """
    wide, present = used.shape[1] * antennas >= _MIN_SAMPLES, np.where(used, noise, np.float32(np.inf))
    # Search for bursts as if there were none: with its own raised noise, a clean element would never test as clean.
    by_symbol = np.where(used, present.min(axis=1, keepdims=True) if wide else 1, 1).astype(np.float32)
    residuals, present = measure(by_symbol), np.where(used, noise, 1)
    power, kept, error, excess = (np.where(used, each, 0) for each in residuals)
    energy = own_energy = _energy(residuals, by_symbol) * used
    if (present != by_symbol).any():
        own_energy = _energy(measure(present), present) * used

    if wide:
        # Each kind of interference misleads the search for the other. A few subcarriers do not move a symbol's median.
        middle = np.sort(energy, axis=1)[np.arange(len(used)), used.shape[1] - 1 - used.sum(axis=1) // 2]
        expected = middle[:, None] * antennas / (antennas - 0.31) + 1e-20  # a gamma distribution's mean
        weight = (used & ~_bursts(energy / (expected + excess), used, antennas)) / (
            1 + 2 * excess / (by_symbol + error)
        ) ** 2
        clean, levels = _symbol_levels(power, kept, error, weight, antennas)
    else:
        clean, levels = clean_level((energy / (1 + error + excess)).astype(np.float32).ravel()), np.ones((len(used), 1))
    expected = max(clean, _MIN_CLEAN) * (levels + error) + excess
    means = _burst_means(own_energy / expected, _bursts(energy / expected, used, antennas))
    return np.where(used, np.minimum(levels * means, _MAX_NOISE), noise).astype(np.float32), levels[:, 0] > 1


def _energy(residuals: Residuals, noise: Real) -> Real:
    """The E step: the expected noise power, given the residual."""
    return residuals.power + np.clip(1 - residuals.kept, 0, 1) * (noise + residuals.error)


def _power(values: Complex) -> Real:
    return (values.real**2 + values.imag**2).mean(axis=0)


def _symbol_levels(power: Real, kept: Real, error: Real, weight: Real, antennas: int) -> tuple[float, Real]:
    """The clean noise variance, and each symbol's noise relative to it: (symbols, 1).

    Dividing by ``kept`` has EM's fixed point, and reaches it in a few steps even on a dense constellation.
    """
    count = weight.sum(axis=1) + 1e-9
    samples = np.maximum((weight * kept).sum(axis=1), _MIN_KEPT * count)
    level, error = (weight * power).sum(axis=1) / samples, (weight * error).sum(axis=1) / count
    # A large variance of the estimate's error is not known well enough to measure the noise by.
    ratio, deviation = level / (1 + np.minimum(error, 1)), (antennas * samples) ** -0.5
    judged = count > count.max() / 8
    judged &= error <= max(np.median(error[judged]), 1)
    judged &= ratio >= min(_MIN_CLEAN**2, ratio[judged].max())  # a symbol of zeros is missing, not clean
    clean = np.quantile(ratio[judged], _CLEANEST, method="lower")
    for _ in range(2):
        alike = judged & (ratio <= clean * (1 + _DEVIATIONS * deviation))
        clean = max(np.average(ratio[alike], weights=samples[alike]), _MIN_CLEAN)
    hit = level > clean * (1 + error) * np.maximum(1 + _DEVIATIONS * deviation, _MIN_RISE)
    return float(clean), np.where(hit, level / clean - error, 1)[:, None]


def _bursts(energy: Real, used: Mask, antennas: int) -> Mask:
    """Which elements are hit, from their ``energy`` over a clean one's. The subcarriers are taken one after another."""
    by_tone = np.ascontiguousarray(np.where(used, energy, 1).T, np.float32).ravel()
    hit = infer_reliability(by_tone, antennas) < 1
    within = np.pad(hit[:-2] & hit[2:], 1)  # drop the slot added at each end: a grid's elements do not leak
    return (hit & (within | (by_tone > _MIN_AT_ENDS))).reshape(energy.shape[::-1]).T & used


def _burst_means(energy: Real, hit: Mask) -> Real:
    """1, or on each run of ``hit`` elements of a subcarrier, the run's mean ``energy``."""
    starts = (np.diff(hit, axis=0, prepend=False) & hit).T
    burst = (starts.cumsum() * hit.T.ravel()).astype(int)  # 0 outside them
    means = np.bincount(burst, energy.T.ravel()) / np.maximum(np.bincount(burst), 1)
    return np.where(hit, np.maximum(means, 1)[burst].reshape(starts.shape).T, 1)
