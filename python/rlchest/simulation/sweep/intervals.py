"""95% confidence intervals. The frame is the sample, because a frame's blocks share a channel and fail together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv, stdtrit

from rlchest.arrays import Real

Interval = tuple[float, float]
_TAIL = 0.025
_RESAMPLES = 1000


def share_interval(shares: Real) -> Interval:
    """For the mean of values from 0 to 1, one a frame.

    Each limit is a quantile of a beta distribution with the sample mean's mean and variance, after adding one frame as
    extreme as any seen. Where frames fail whole or not at all, that is the Clopper-Pearson interval.
    """
    best, worst = (shares.min(), shares.max()) if np.ptp(shares) else (0, 1)
    return _beta_limit(np.append(shares, best), _TAIL), _beta_limit(np.append(shares, worst), 1 - _TAIL)


def _beta_limit(shares: Real, quantile: float) -> float:
    mean, variance = shares.mean(), shares.var() / len(shares)
    if not variance:
        return float(mean)
    trials = mean * (1 - mean) / variance
    return float(betaincinv(mean * trials, (1 - mean) * trials, quantile))


def ratio_interval(top: Real, bottom: Real) -> Interval | None:
    """For ``sum(top) / sum(bottom)``, by the delta method on its logarithm. One frame gives none."""
    if len(top) < 2:
        return None
    if not top.any():
        return 0.0, 0.0
    standard_error = np.std(top / top.mean() - bottom / bottom.mean(), ddof=1) / math.sqrt(len(top))
    ratio, factor = top.sum() / bottom.sum(), math.exp(stdtrit(len(top) - 1, 1 - _TAIL) * standard_error)
    return float(ratio / factor), float(ratio * factor)


def crossing(snr_db: Sequence[float], rates: Real, target: float) -> Real:
    """Where each curve last falls through ``target``, on straight lines in log rate; NaN if it does not.

    Shapes: rising snr_db (points,), positive rates (curves, points) -> (curves,).
    """
    if len(snr_db) < 2:
        return np.full(len(rates), np.nan)
    snr, above, curves = np.asarray(snr_db), np.log(rates / target), np.arange(len(rates))
    falls = (above[:, :-1] >= 0) & (above[:, 1:] <= 0) & (above[:, :-1] > above[:, 1:])
    left = falls.shape[1] - 1 - np.argmax(falls[:, ::-1], axis=1)
    before, after = above[curves, left], above[curves, left + 1]
    part = np.divide(before, before - after, out=np.full(len(rates), np.nan), where=falls.any(axis=1))
    return snr[left] + part * (snr[left + 1] - snr[left])


def resampled_crossings(snr_db: Sequence[float], errors: Sequence[Real], per_frame: int, target: float) -> Real:
    """The SNR at ``target``, and after it the same for each bootstrap resample of the frames.

    ``errors`` holds each SNR's count by frame, out of ``per_frame``. A frame has the same weights at every SNR and
    in every call, so the difference of two calls is a paired resample. A point with no error counts half of one.
    """
    wrong, sent = np.zeros((2, 1 + _RESAMPLES, len(errors)))
    frames, step = max(map(len, errors)), 1024  # so many at a time, to bound the memory
    for start in range(0, frames, step):
        weights = np.random.default_rng(start).poisson(size=(min(step, frames - start), 1 + _RESAMPLES)).astype(float)
        weights[:, 0] = 1
        for point, counts in enumerate(errors):
            some = counts[start : start + step]
            wrong[:, point] += some @ weights[: len(some)]
            sent[:, point] += per_frame * weights[: len(some)].sum(axis=0)
    return crossing(snr_db, np.maximum(wrong, 0.5) / np.maximum(sent, 0.5), target)


def percentile_interval(resamples: Real) -> Interval | None:
    """Resamples without a value count against both limits, so too many of them leave no interval."""
    rank = int(_TAIL * len(resamples)) - np.count_nonzero(np.isnan(resamples))
    if rank < 0:
        return None
    ordered = np.sort(resamples[~np.isnan(resamples)])
    return float(ordered[rank]), float(ordered[-1 - rank])
