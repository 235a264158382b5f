"""Finds the slots of space-time frames that pulses have hit. Every estimator then gets the same reliabilities."""

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.combiner import combine_codewords
from rlchest.detection.scalar import demap
from rlchest.estimation.envelope import background, may_hold_pulses, squared_powers
from rlchest.estimation.reliability import MIN_RESIDUAL, clean_level, infer_reliability
from rlchest.links.stbc.layout import Layout
from rlchest.links.stbc.tracker import Tracker
from rlchest.modulation.constellation import Constellation

# Pairs of (background width in cells, factor on the threshold), and the threshold in median changes of log power.
_PEAKS, _MEDIAN_CHANGES = ((11, 1), (33, 8)), 6.0
_ROUNDS = 3  # a strong pulse on a pilot spoils the first estimate, which hides the weak ones


def suspect_frames(received: Complex) -> Mask:
    """`may_hold_pulses`, excluding the frames whose power only rises and falls slowly, as with fading."""
    suspect = may_hold_pulses(received)
    for frame in np.flatnonzero(suspect):
        pairs = squared_powers(received[frame])
        changes = np.sort(abs(np.log(pairs[2:] / pairs[:-2])))
        ratio = max(np.exp(_MEDIAN_CHANGES * changes[len(changes) // 2]), 2.0)
        least = 0.25 * np.sort(pairs)[len(pairs) // 2]  # a small rise between two fades is no pulse
        levels = (times * np.maximum(background(pairs, width), least) for width, times in _PEAKS)
        suspect[frame] = any((pairs > ratio * level).any() for level in levels)
    return suspect


def slot_reliability(layout: Layout, constellation: Constellation, received: Complex, erased: Mask) -> Real:
    """From the residuals of the pilots' Wiener estimate. Shapes: (frames, slots, rx) -> (frames, slots)."""
    reliability, frames = (~erased).astype(np.float32), np.arange(len(received))
    for _ in range(_ROUNDS):
        tracker = Tracker(layout, received[frames], reliability[frames] < 1)
        symbols = demap(*combine_codewords(*tracker.by_wiener(), layout.code), constellation, None).mean
        energy, excess, signal = tracker.unexplained(received[frames], symbols)
        rows = zip(energy * ~erased[frames], excess, MIN_RESIDUAL * signal, strict=True)
        found = np.array([_of_frame(*row, received.shape[2]) for row in rows]) * ~erased[frames]
        changed = ((found < 1) != (reliability[frames] < 1)).any(axis=1)
        reliability[frames] = found
        if not len(frames := frames[changed]):
            break
    return reliability


def _of_frame(energy: Real, excess: Real, least: float, antennas: int) -> Real:
    level = np.float32(max(clean_level(energy), least))
    reliability = infer_reliability(energy / level, antennas)
    # A dense constellation has a point near any sample, so the excess power may show a pulse better than the residual.
    runs = np.cumsum(np.diff(reliability, prepend=-1) != 0) - 1
    added = (np.bincount(runs, excess) / np.bincount(runs))[runs] / level
    return np.where(reliability < 1, np.minimum(reliability, 1 / np.maximum(added, 1)), 1)
