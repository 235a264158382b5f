"""The finite-alphabet simplicity (FAS) detector, for many antennas.

It relaxes the constellation to the box around it and solves least squares there, with the decoder's feedback as
a penalty. Equation numbers are those of the turbo FAS paper (docs/methods/massive.md).
"""

import math
from functools import cache

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.box import from_rows, solve_in_box, times, to_rows
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.scalar import demap, with_gram
from rlchest.modulation.constellation import Constellation

ITERATIONS = 25  # brings the solution within about 1e-3 of the exact one
_FIXED_POINT_PASSES = 3
_PRIOR_LIMIT = 30


def detect_fas(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None = None,
    *,
    moments: bool = True,
    as_in_paper: bool = False,
) -> Posterior:
    """A `Detector`. Its LLRs are truly extrinsic, which is worth about 2 dB over those ``as_in_paper``."""
    shape = (*received.shape[:2], estimate.channel.shape[2])
    matched, precision = np.empty(shape, np.complex64), np.empty(shape, np.float32)
    for n, (channel, noise) in enumerate(zip(*estimate, strict=True)):
        problem = BoxProblem(received[n], channel, noise, constellation)
        costs = None if prior is None else _level_costs(prior[n], constellation)
        statistic, variance = problem.paper_statistic(costs) if as_in_paper else problem.extrinsic_statistic(costs)
        precision[n] = 0.5 / variance.T
        matched[n] = from_rows(statistic) * precision[n]
    return with_gram(demap(matched, precision, constellation, prior), estimate, moments)


def error_variance_factor(rx: int, tx: int, levels: int) -> float:
    """Eq. 8: the solution's error variance before clipping over the noise's, for unit columns at high SNR."""
    inside = (levels - 1) / levels
    chances = [math.comb(2 * tx, k) * inside**k * (1 - inside) ** (2 * tx - k) for k in range(2 * tx + 1)]
    return max(sum(p * 2 * rx / (2 * rx - k - 1) for k, p in enumerate(chances[: 2 * rx - 1])), 1.0)


class BoxProblem:
    """One piece, whitened so that each real dimension has noise of variance 1/2.

    Both statistics are ``x`` plus roughly Gaussian error, shaped (2 tx, slots), with its variance (tx, slots).
    """

    def __init__(self, received: Complex, channel: Complex, noise: Complex, constellation: Constellation) -> None:
        whitener = np.linalg.inv(np.linalg.cholesky(noise))
        self._channel, self._received = whitener @ channel, times(whitener, to_rows(received))
        self._coupling = self._channel.conj().T @ self._channel
        self._matched = times(self._channel.conj().T, self._received)
        self._strength = np.maximum(self._coupling.diagonal().real, 1e-12).astype(np.float32)[:, None]
        self._levels = _levels(constellation)[0]
        self._row_levels = np.tile(self._levels, (channel.shape[1], 1))[..., None]
        self._no_slopes = np.zeros((len(self._matched), self._levels.shape[1] - 1, len(received)), np.float32)

    def solve(self, slopes: Real | None = None, iterations: int = ITERATIONS) -> Real:
        slopes = self._no_slopes if slopes is None else slopes
        return solve_in_box(self._coupling, self._matched, self._levels, slopes, iterations)

    def extrinsic_statistic(self, costs: Real | None) -> tuple[Real, Real]:
        """The solution plus its own residual, scaled as in approximate message passing.

        That undoes the bias of clipping, and removes the contribution of the symbol's own prior.
        """
        solution = self.solve(None if costs is None else 0.5 * _hull_slopes(costs, self._row_levels))
        residual, dimensions = self._residual(solution), len(self._received)
        free = np.minimum((solution[:, None] != self._row_levels).all(axis=1).sum(axis=0), dimensions - 2)
        scale = (dimensions / (dimensions - free)).astype(np.float32)
        statistic = solution + scale * times(self._channel.conj().T, residual) / np.repeat(self._strength, 2, axis=0)
        # With few antennas a residual can be small by chance, so it never counts as less than the noise.
        power = np.maximum((residual**2).sum(axis=0), (dimensions - free) / 2)
        return statistic, scale**2 * power / dimensions / self._strength

    def paper_statistic(self, costs: Real | None) -> tuple[Real, Real]:
        """The solution of eq. 10 itself, with the variance of eq. 8."""
        from scipy.special import log_ndtr  # slow to import, and needed nowhere else

        (rx, tx), solution = self._channel.shape, self.solve()
        if costs is not None:
            chances = np.exp(costs.min(axis=1, keepdims=True) - costs)
            below = np.cumsum(chances, axis=1)[:, :-1] / chances.sum(axis=1, keepdims=True)
            for _ in range(_FIXED_POINT_PASSES):  # the paper's norm is not squared, so the penalty scales with it
                weight = math.sqrt(math.log(tx) / rx) * np.linalg.norm(self._residual(solution), axis=0)
                solution = self.solve(weight * (2 * below - 1))
        variance = error_variance_factor(rx, tx, self._levels.shape[1]) / 2 / self._strength
        # A solution on the box stands for the whole tail beyond it. This value has that tail's likelihood ratio.
        spacing, spread = self._levels[0, 1] - self._levels[0, 0], np.repeat(variance, 2, axis=0)
        beyond = spread / spacing * (math.log(0.5) - log_ndtr(-spacing / np.sqrt(spread))) - spacing / 2
        return solution + np.sign(solution) * beyond * (abs(solution) == self._row_levels[:, -1]), variance

    def _residual(self, solution: Real) -> Real:
        return self._received - times(self._channel, solution)


@cache
def _levels(constellation: Constellation) -> tuple[Real, Mask]:
    """The values of the real and the imaginary part (2, n), and which points have each (2, n, points)."""
    parts = np.stack([constellation.points.real, constellation.points.imag]).round(6)
    distinct = [np.unique(part) for part in parts]
    levels = np.stack([np.resize(each, max(map(len, distinct))) for each in distinct])  # BPSK's Q has one level
    return levels, levels[..., None] == parts[:, None]


def _level_costs(prior: Real, constellation: Constellation) -> Real:
    """``-ln P(level)``, by max-log and up to a constant: (slots, tx * bits) -> (2 tx, levels, slots)."""
    llr = np.clip(prior.T, -_PRIOR_LIMIT, _PRIOR_LIMIT).reshape(-1, constellation.bits, len(prior))
    by_point = np.stack([-llr[:, label == 1].sum(axis=1) for label in constellation.labels])
    costs = np.array([[by_point[has].min(axis=0) for has in part] for part in _levels(constellation)[1]])
    return costs.transpose(2, 0, 1, 3).reshape(-1, costs.shape[1], len(prior))


def _hull_slopes(costs: Real, levels: Real) -> Real:
    """The slopes of the greatest convex function under the costs. With two levels it is the LLR over their gap."""

    def chord(start: int, end: int) -> Real:
        return (costs[:, end] - costs[:, start]) / np.maximum(levels[:, end] - levels[:, start], 1e-6)

    count = costs.shape[1]
    slopes = [
        np.max([np.min([chord(start, end) for end in range(i + 1, count)], axis=0) for start in range(i + 1)], axis=0)
        for i in range(count - 1)
    ]
    return np.stack(slopes, axis=1)
