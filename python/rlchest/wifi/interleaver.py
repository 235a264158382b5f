"""Puncturing, stream parser and interleaver, as one permutation for each rate."""

from functools import cache

import numpy as np

from rlchest.coding.puncturing import Puncturing, puncturing
from rlchest.wifi.rates import Rate

_SECOND_STREAM_ROTATION = 22  # tones


@cache
def symbol_order(rate: Rate) -> Puncturing:
    """Where in the encoder's output each bit of an OFDM symbol comes from, by data tone, then stream, then bit."""
    bits, size = rate.constellation.bits, rate.coded_bits // rate.streams
    columns, per_axis = 13 if rate.ht else 16, max(bits // 2, 1)
    k = np.arange(size)
    # The first permutation parts neighbouring bits in frequency; the second alternates strong and weak bits.
    i = size // columns * (k % columns) + k // columns
    j = per_axis * (i // per_axis) + (i + size - columns * i // size) % per_axis
    order = np.empty((size // bits, rate.streams, bits), np.intp)
    for stream in range(rate.streams):
        tone, bit = np.divmod((j - stream * _SECOND_STREAM_ROTATION * bits) % size, bits)
        order[tone, stream, bit] = (k // per_axis * rate.streams + stream) * per_axis + k % per_axis
    return puncturing(rate.code_rate).reordered(order.ravel())
