"""What a multi-user link adds to the grid receiver. Layer 0 is the user's; the others often stay undecoded."""

from functools import partial

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.posterior import Estimate
from rlchest.grid.estimators.select import by_paper_score, greedily, with_virtual_pilots
from rlchest.grid.estimators.table import GRID_ESTIMATORS, GridEstimator
from rlchest.grid.fit.lmmse import ChannelEstimate, fit, observe, residual_power, symbol_noise
from rlchest.grid.frame import GridFrame, Rule
from rlchest.grid.layout import Grid

_MIN_SCALE = 0.05
_SELECTORS = {"em-select": greedily, "em-select-paper": by_paper_score}
ESTIMATORS = (*GRID_ESTIMATORS, "em-select-paper", "em-single")


class SingleUserFrame(GridFrame):
    """Its detector takes the other layers as white noise."""

    def data_elements(self, noise: Real | None = None) -> tuple[Complex, Estimate]:
        received, (channel, with_error) = super().data_elements(noise)
        others = np.mean(abs(channel[..., 1:]) ** 2) * (self.grid.streams - 1)
        return received, Estimate(channel * (np.arange(self.grid.streams) == 0), with_error + others)


def single_user_em(frame: GridFrame) -> None:
    """``em-single``, Park et al.'s baseline: the other layers are noise, with the power of layer 0's residual.

    Their channels come back as 0, with that power as their error.
    """
    grid, layers = frame.grid, frame.grid.streams
    own = ChannelEstimate(frame.estimate.channel[:, :1], frame.estimate.error[:1])
    noise = _on_elements(grid, np.maximum(_residual_by_block(frame, own.channel, frame.received[:0]), 1))
    mean, variance = frame.symbols.extrinsic
    weight = frame.trust.in_reach / (frame.noise + grid.data * (noise - 1 + symbol_noise(own, variance[:1])[0]))
    symbols = mean * ((np.arange(layers) == 0)[:, None, None] | ~grid.data)
    channel, error = fit(grid, frame.prior, observe(frame.received, symbols, weight))
    channel[:, 1:], error[1:] = 0, (noise - 1) / (layers - 1)
    frame.adopt(ChannelEstimate(channel, error))
    frame.used = 1.0


def with_measured_interference(update: Rule, frame: GridFrame) -> None:
    """After ``update``, scale the others' channels in each block towards the measured residual power.

    The estimate and the measurement are weighted by their inverse variances, so a decoded layer is unchanged.
    """
    grid, before, (mean, variance) = frame.grid, frame.estimate, frame.symbols.extrinsic
    if variance[0].max() < 1e-6:  # the user's own codewords have passed
        return update(frame)
    measured = _residual_by_block(frame, before.channel, mean[1:])
    update(frame)

    planes = symbol_noise(frame.estimate, variance), variance * frame.estimate.error, before.error * (1 - variance)
    power, uncertain, cancelled = _block_means(frame, np.stack(planes))
    power, uncertain = power[1:], uncertain[1:]
    expected = 1 + power.sum(axis=0) + cancelled.sum(axis=0)
    power_variance = np.sum(uncertain * (2 * power - uncertain), axis=0)  # of |h|^2, given its estimate
    elements = grid.data.mean() * np.prod(grid.precoding_block)
    change = (measured - expected) * power_variance / (power_variance + expected**2 / elements)
    by_block = np.ones((grid.streams, *change.shape), np.float32)
    by_block[1:] = np.maximum(1 + change / np.maximum(power.sum(axis=0), 1e-9), _MIN_SCALE)
    scale, root = (_on_elements(grid, each) for each in (by_block, np.sqrt(by_block)))
    same = frame.left_out is frame.estimate
    frame.estimate = ChannelEstimate(frame.estimate.channel * root, frame.estimate.error * scale)
    frame.left_out = (
        frame.estimate if same else ChannelEstimate(frame.left_out.channel * root, frame.left_out.error * scale)
    )


def _residual_by_block(frame: GridFrame, channel: Complex, others: Complex) -> Real:
    """The mean residual power on each block's data, after cancelling the user's and the ``others``' symbols.

    The user's symbols are posterior means. Interference from outside the link is subtracted.
    """
    mean, variance = frame.symbols.posterior
    symbols = np.concatenate([mean[:1], others])
    left = residual_power(frame.received, channel, symbols)
    left += symbol_noise(ChannelEstimate(channel[:, :1], np.zeros_like(variance[:1])), variance[:1])[0]
    return _block_means(frame, left - np.where(frame.valid, frame.noise - 1, 0))


def _block_means(frame: GridFrame, planes: Real) -> Real:
    """The mean over each precoding block's data, in which hit elements count little."""
    weight, (symbols, subcarriers) = frame.grid.data / frame.noise**2, frame.grid.precoding_block

    def sums(values: Real) -> Real:
        by_tone = np.ones(symbols, np.float32) @ values.reshape(*values.shape[:-2], -1, symbols, values.shape[-1])
        return by_tone.reshape(*by_tone.shape[:-1], -1, subcarriers) @ np.ones(subcarriers, np.float32)

    return sums(planes * weight) / (sums(weight) + np.float32(1e-20))


def _on_elements(grid: Grid, by_block: Real) -> Real:
    return by_block.repeat(grid.precoding_block[1], axis=-1).repeat(grid.precoding_block[0], axis=-2)


def named_estimator(name: str, virtual_pilots: int) -> GridEstimator:
    """An oracle has no rule of its own: `Oracle.start` gives it the truth."""
    if name in _SELECTORS:
        return GridEstimator(partial(with_virtual_pilots, select=_SELECTORS[name], count=virtual_pilots))
    return GridEstimator(single_user_em) if name == "em-single" else GRID_ESTIMATORS.get(name, GridEstimator())
