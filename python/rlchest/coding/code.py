"""What a receiver needs of a channel code, and the two that do no decoding of their own."""

from typing import NamedTuple, Protocol

import numpy as np

from rlchest.arrays import Bits, Mask, Real
from rlchest.coding.crc import CRC_BITS, append_crc, crc_passes
from rlchest.coding.sequences import permutation
from rlchest.errors import InputError


class Decoded(NamedTuple):
    bits: Bits  # (codewords, message_bits), right or not
    crc_ok: Mask  # (codewords,)
    extrinsic: Real | None  # (codewords, coded_bits): what the code adds to each bit's LLR, if asked for


class Code(Protocol):
    """All of a block's coding: CRC, channel code, rate matching and bit interleaving."""

    message_bits: int
    coded_bits: int

    def encode(self, messages: Bits) -> Bits:
        """Shapes: (codewords, message_bits) -> (codewords, coded_bits)."""

    def decode(self, llr: Real, *, soft: bool = False) -> Decoded:
        """Decode (codewords, coded_bits) LLRs, positive for 1. No codeword's result depends on another's."""


class Uncoded:
    """A `Code` that corrects nothing. Its bits are interleaved like the other codes', over all of the block's slots."""

    def __init__(self, coded_bits: int) -> None:
        if coded_bits <= CRC_BITS:
            raise InputError(f"a block of {coded_bits} bits has no room beside its CRC; make the block longer")
        self.message_bits, self.coded_bits = coded_bits - CRC_BITS, coded_bits
        self._sent = permutation("rlchest bits", coded_bits)
        self._place = np.argsort(self._sent)

    def encode(self, messages: Bits) -> Bits:
        return append_crc(messages).take(self._sent, axis=1)

    def decode(self, llr: Real, *, soft: bool = False) -> Decoded:
        codewords = (llr > 0).view(np.uint8).take(self._place, axis=1)
        return Decoded(
            codewords[:, :-CRC_BITS], crc_passes(codewords), np.zeros(llr.shape, np.float32) if soft else None
        )


class Segmented:
    """A `Code` of ``count`` words of ``word``, one after another, each with its own CRC."""

    def __init__(self, word: Code, count: int) -> None:
        self.word, self.count = word, count
        self.message_bits, self.coded_bits = count * word.message_bits, count * word.coded_bits

    def encode(self, messages: Bits) -> Bits:
        return self.word.encode(messages.reshape(-1, self.word.message_bits)).reshape(-1, self.coded_bits)

    def decode(self, llr: Real, *, soft: bool = False) -> Decoded:
        bits, crc_ok, extrinsic = self.word.decode(llr.reshape(-1, self.word.coded_bits), soft=soft)
        extrinsic = None if extrinsic is None else extrinsic.reshape(llr.shape)
        return Decoded(bits.reshape(-1, self.message_bits), crc_ok.reshape(-1, self.count).all(axis=1), extrinsic)
