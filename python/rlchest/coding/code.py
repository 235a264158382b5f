"""What a receiver needs of a channel code."""

from typing import NamedTuple, Protocol

from rlchest.arrays import Bits, Mask, Real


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
