"""Pseudo-random sequences derived from a label, identical at both ends of a link in any language and release."""

import hashlib

import numpy as np

from rlchest.arrays import Bits, Index


def random_bytes(label: str, count: int) -> Index:
    """The first ``count`` bytes of SHAKE-128 of the label."""
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(count), np.uint8)


def random_bits(label: str, count: int) -> Bits:
    """The bits of `random_bytes`, most significant first."""
    return np.unpackbits(random_bytes(label, -(-count // 8)))[:count]


def permutation(label: str, count: int) -> Index:
    """The order that sorts the first ``count`` big-endian 64-bit words of `random_bytes`."""
    return np.argsort(random_bytes(label, 8 * count).view(">u8"), kind="stable")
