"""Which elements may serve as pilots. The region grows outwards from the pilots, pass by pass."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Mask, Real
from rlchest.grid.layout import Grid

_FIRST_HORIZON = 6  # symbols from a pilot, or as many as have pilots
# Detected symbols are relied on where the estimate's error is below the noise, or below this share of the channel's
# power times the squared distance between points: on QPSK, a phase error of 9 degrees. Twice that loses frames.
_RELIABLE = 0.025
# They are not relied on where interference, unless mild, exceeds this share of the same for one stream: on QPSK,
# at an SINR under 7 dB. Decisions on mostly noise are biased, and many of them would outweigh the pilots.
_DECIDABLE, _MILD = 0.1, 2.0
_RELAXATION = 1.5  # the error limit grows by this factor after a pass that adds under 2% to the reliable elements


class Trust(NamedTuple):
    """Each mask includes the one before it, and none holds an erased element."""

    verified: Mask  # known for certain
    reliable: Mask  # the estimate cannot be off by a whole decision region, an error that decisions would reinforce
    in_reach: Mask  # near enough to the pilots; further out, an unknown Doppler spread leaves the error unknown too
    all_reliable: bool  # of the data
    all_in_reach: bool
    horizon: float  # in symbols
    relaxation: float


def pilots_only(grid: Grid, verified: Mask) -> Trust:
    horizon = max(_FIRST_HORIZON, np.count_nonzero(grid.pilot_distance == 0)) / 2
    return Trust(verified, verified, verified, False, False, horizon, 1.0)


def grown(
    trust: Trust,
    grid: Grid,
    valid: Mask,
    verified: Mask,
    error: Real,
    noise: Real | None,
    power: float,
    distance: float,
) -> Trust:
    """The next region, from the estimate's ``error`` and ``power`` over all streams, and the minimum ``distance``.

    ``noise`` is each element's own, under interference.
    """
    horizon, data = 2 * trust.horizon, grid.data & valid
    in_reach = verified | (data & (grid.pilot_distance <= horizon)[:, None])
    all_in_reach = not (data & ~in_reach).any()
    if noise is not None:
        data &= noise <= max(_DECIDABLE * distance**2 * power / grid.streams, _MILD)
    reliable = verified | (in_reach & data & (error < trust.relaxation * max(_RELIABLE * distance**2 * power, 1)))
    all_reliable = not (data & ~reliable).any()
    stalled = not all_reliable and np.count_nonzero(reliable) < 1.02 * np.count_nonzero(trust.reliable)
    relaxation = min(trust.relaxation * _RELAXATION**stalled, 1e6)
    return Trust(verified, reliable, in_reach, all_reliable, all_in_reach, horizon, relaxation)
