"""Max-log demapping of one stream of BPSK or square QAM, whose real and imaginary parts carry bits of their own.

64-QAM then has 8 hypotheses on each axis in place of 64.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Real
from rlchest.detection.marginals import NEVER
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import leaf
from rlchest.runtime.simd import FLOAT_LANES, load, maximum, splat, store


class Axes(NamedTuple):
    levels: Real  # by an axis's label, most significant bit first
    used: int  # 1 if only the real axis carries bits, else 2


@lru_cache(16)
def axes_of(constellation: Constellation) -> Axes | None:
    """None unless the first half of a label sets the real part, and the second half sets the imaginary part alike."""
    points = constellation.points
    if not points.imag.any():
        return Axes(np.array(points.real, np.float32), 1)
    levels = np.array(points.imag[: 1 << constellation.bits // 2], np.float32)
    return Axes(levels, 2) if np.array_equal(points, (levels[:, None] + 1j * levels).ravel()) else None


@leaf
def demap_axis(matched: Real, precision: Real, levels: Real, bits: int, lanes: Real, llr: Real) -> None:
    """The LLRs of ``x`` from ``ln p(y | x) = 2 x matched - precision x^2``, with ``bits`` for each in turn.

    ``matched`` and ``precision`` are read up to the next multiple of 16. ``lanes`` is room for 16 numbers.
    """
    count = len(llr) // bits
    for first in range(0, count, FLOAT_LANES):
        twice, weight, out = load(matched, first) * 2.0, load(precision, first), llr[first * bits :]
        for bit in range(bits):
            zero = one = splat(NEVER, 1)
            for label in range(len(levels)):
                metric = (twice - weight * levels[label]) * levels[label]
                if label >> bits - 1 - bit & 1:
                    one = maximum(metric, one)
                else:
                    zero = maximum(metric, zero)
            if bits == 1 and first + FLOAT_LANES <= count:
                store(out, 0, one - zero)
                continue
            store(lanes, 0, one - zero)
            for lane in range(min(FLOAT_LANES, count - first)):
                out[np.uint64(lane * bits + bit)] = lanes[lane]
