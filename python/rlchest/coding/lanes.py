"""Moves codewords between the usual layout, one a row, and the decoders': int16, one a lane."""

from typing import Any

import numpy as np

from rlchest.arrays import Index, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import INT_LANES, interleave, load, maximum, minimum, store, zeroed

# Max-log decoding is scale-invariant, so each codeword is scaled to this mean magnitude and clipped at eight times
# it: fine steps for weak bits, with room left in int16 for the state metrics.
_MEAN_LEVEL = 64
LEVEL_LIMIT = 511
_LARGEST_LLR = np.float32(1e6)  # an infinite LLR counts as this, and NaN as 0


@leaf
def _transpose(tile: Index, spare: Index) -> None:
    """Transpose the 32 x 32 ``tile`` into ``spare`` by five perfect shuffles. It overwrites ``tile``."""
    half = INT_LANES // 2
    for shuffle in range(5):
        for row in range(half):
            if shuffle % 2 == 0:
                store(spare, 2 * row, interleave(load(tile, row), load(tile, row + half)))
            else:
                store(tile, 2 * row, interleave(load(spare, row), load(spare, row + half)))


@leaf
def _finite(llr: Any) -> Any:
    return min(max(llr, -_LARGEST_LLR), _LARGEST_LLR) if llr == llr else np.float32(0)


@kernel
def to_lanes(llr: Real, rows: Index, lanes: Index) -> Real:
    """Quantise up to 32 codewords, adding bit ``n`` of each to ``lanes[rows[n]]``. Returns each codeword's scale."""
    codewords, length = llr.shape
    levels = zeroed((INT_LANES, length + INT_LANES), np.int16)
    scales = np.empty(codewords, np.float32)
    limit = np.float32(LEVEL_LIMIT)
    for codeword in range(codewords):
        total = np.float32(1e-20)
        for n in range(length):
            total += abs(_finite(llr[codeword, n]))
        scale = scales[codeword] = np.float32(_MEAN_LEVEL * length) / total
        for n in range(length):
            levels[codeword, n] = np.int32(np.rint(min(max(scale * _finite(llr[codeword, n]), -limit), limit)))

    tile, turned = zeroed((INT_LANES, INT_LANES), np.int16), zeroed((INT_LANES, INT_LANES), np.int16)
    for start in range(0, length, INT_LANES):
        for codeword in range(INT_LANES):
            store(tile, codeword, load(levels, (codeword, start)))
        _transpose(tile, turned)
        for n in range(min(INT_LANES, length - start)):
            combined = load(lanes, rows[start + n]) + load(turned, n)
            store(lanes, rows[start + n], maximum(minimum(combined, LEVEL_LIMIT), -LEVEL_LIMIT))
    return scales


@kernel
def from_lanes(lanes: Index, rows: Index, codewords: Index) -> None:
    """Set ``codewords[codeword, n]`` to lane ``codeword`` of ``lanes[rows[n]]``."""
    length = codewords.shape[1]
    levels = zeroed((INT_LANES, length + INT_LANES), np.int16)
    tile, turned = zeroed((INT_LANES, INT_LANES), np.int16), zeroed((INT_LANES, INT_LANES), np.int16)
    for start in range(0, length, INT_LANES):
        for n in range(min(INT_LANES, length - start)):
            store(tile, n, load(lanes, rows[start + n]))
        _transpose(tile, turned)
        for codeword in range(INT_LANES):
            store(levels, (codeword, start), load(turned, codeword))
    for codeword in range(len(codewords)):
        for n in range(length):
            codewords[codeword, n] = levels[codeword, n]
