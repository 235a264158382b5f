"""The rate-1/2 recursive systematic (13,15) code, in short terminated codewords."""

from functools import cached_property
from typing import Any

import numpy as np

from rlchest.arrays import Bits, Index, Real
from rlchest.coding.code import Decoded
from rlchest.coding.crc import CRC_BITS, append_crc, crc_passes
from rlchest.coding.lanes import SLICE_BITS, from_lanes, from_slices, to_lanes, to_slices
from rlchest.coding.sequences import permutation
from rlchest.coding.trellis import bcjr, encode_parity, trellis
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel
from rlchest.runtime.simd import register_lanes, zeroed

_LONGEST_CODEWORD = 256  # coded bits


class ConvolutionalCode:
    """A `Code` of ``coded_bits`` bits: one CRC over equal codewords, which fill the decoder's lanes.

    Leftover positions repeat the codewords' first bits, and a fixed interleaver spreads all bits over the block.
    """

    def __init__(self, coded_bits: int) -> None:
        self._trellis = trellis(0o13, 0o15)
        codewords = -(-coded_bits // _LONGEST_CODEWORD)
        steps = coded_bits // (2 * codewords)
        self._shape, self._length = (codewords, 2, steps), steps - self._trellis.memory
        self.message_bits, self.coded_bits = codewords * self._length - CRC_BITS, coded_bits
        if self.message_bits < 1:
            raise InputError(f"a block of {coded_bits} coded bits has no room after its CRC and tail; make it longer")
        self._size = 2 * codewords * steps

    @cached_property
    def _shuffle(self) -> Index:
        """The bit interleaver. It is built on first use, since it is long and every loaded link constructs its code."""
        return permutation("rlchest bits", self.coded_bits)

    @cached_property
    def _sent(self) -> Index:
        return self._shuffle % self._size

    @cached_property
    def _unshuffle(self) -> Index:
        return np.argsort(self._shuffle)

    def encode(self, messages: Bits) -> Bits:
        codewords = append_crc(messages).reshape(-1, self._length)
        streams = np.empty((len(codewords), 2 * self._shape[2]), np.uint8)
        _encode(self._trellis.taps, codewords, streams)
        return streams.reshape(-1, self._size).take(self._sent, axis=1)

    def decode(self, llr: Real, *, soft: bool = False) -> Decoded:
        ordered = np.asarray(llr, np.float32).take(self._unshuffle, axis=1)
        channel = ordered[:, : self._size].copy()
        channel[:, : self.coded_bits - self._size] += ordered[:, self._size :]
        gained = _decode(self._trellis.orders, self._trellis.states, channel.reshape(-1, 2 * self._shape[2]))
        gained = gained.reshape(channel.shape)
        systematic = (channel + gained).reshape(-1, *self._shape)[:, :, 0, : self._length]
        bits = (systematic > 0).astype(np.uint8).reshape(len(llr), self.message_bits + CRC_BITS)
        return Decoded(bits[:, :-CRC_BITS], crc_passes(bits), gained.take(self._sent, axis=1) if soft else None)


@kernel
def _encode(taps: Index, codewords: Bits, streams: Bits) -> None:
    """Each row of ``streams`` gets the systematic bits and their tail, and then the parity bits."""
    words, steps = np.empty(streams.shape[1], np.uint16), streams.shape[1] // 2
    for first in range(0, len(codewords), SLICE_BITS):
        to_slices(codewords, first, words)
        encode_parity(taps, words[:steps], words[steps:], codewords.shape[1])
        from_slices(words, first, streams)


@kernel
def _decode(orders: Any, states: int, llr: Real) -> Real:
    """The extrinsic LLRs of (codewords, systematic then parity LLRs)."""
    steps, rows, lanes = llr.shape[1] // 2, np.arange(llr.shape[1]), register_lanes()
    channel, gained = zeroed((2 * steps, lanes), np.int16), zeroed((2 * steps, lanes), np.int16)
    alphas, extrinsic = zeroed((steps, states, lanes), np.int16), np.empty(llr.shape, np.float32)
    for first in range(0, len(llr), lanes):
        channel.fill(0)
        scales = to_lanes(llr[first : first + lanes], rows, channel)
        bcjr(orders, channel[:steps], channel[steps:], alphas, gained[:steps], gained[steps:])
        from_lanes(gained, rows, extrinsic[first : first + lanes])
        for codeword, scale in enumerate(scales):
            for n in rows:
                extrinsic[first + codeword, n] /= scale
    return extrinsic
