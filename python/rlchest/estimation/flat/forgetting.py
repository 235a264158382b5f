"""Learns how fast each frame's channel changes, by running several exponential forgetting rates in parallel."""

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.estimation.sufficient import lmmse_channel
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import multiply

# Statistics from d slots away have weight exp(-rate d). The error is flat near the best rate, so coarse steps do.
RATES = np.array([0, 1 / 1200, 1 / 450, 1 / 200, 1 / 100, 1 / 40])
# The log-likelihood margin by which forgetting must out-predict a static channel before it is used.
_STATIC_LOG_PRIOR = 4.0


class RateLearner:
    """Scores each of `RATES` by how well its running estimate predicted each block before seeing it."""

    def __init__(self, times: Real, ridge: Real, precision: Complex, tx: int) -> None:
        frames, rx, _ = precision.shape
        self._fixed = np.exp(-np.diff(times, prepend=times[0])[:, None] * RATES), ridge, precision
        self._gram = np.zeros((frames, len(RATES), tx, tx), complex)
        self._cross = np.zeros((frames, len(RATES), rx, tx), complex)
        self._score = np.zeros((frames, len(RATES)))

    def learn(self, frames: Index, gram: Complex, cross: Complex, rows: range) -> Index:
        """Accumulate these rows of the statistics, resetting if they start at 0. Returns each frame's best rate.

        Shapes: gram (all frames, rows, tx, tx), cross (all frames, rows, rx, tx) -> (frames,).
        """
        if rows.start == 0:
            self._gram[frames], self._cross[frames], self._score[frames] = 0, 0, _STATIC_LOG_PRIOR * (RATES == 0)
        _learn(frames, rows.start, rows.stop, gram, cross, *self._fixed, self._gram, self._cross, self._score)
        return self._score[frames].argmax(axis=1)


@kernel
def _learn(
    frames: Index,
    start: int,
    stop: int,
    gram: Complex,
    cross: Complex,
    decay: Real,
    ridge: Real,
    precision: Complex,
    past_gram: Complex,
    past_cross: Complex,
    score: Real,
) -> None:
    rx, tx = cross.shape[2:]
    factor, channel = np.empty((tx, tx), np.complex128), np.empty((rx, tx), np.complex128)
    expected, weighted = np.empty((rx, tx), np.complex128), np.empty((rx, tx), np.complex128)
    for frame in frames:
        for row in range(start, stop):
            if gram[frame, row, 0, 0] == 0:
                continue
            for rate in range(score.shape[1]):
                lmmse_channel(past_gram[frame, rate], past_cross[frame, rate], ridge[frame], factor, channel)
                multiply(channel, gram[frame, row], expected)
                multiply(precision[frame], channel, weighted)
                keep = decay[row, rate]
                for t in range(tx):
                    for r in range(rx):
                        new = cross[frame, row, r, t]
                        # ln p(y | x, H) = Re tr(H^H R^-1 (2 C - H G)) + constant
                        score[frame, rate] += (np.conj(weighted[r, t]) * (2 * new - expected[r, t])).real
                        past_cross[frame, rate, r, t] = keep * past_cross[frame, rate, r, t] + new
                    for u in range(tx):
                        past_gram[frame, rate, t, u] = keep * past_gram[frame, rate, t, u] + gram[frame, row, t, u]
