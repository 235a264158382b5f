"""Excises pulses from OFDM symbols in the time domain, where they cover only a small part of each symbol.

The residual ``y - H E[x]`` goes through an inverse FFT, each sample is weighted by its reliability, and the result is
added to ``H E[x]`` again. A sample that is hit is thus replaced by what the decoder expects. The remaining error is
that of the other subcarriers' symbols, and falls as they are decoded. Samples that were blanked are filled alike.
"""

from functools import reduce

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.estimation.reliability import infer_reliability
from rlchest.runtime import fft

MIN_SUBCARRIERS = 32  # fewer do not resolve a pulse
_WINDOW, _SHORT_WINDOW = 9, 5  # samples over which a power is measured, and a pulse's own
_BLANKED = 0.12  # of the usual power: what is left in a gap, mostly by leakage from its sides
_GAP_EVIDENCE = 9.0  # the log-likelihood ratio, over a window, that detects a gap
_MIN_KEPT = 0.2  # share of a symbol's samples; if less would remain, the symbol is left unchanged


def excised(heard: Complex, expected: Complex, variance: Real, used: Mask) -> Complex:
    """``heard`` without its pulses. ``variance`` is that of ``heard - expected`` on each element where there is none.

    Shapes: (antennas, symbols, subcarriers) twice, and (symbols, subcarriers) twice.
    """
    residual, samples = (fft.ifft(each * used, norm="ortho") for each in (heard - expected, heard))
    power, level = (np.mean(each.real**2 + each.imag**2, axis=0) for each in (residual, samples))
    # Noise that is high throughout a symbol is no pulse: weighting its peaks down would only confirm the decoder.
    floor = 1.3 * np.quantile(_smoothed(power, _WINDOW), 0.25, axis=1, keepdims=True)
    usual = np.maximum(np.mean(variance * used, axis=1, keepdims=True), floor) + 1e-20
    energy = (power / usual).astype(np.float32)
    hit = infer_reliability(energy.ravel(), len(heard)).reshape(energy.shape) < 1
    weight = 1 / np.where(hit, np.maximum(_smoothed(energy, _SHORT_WINDOW), 1), 1)

    in_gap = _BLANKED * np.mean(abs(expected) ** 2 * used + variance * used, axis=(0, 2))[:, None] + 1e-20
    evidence = len(heard) * (energy - level / in_gap + np.log(usual / in_gap))
    gap = (_WINDOW * _smoothed(evidence, _WINDOW) > _GAP_EVIDENCE) & (_smoothed(level, _WINDOW) < 1.5 * in_gap)
    near_gap = _smoothed(gap.astype(np.float32), _WINDOW + 2) > 0
    weight[near_gap & (_smoothed(evidence, 3) > 0) & (_smoothed(level, 3) < 3 * in_gap)] = 0

    kept = weight.mean(axis=1, keepdims=True)
    removed = np.where(kept > _MIN_KEPT, 1 - weight / np.maximum(kept, _MIN_KEPT), np.float32(0))
    return heard - fft.fft(residual * removed, norm="ortho") * used


def _smoothed(samples: Real, width: int) -> Real:
    """The mean over an odd ``width``. A symbol's samples are periodic."""
    wrapped = np.hstack([samples[:, -(width // 2) :], samples, samples[:, : width // 2]])
    return reduce(np.add, (wrapped[:, n : n + samples.shape[1]] for n in range(width))) / np.float32(width)
