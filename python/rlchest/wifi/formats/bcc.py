"""The binary convolutional code (17.3.5.6), with its puncturing, stream parser and interleaver (17.3.5.7, 19.3.11.8).

Coded bits and LLRs are in the order of a grid: by symbol, data tone, stream and bit. Positive means 1.
"""

import numpy as np

from rlchest.arrays import Bits, Index, Real
from rlchest.coding.puncturing import puncturing
from rlchest.coding.viterbi import TAIL_BITS, ViterbiPass, encode, viterbi
from rlchest.wifi.formats.numerology import Numerology


class Bcc:
    """For ``bits`` on each data tone of each of ``streams`` spatial streams."""

    tail_bits = TAIL_BITS

    def __init__(self, numerology: Numerology, code_rate: str, bits: int, streams: int) -> None:
        self.order = puncturing(code_rate).reordered(_interleaved(numerology, bits, streams))

    def encode(self, bits: Bits) -> Bits:
        return encode(bits, self.order)

    def decode(self, llr: Real, known: Bits) -> ViterbiPass:
        """``known`` has each input bit that is certain, and `UNKNOWN` elsewhere."""
        return viterbi(llr, self.order, known)

    def coded_pad(self, pad: Bits) -> tuple[Index, Bits]:
        """The places in the last symbol that depend only on the bits after the tail, and their values."""
        before = self.order.inputs - len(pad)  # the tail leaves state 0, as would zeros from the symbol's start
        places = np.flatnonzero(self.order.sent >= 2 * before)
        return places, self.encode(np.concatenate([np.zeros(before, np.uint8), pad]))[places]


def _interleaved(numerology: Numerology, bits: int, streams: int) -> Index:
    """Where in the punctured stream each bit of an OFDM symbol comes from."""
    size, columns, per_axis = numerology.data_tones * bits, numerology.interleaver_columns, max(bits // 2, 1)
    k = np.arange(size)
    # The first permutation parts neighbouring bits in frequency; the second alternates strong and weak bits.
    i = size // columns * (k % columns) + k // columns
    j = per_axis * (i // per_axis) + (i + size - columns * i // size) % per_axis
    order = np.empty((numerology.data_tones, streams, bits), np.intp)
    for stream in range(streams):
        rotation = (2 * stream % 3 + 3 * (stream // 3)) * numerology.interleaver_rotation
        tone, bit = np.divmod((j - rotation * bits) % size, bits)
        order[tone, stream, bit] = (k // per_axis * streams + stream) * per_axis + k % per_axis
    return order.ravel()
