"""Where pilots and data lie in a frame, and how far apart the pilots should be (docs/methods/stbc.md)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.coding.sequences import random_bits
from rlchest.modulation.space_time import SPACE_TIME_CODES, SpaceTimeCode

PERIODS = 64  # in a frame, each a pilot codeword and then data codewords. One more pilot closes the frame.


def widest_spacing(doppler: float, code: SpaceTimeCode) -> float:
    """The Nyquist limit in symbols: a pilot period may last ``1 / (2 doppler)`` slots (Ben Slimane's eq. 6)."""
    return 1 / (2 * doppler * code.repeats)


def best_spacing(doppler: float, code: SpaceTimeCode) -> int:
    """Ben Slimane's eq. 7 as the nearest power of two, within the Nyquist limit if that leaves room for data."""
    optimum = 2 * (1 + math.sqrt(1 + 1 / (4 * doppler)))
    exponent = min(round(math.log2(optimum)), math.floor(math.log2(widest_spacing(doppler, code))))
    return max(int(2**exponent), 2 * code.antennas)


@dataclass(frozen=True)
class Layout:
    antennas: int
    spacing: int  # the paper's F: symbols from one pilot codeword to the next, counted before the space-time code

    @property
    def code(self) -> SpaceTimeCode:
        return SPACE_TIME_CODES[self.antennas]

    @property
    def period_codewords(self) -> int:
        return self.spacing // self.antennas

    @property
    def period_slots(self) -> int:
        return self.period_codewords * self.code.slots

    @property
    def data_codewords(self) -> int:
        return PERIODS * (self.period_codewords - 1)

    @property
    def data_symbols(self) -> int:
        return self.data_codewords * self.antennas

    @property
    def slots(self) -> int:
        return PERIODS * self.period_slots + self.code.slots

    @cached_property
    def pilots(self) -> Complex:
        """(PERIODS + 1, slots, tx): the codeword of ones, with random signs so that it makes no spectral lines."""
        signs = 1 - 2.0 * random_bits("rlchest stbc pilots", PERIODS + 1)
        return (signs[:, None, None] * self.code.sign).astype(np.complex64)

    def frame(self, symbols: Complex) -> Complex:
        """Encode symbols and set them among the pilots: (frames, data_symbols) -> (frames, slots, tx)."""
        slots, tx = self.code.slots, self.antennas
        frames = np.empty((len(symbols), PERIODS * self.period_codewords + 1, slots, tx), np.complex64)
        frames[:, :: self.period_codewords] = self.pilots
        data = self._data_view(frames)
        data[:] = self.code.encode(symbols.reshape(*data.shape[:3], tx))
        return frames.reshape(len(symbols), self.slots, tx)

    def pilots_of(self, frames: Complex) -> Complex:
        """Shapes: (frames, slots, ...) -> (frames, PERIODS + 1, codeword slots, ...)."""
        return self._codewords(frames)[:, :: self.period_codewords]

    def data_of(self, frames: Complex) -> Complex:
        """Shapes: (frames, slots, ...) -> (frames, data_codewords, codeword slots, ...)."""
        data = self._data_view(self._codewords(frames))
        return data.reshape(len(frames), self.data_codewords, *data.shape[3:])

    def mean_channel(self, channel: Complex) -> Complex:
        """The mean over each data codeword: (frames, slots or 1, rx, tx) -> (frames, data_codewords, rx, tx)."""
        if channel.shape[1] == 1:
            return np.repeat(channel, self.data_codewords, axis=1)
        by_slot = np.moveaxis(self.data_of(channel), 2, 0)
        return sum(by_slot[1:], by_slot[0]) * np.float32(1 / self.code.slots)

    def middles(self, by_codeword: Complex) -> Complex:
        """The middle data codeword of each period: (frames, data_codewords, ...) -> (frames, PERIODS, ...)."""
        step = self.period_codewords - 1
        return by_codeword[:, step // 2 :: step]

    def interleave(self, by_block: Real, width: int = 1) -> Real:
        """Interleave the blocks symbol by symbol, so that each meets every fade. A symbol has ``width`` values.

        Shapes: (frames, blocks, block symbols * width) -> (frames, data_symbols * width).
        """
        frames, blocks, values = by_block.shape
        return by_block.reshape(frames, blocks, values // width, width).swapaxes(1, 2).reshape(frames, blocks * values)

    def deinterleave(self, interleaved: Real, blocks: int) -> Real:
        """The inverse of `interleave`."""
        frames = len(interleaved)
        return (
            interleaved.reshape(frames, self.data_symbols // blocks, blocks, -1)
            .swapaxes(1, 2)
            .reshape(frames, blocks, -1)
        )

    def _codewords(self, frames: Complex) -> Complex:
        return frames.reshape(len(frames), self.slots // self.code.slots, self.code.slots, *frames.shape[2:])

    def _data_view(self, codewords: Complex) -> Complex:
        return codewords[:, :-1].reshape(len(codewords), PERIODS, self.period_codewords, *codewords.shape[2:])[:, :, 1:]
