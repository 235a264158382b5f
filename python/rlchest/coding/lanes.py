"""Moves words between their everyday form, one a row, and the decoders' form: int16, one a lane."""

from typing import Any

import numpy as np

from rlchest.arrays import Index, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import INT_LANES, interleave, load, maximum, minimum, store, zeroed

# Max-log decoding is blind to scale, so each word is scaled to this mean magnitude and clipped at eight times
# it: fine steps for weak bits, with room left in int16 for the state metrics.
_MEAN_LEVEL = 64
LEVEL_LIMIT = 511
_CERTAIN = np.float32(1e6)  # an infinite LLR counts as this, and NaN as 0


@leaf
def _transpose(tile: Index, spare: Index) -> None:
    """Transpose the 32 x 32 ``tile`` into ``spare`` by five perfect shuffles. It spoils ``tile``."""
    half = INT_LANES // 2
    for shuffle in range(5):
        for row in range(half):
            if shuffle % 2 == 0:
                store(spare, 2 * row, interleave(load(tile, row), load(tile, row + half)))
            else:
                store(tile, 2 * row, interleave(load(spare, row), load(spare, row + half)))


@leaf
def _finite(llr: Any) -> Any:
    return min(max(llr, -_CERTAIN), _CERTAIN) if llr == llr else np.float32(0)


@kernel
def to_lanes(llr: Real, rows: Index, lanes: Index) -> Real:
    """Quantise up to 32 words, adding bit ``n`` of each to ``lanes[rows[n]]``. Returns each word's scale."""
    words, length = llr.shape
    levels = zeroed((INT_LANES, length + INT_LANES), np.int16)
    scales = np.empty(words, np.float32)
    limit = np.float32(LEVEL_LIMIT)
    for word in range(words):
        total = np.float32(1e-20)
        for n in range(length):
            total += abs(_finite(llr[word, n]))
        scale = scales[word] = np.float32(_MEAN_LEVEL * length) / total
        for n in range(length):
            levels[word, n] = np.int32(np.rint(min(max(scale * _finite(llr[word, n]), -limit), limit)))

    tile, turned = zeroed((INT_LANES, INT_LANES), np.int16), zeroed((INT_LANES, INT_LANES), np.int16)
    for start in range(0, length, INT_LANES):
        for word in range(INT_LANES):
            store(tile, word, load(levels, (word, start)))
        _transpose(tile, turned)
        for n in range(min(INT_LANES, length - start)):
            combined = load(lanes, rows[start + n]) + load(turned, n)
            store(lanes, rows[start + n], maximum(minimum(combined, LEVEL_LIMIT), -LEVEL_LIMIT))
    return scales


@kernel
def from_lanes(lanes: Index, rows: Index, words: Index) -> None:
    """Set ``words[word, n]`` to lane ``word`` of ``lanes[rows[n]]``."""
    length = words.shape[1]
    levels = zeroed((INT_LANES, length + INT_LANES), np.int16)
    tile, turned = zeroed((INT_LANES, INT_LANES), np.int16), zeroed((INT_LANES, INT_LANES), np.int16)
    for start in range(0, length, INT_LANES):
        for n in range(min(INT_LANES, length - start)):
            store(tile, n, load(lanes, rows[start + n]))
        _transpose(tile, turned)
        for word in range(INT_LANES):
            store(levels, (word, start), load(turned, word))
    for word in range(len(words)):
        for n in range(length):
            words[word, n] = levels[word, n]
