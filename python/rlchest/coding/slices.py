"""Bit slices: word ``n`` holds bit ``n`` of 16 codewords, so that one encoder step advances all 16."""

import numpy as np

from rlchest.arrays import Bits, Index
from rlchest.runtime.jit import leaf

SLICE_BITS = 16


@leaf
def to_slices(codewords: Bits, first: int, words: Index) -> None:
    """From the rows of (codewords, n) that start at ``first``, into uint16 ``words[:n]``."""
    for n in range(codewords.shape[1]):
        words[n] = 0
    for lane in range(min(SLICE_BITS, len(codewords) - first)):
        bit = np.uint16(1 << lane)
        for n in range(codewords.shape[1]):
            words[n] |= bit if codewords[first + lane, n] & 1 else np.uint16(0)


@leaf
def from_slices(words: Index, first: int, codewords: Bits) -> None:
    """The inverse of `to_slices`."""
    for lane in range(min(SLICE_BITS, len(codewords) - first)):
        bit = np.uint16(1 << lane)
        for n in range(codewords.shape[1]):
            codewords[first + lane, n] = np.uint16(words[n] & bit) != 0
