"""The state shared by every flat-channel estimator: each block's statistics, and the estimate that they give."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.detection.posterior import Estimate
from rlchest.estimation.flat.forgetting import RATES, RateLearner
from rlchest.estimation.sufficient import SufficientStatistics, lmmse_channel, noise_to_channel
from rlchest.estimation.whitening import shrink_covariance
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import copy_loaded, invert, trace


class ChannelMemory:
    """The statistics of a batch of frames. Row 0 is the known symbols', and row ``b + 1`` is block ``b``'s.

    ``times`` gives the middle of each row in slots. With ``tracking`` a row's weight decays with its distance from
    the block being estimated, at a rate learned for each frame.
    """

    def __init__(
        self, known: SufficientStatistics, times: Real, *, least_squares: bool = False, tracking: bool = True
    ) -> None:
        frames, _, tx = known.cross.shape
        self.rows = SufficientStatistics(
            *(np.zeros((frames, len(times), *part.shape[1:]), part.dtype) for part in known)
        )
        for part, value in zip(self.rows, known, strict=True):
            part[:, 0] = value
        ridge, precision = noise_to_channel(known)
        self.ridge: Real = 0 * ridge if least_squares else ridge
        self._time_weights = np.exp(-RATES[:, None, None] * abs(times[:, None] - times))
        self._choice = np.zeros(frames, np.int64)
        self._learner = RateLearner(times, self.ridge, precision, tx) if tracking and len(times) > 2 else None

    def record(self, frames: Index, blocks: Index, statistics: SufficientStatistics) -> None:
        """Replace these blocks' statistics."""
        for part, value in zip(self.rows, statistics, strict=True):
            part[frames, blocks + 1] = value

    def learn_rate(self, frames: Index, blocks: range) -> None:
        """Update the rate of forgetting with these blocks, which follow those last given or start at 0."""
        if self._learner:
            rows = range(blocks.start and blocks.start + 1, blocks.stop + 1)
            self._choice[frames] = self._learner.learn(frames, self.rows.gram, self.rows.cross, rows)

    def estimate(self, frames: Index, blocks: Index) -> Estimate:
        """The channel at each of these blocks, from all that is recorded on either side of it."""
        return Estimate(*self._solve(frames, blocks)[:2])

    def information(self, frames: Index, blocks: Index) -> Complex:
        """``G + ridge I`` behind `estimate`. Its inverse, times the noise, is the estimate's error covariance."""
        return self._solve(frames, blocks)[2]

    def _solve(self, frames: Index, blocks: Index) -> tuple[Complex, Complex, Complex]:
        return _solve(
            np.ascontiguousarray(frames), blocks + 1, self.rows[:4], self._time_weights, self._choice, self.ridge
        )


@kernel
def _numbers(matrices: Complex) -> Real:
    """A view of each matrix as one row of real numbers, over which loops vectorise."""
    return matrices.reshape((*matrices.shape[:-2], -1)).view(np.float64)


@leaf
def _weighted_sum(parts: Real, weights: Real, total: Real) -> None:
    """``total = sum(weights * parts)`` over the first axis."""
    for n in range(len(total)):
        total[n] = 0
    for row, weight in enumerate(weights):
        for n in range(len(total)):
            total[n] += weight * parts[row, n]


@kernel
def _solve(
    frames: Index, targets: Index, rows: Any, time_weights: Real, choice: Index, ridge: Real
) -> tuple[Complex, Complex, Complex]:
    gram, cross, residual, degrees_of_freedom = rows
    count, (rx, tx) = len(frames), cross.shape[2:]
    channel, noise = np.empty((count, rx, tx), np.complex128), np.empty((count, rx, rx), np.complex128)
    information, weights = np.empty((count, tx, tx), np.complex128), np.empty(gram.shape[1])
    factor, error_covariance = np.empty((tx, tx), np.complex128), np.empty((tx, tx), np.complex128)
    grams, crosses, residuals = _numbers(gram), _numbers(cross), _numbers(residual)
    gram_sums, cross_sums, residual_sums = _numbers(information), _numbers(channel), _numbers(noise)
    for n in range(count):
        frame, near = frames[n], time_weights[choice[frames[n]], targets[n]]
        # The nearest row has weight 1, however far it is, so that the ridge never swamps old pilots.
        filled, nearest, total_degrees = 0, 1e-300, 0.0
        for row in range(len(near)):
            if gram[frame, row, 0, 0] != 0:
                filled, nearest = row + 1, max(nearest, near[row])
                total_degrees += degrees_of_freedom[frame, row]
        for row in range(filled):
            weights[row] = near[row] / nearest
        _weighted_sum(grams[frame], weights[:filled], gram_sums[n])
        _weighted_sum(crosses[frame], weights[:filled], cross_sums[n])
        copy_loaded(information[n], ridge[frame], information[n])
        lmmse_channel(information[n], channel[n], 0.0, factor, channel[n])

        # To the detector, the estimation error is more noise: it scales the covariance by 1 + tr(G^-1).
        invert(information[n], 0.0, factor, error_covariance)
        for row in range(filled):
            weights[row] = 1 + trace(error_covariance)
        _weighted_sum(residuals[frame], weights[:filled], residual_sums[n])
        shrink_covariance(noise[n], total_degrees)
    return channel, noise, information
