"""The CRC-16 that ends each block: z^16 + z^15 + z^2 + 1, most significant bit first.

The register starts as all ones, so that the block of zeros that silence decodes to does not pass.
"""

from functools import cache

import numpy as np

from rlchest.arrays import Bits, Index, Mask
from rlchest.runtime.jit import kernel

CRC_BITS = 16
_POLYNOMIAL = 0x18005


@cache
def crc_terms(length: int) -> tuple[Index, int]:
    """The CRC of ``length`` bits, as the term that each set bit adds (XOR) and the CRC of all zeros.

    In this form a decoder can check many blocks at once, with their bits in any order.
    """
    powers = np.empty(length + CRC_BITS, np.uint16)  # z^n mod the polynomial
    power = 1
    for n in range(len(powers)):
        powers[n] = power
        power = power << 1 ^ (_POLYNOMIAL if power >> 15 else 0)
    of_zeros = np.bitwise_xor.reduce(powers[length:])
    return powers[: CRC_BITS - 1 : -1].copy(), int(of_zeros)


def append_crc(messages: Bits) -> Bits:
    """Shapes: (blocks, n) -> (blocks, n + 16)."""
    check = _crc(np.ascontiguousarray(messages, np.uint8), *crc_terms(messages.shape[1]))
    return np.hstack([messages.astype(np.uint8, copy=False), np.unpackbits(check, axis=1)])


def crc_passes(blocks: Bits) -> Mask:
    """Shapes: (blocks, n + 16) -> (blocks,)."""
    return ~_crc(np.ascontiguousarray(blocks, np.uint8), *crc_terms(blocks.shape[1])).any(axis=1)


@kernel
def _crc(blocks: Bits, terms: Index, of_zeros: int) -> Index:
    check = np.empty((len(blocks), 2), np.uint8)
    for word in range(len(blocks)):
        total = np.uint16(of_zeros)
        for n in range(len(terms)):
            total = np.uint16(total ^ np.uint16(terms[n] * blocks[word, n]))
        check[word, 0], check[word, 1] = total >> 8, total & 0xFF
    return check
