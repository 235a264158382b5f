"""Converts between one codeword per row and the layouts of the kernels, which work on many codewords at once.

The decoders take int16, with one codeword per SIMD lane. The encoders take bit slices: word ``n`` holds bit ``n``
of 16 codewords.
"""

from typing import Any

import numpy as np

from rlchest.arrays import Bits, Index, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import interleave, load_register, maximum, minimum, register_lanes, store, zeroed

# Max-log decoding is scale-invariant, so each codeword is scaled to this mean magnitude and clipped at eight times
# it: fine steps for weak bits, with room left in int16 for the state metrics.
_MEAN_LEVEL = 64
LEVEL_LIMIT = 511
_LARGEST_LLR = np.float32(1e6)  # an infinite LLR counts as this, and NaN as 0
SLICE_BITS = 16


@leaf
def _transpose(tiles: Index) -> int:
    """Transpose the square ``tiles[0]`` by perfect shuffles between the two tiles. Returns the result's tile index."""
    half, side, moved = register_lanes() // 2, 0, 1
    while moved <= half:
        for row in range(half):
            upper, lower = load_register(tiles, (side, row)), load_register(tiles, (side, row + half))
            store(tiles, (1 - side, 2 * row), interleave(upper, lower))
        side, moved = 1 - side, 2 * moved
    return side


@leaf
def _finite(llr: Any) -> Any:
    return min(max(llr, -_LARGEST_LLR), _LARGEST_LLR) if llr == llr else np.float32(0)


@kernel
def to_lanes(llr: Real, rows: Index, lanes: Index) -> Real:
    """Quantise a register of codewords, adding bit ``n`` of each to ``lanes[rows[n]]``. Returns their scales."""
    (codewords, length), width = llr.shape, register_lanes()
    levels = zeroed((width, length + width), np.int16)
    scales = np.empty(codewords, np.float32)
    limit = np.float32(LEVEL_LIMIT)
    for codeword in range(codewords):
        total = np.float32(1e-20)
        for n in range(length):
            total += abs(_finite(llr[codeword, n]))
        scale = scales[codeword] = np.float32(_MEAN_LEVEL * length) / total
        for n in range(length):
            levels[codeword, n] = np.int32(np.rint(min(max(scale * _finite(llr[codeword, n]), -limit), limit)))

    tiles = zeroed((2, width, width), np.int16)
    for start in range(0, length, width):
        for codeword in range(width):
            store(tiles, (0, codeword), load_register(levels, (codeword, start)))
        side = _transpose(tiles)
        for n in range(min(width, length - start)):
            combined = load_register(lanes, rows[start + n]) + load_register(tiles, (side, n))
            store(lanes, rows[start + n], maximum(minimum(combined, LEVEL_LIMIT), -LEVEL_LIMIT))
    return scales


@kernel
def from_lanes(lanes: Index, rows: Index, codewords: Index) -> None:
    """Set ``codewords[codeword, n]`` to lane ``codeword`` of ``lanes[rows[n]]``."""
    length, width = codewords.shape[1], register_lanes()
    levels = zeroed((width, length + width), np.int16)
    tiles = zeroed((2, width, width), np.int16)
    for start in range(0, length, width):
        for n in range(min(width, length - start)):
            store(tiles, (0, n), load_register(lanes, rows[start + n]))
        side = _transpose(tiles)
        for codeword in range(width):
            store(levels, (codeword, start), load_register(tiles, (side, codeword)))
    for codeword in range(len(codewords)):
        for n in range(length):
            codewords[codeword, n] = levels[codeword, n]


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
