"""The flat receiver's loop around an estimator of the user's own (docs/reference/own-estimator.md)."""

import dataclasses
import math

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.detection.posterior import Estimate
from rlchest.estimation.own import Observation, OwnEstimator, own_estimate
from rlchest.links.flat.config import ReceiverConfig
from rlchest.links.flat.receiver import FINEST_STEP, FrameLoop
from rlchest.links.link import Reception


def receive_with(estimator: OwnEstimator, config: ReceiverConfig, received: Complex) -> Reception:
    """Receive (frames, slots, rx), a frame at a time."""
    config = dataclasses.replace(config, estimator="rl")  # any data-aided one, so that verified blocks are recorded
    receptions = [_OwnLoop(estimator, config, frame).run() for frame in received]
    return Reception.joined(receptions)


class _OwnLoop(FrameLoop):
    """One frame, shaped (slots, rx). The channel is the estimator's; ``memory`` only measures the noise.

    It does so on the known symbols and the verified blocks. In failed blocks an early estimate's error would look like
    coloured noise, which slows an iterative estimator down.
    """

    def __init__(self, estimator: OwnEstimator, config: ReceiverConfig, received: Complex) -> None:
        super().__init__(config, received[None])
        self._own, self._calls = estimator, 0
        slots, (known_slots, tx) = len(received), self._known.shape[1:]
        self._is_data = np.arange(slots) >= known_slots
        self._present = np.ones(slots, bool) if self._erased_slots is None else ~self._erased_slots[0]  # and not hit
        if self._known_reliability is not None:
            self._present[:known_slots] = self._known_reliability[0] == 1
        self._symbols, self._variance = np.zeros((slots, tx), np.complex64), np.zeros((slots, tx), np.float32)
        self._symbols[:known_slots] = self._known[0]
        self._variance[known_slots:] = np.mean(abs(config.constellation.points) ** 2)
        channel = self._measure_noise()
        self._channel = np.broadcast_to(channel.astype(np.complex64), (slots, 1, *channel.shape))
        self._error: Real = np.zeros(1, np.float32)

    def run(self) -> Reception:
        config = self.config
        self._call_estimator()
        self._round(~self.crc_ok, with_prior=False)
        for _ in range(config.revisits):
            if not self._changed:  # the same estimate would give the same bits
                break
            self._round(~self.crc_ok, with_prior=False)
        unsettled = ~self.crc_ok
        for _ in range(config.passes - 1):
            before = self.bits.copy()
            self._round(unsettled, with_prior=True)
            unsettled &= ~self.crc_ok & (self.bits != before).any(axis=2)
        channel = self._by_block(self._channel).mean(axis=1, dtype=complex)[None, :, 0]
        return self.reception()._replace(channel=channel.astype(np.complex64))

    def _round(self, chosen: Mask, with_prior: bool) -> None:
        """Detect and decode these blocks, and show the estimator their symbols."""
        if not chosen.any():
            return
        for request in self._requests(chosen, with_prior):
            if self._calls == 1:
                self._first_estimate(request.frames, request.blocks)
            self._decode(*request[:4])
        verified = chosen & self.crc_ok & self.config.reconstruct
        symbols, variance = self._by_block(self._symbols), self._by_block(self._variance)
        if verified.any():
            symbols[verified[0]], variance[verified[0]] = self._reconstructed(self.bits[verified]), 0
        for request in self._requests(chosen & ~verified, with_prior=self.config.passes > 1):
            posterior, shape = self._stages.posterior(request), (-1, *symbols.shape[1:])
            symbols[request.blocks] = posterior.mean.reshape(shape)
            variance[request.blocks] = posterior.variance.reshape(shape)
            self._note_reliability(request.frames, request.blocks, posterior.reliability)
        self.memory.learn_rate(np.arange(1), range(self.config.blocks))
        self._call_estimator()
        if self._changed:  # an estimator that ignores the data keeps the pilots' noise estimate, as ``lmmse`` does
            self.selected[:] = 1
            self._measure_noise()

    def _note_reliability(self, frames: Index, blocks: Index, reliability: Real | None) -> None:
        super()._note_reliability(frames, blocks, reliability)
        self._by_block(self._present)[blocks] = reliability is None or reliability.reshape(len(blocks), -1) == 1

    def _call_estimator(self) -> None:
        present = self._present[:, None, None]
        observation = Observation(
            received=self._received[0, :, None].copy(),
            pilots=self._symbols[:, None] * (present & ~self._is_data[:, None, None]),
            data=(self._is_data & self._present)[:, None],
            symbols=self._symbols[:, None] * present,
            variance=self._variance[:, None] * present,
            channel=self._channel.copy(),
            noise_var=float(np.einsum("brr->br", self._noise).real.mean()),
            passes=self._calls,
        )
        channel, error = own_estimate(self._own, observation)
        self._changed = not (np.array_equal(channel, self._channel) and (error == self._error).all())
        self._channel, self._error, self._calls = channel, error, self._calls + 1

    def _measure_noise(self) -> Complex:
        """Set each block's noise covariance, without and with the error of the LMMSE channel, which is returned."""
        blocks = np.arange(self.config.blocks)
        channel, noise = self.memory.estimate(0 * blocks, blocks)
        # With every pilot erased there is no noise estimate and no information, and any finite value serves.
        self._noise_with_error = np.where(np.isfinite(noise), noise, np.eye(noise.shape[1]))
        information = np.linalg.eigvalsh(self.memory.information(0 * blocks, blocks))
        error = np.sum(1 / np.maximum(information, 1e-30), axis=1)
        self._noise = self._noise_with_error / (1 + error[:, None, None])
        return channel[0]

    def _by_block(self, by_slot: Complex) -> Complex:
        """A view of the data slots: (slots, ...) -> (blocks, block_slots, ...)."""
        return by_slot[self._known.shape[1] :].reshape(*self._data.shape[1:3], *by_slot.shape[1:])

    def _estimate(self, frames: Index, blocks: Index) -> Estimate:
        """A channel that changes within a block is detected with its mean over every `FINEST_STEP` slots."""
        channel = self._by_block(self._channel)[blocks]
        _, slots, _, rx, tx = channel.shape
        step = slots if (channel == channel[:, :1]).all() else math.gcd(slots, FINEST_STEP)
        noise = np.repeat((self._noise if self._error.any() else self._noise_with_error)[blocks], slots // step, axis=0)
        error = self._by_block(self._error)[blocks].reshape(-1, step, rx, tx).mean(axis=1).sum(axis=2)
        return Estimate(
            channel.reshape(-1, step, rx, tx).mean(axis=1, dtype=complex), noise + error[..., None] * np.eye(rx)
        )
