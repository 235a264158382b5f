"""The OFDM links on the grid receiver: their codewords' places on the grid, and their decoder."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.grid.estimators import GridEstimator
from rlchest.grid.frame import GridFrame, Settings
from rlchest.grid.loop import Decoder, GridLoop
from rlchest.grid.symbols import CERTAIN, unverified
from rlchest.links.link import Reception
from rlchest.links.ofdm.multi_user import SingleUserFrame, with_measured_interference
from rlchest.links.ofdm.segments import Segmented
from rlchest.links.oracle import Oracle

_CODEWORDS_AT_ONCE = 128  # enough to fill the decoder's lanes in the later passes too
_EXTRINSIC_SCALE = np.float32(0.75)  # a max-log decoder overstates its LLRs


@dataclass(frozen=True)
class OfdmReceiver:
    """Takes (frames, slots, rx). LLRs by user are shaped (frames, users, the user's coded bits)."""

    settings: Settings
    estimator: GridEstimator
    code: Segmented
    blocks: int
    users: int
    ignores_others: bool  # the other users are noise, and are not decoded
    passes: int

    def runs(self, count: int) -> list[slice]:
        """A batch of ``count`` frames, in runs that stay within the cache."""
        step = -(-_CODEWORDS_AT_ONCE // (self.users * self.blocks * self.code.count))
        return [slice(first, first + step) for first in range(0, count, step)]

    def receive(self, received: Complex, oracle: Oracle | None) -> Reception:
        parts = [self.decode(received[run], oracle, run.start).reception() for run in self.runs(len(received))]
        return Reception(*map(np.concatenate, zip(*parts, strict=True)))

    def decode(self, received: Complex, oracle: Oracle | None = None, first: int = 0) -> "DecodedFrames":
        """``first`` is the first frame's number in the oracle's batch."""
        return DecodedFrames(self, self._frames(received, oracle, first))

    def detect_with_priors(self, received: Complex, prior: Real, oracle: Oracle | None) -> Real:
        """The detector's LLRs by user, once it and the estimator have learned from these in place of a decoder's."""
        extrinsic, undone = self.in_grid_order(prior), np.zeros(len(received), bool)
        frames = self._frames(received, oracle, 0)
        return self.by_user(self.loop(frames, lambda _, some: (extrinsic[some], undone[some]), 2).llr)

    def loop(self, frames: list[GridFrame], decoder: Decoder, passes: int) -> GridLoop:
        estimator = self.estimator
        if estimator.update and self.users > 1 and not (self.ignores_others or estimator.start):
            estimator = GridEstimator(partial(with_measured_interference, estimator.update))
        return GridLoop(frames, estimator, decoder, passes)

    def by_user(self, llr: Real) -> Real:
        width = self.settings.grid.streams // self.users * self.settings.constellation.bits
        return llr.reshape(len(llr), -1, self.users, width).swapaxes(1, 2).reshape(len(llr), self.users, -1)

    def in_grid_order(self, llr: Real) -> Real:
        width = self.settings.grid.streams // self.users * self.settings.constellation.bits
        return llr.reshape(len(llr), self.users, -1, width).swapaxes(1, 2).reshape(len(llr), -1)

    def _frames(self, received: Complex, oracle: Oracle | None, first: int) -> list[GridFrame]:
        settings = replace(self.settings, noise_var=oracle.noise_var) if oracle else self.settings
        kind = SingleUserFrame if self.ignores_others else GridFrame
        frames = [kind(settings, slots.reshape(*settings.grid.data.shape, -1)) for slots in received]
        if oracle:
            for n, frame in enumerate(frames):
                oracle.start(frame, first + n)
        return frames


class DecodedFrames:
    """Runs the loop, with every user's codewords in its decoder. A frame is done once the user's own have passed."""

    def __init__(self, receiver: OfdmReceiver, frames: list[GridFrame]) -> None:
        self._receiver, self._code, self._own = receiver, receiver.code.word, receiver.blocks * receiver.code.count
        codewords = (len(frames), receiver.users * self._own)
        self._bits, self._passed = np.zeros((*codewords, self._code.message_bits), np.uint8), np.zeros(codewords, bool)
        self._llr, self._extrinsic = np.zeros((2, *codewords, self._code.coded_bits), np.float32)
        self._wanted = np.arange(codewords[1]) < (self._own if receiver.ignores_others else codewords[1])
        self._loop = receiver.loop(frames, self._decode, receiver.passes)

    @property
    def llr(self) -> Real:
        """The LLRs with which the user's codewords were last decoded: (frames, blocks, coded bits)."""
        return self._by_block(self._llr)

    def equalised(self) -> list[Complex]:
        """Each frame's symbols of the user, in the order sent."""
        return [frame.equalised()[:, : self._own_layers].ravel() for frame in self._loop.final_frames()]

    def reception(self) -> Reception:
        frames = self._loop.final_frames()
        return Reception(
            self._by_block(self._bits),
            self._by_block(self._passed).all(axis=2),
            self._by_slot([frame.snapshot() for frame in frames]),
            self._by_slot(self._loop.first_estimates),
            np.array([frame.used for frame in frames]),
            np.array([frame.snr_db(self._own_layers) for frame in frames]),
        )

    @property
    def _own_layers(self) -> int:
        return self._receiver.settings.grid.streams // self._receiver.users

    def _decode(self, llr: Real, frames: Index) -> tuple[Real, Mask]:
        due = np.zeros_like(self._passed)
        due[frames] = self._wanted & ~self._passed[frames]
        self._llr[due] = tried = self._receiver.by_user(llr).reshape(len(frames), *self._llr.shape[1:])[due[frames]]
        self._bits[due], self._passed[due], extrinsic = self._code.decode(tried, soft=True)
        assert extrinsic is not None
        self._extrinsic[due], verified = unverified(_EXTRINSIC_SCALE * extrinsic), due & self._passed
        self._extrinsic[verified] = self._code.encode(self._bits[verified]) * (2 * CERTAIN) - CERTAIN
        return self._receiver.in_grid_order(self._extrinsic[frames]), self._passed[frames, : self._own].all(axis=1)

    def _by_block(self, codewords: Any) -> Any:
        return codewords[:, : self._own].reshape(len(codewords), self._receiver.blocks, -1)

    def _by_slot(self, snapshots: list[Any]) -> Complex:
        channel = np.stack([snapshot(self._own_layers) for snapshot in snapshots])
        return channel.reshape(len(channel), -1, *channel.shape[3:])
