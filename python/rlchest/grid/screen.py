"""The cheap test for interference: whether the residual's power jumps between neighbouring symbols or subcarriers.

A poor estimate leaves a residual too, but one that grows gradually.
"""

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.fit import residual_power
from rlchest.grid.layout import Grid
from rlchest.runtime.jit import kernel, leaf

_DEVIATIONS = 5.0  # of a jump; noise alone then shows one in about a frame of a thousand
_LEAST_SAMPLES = 16  # short symbols are taken together, up to so many
_LEAST_JUMP_ACROSS = 3.0  # between subcarriers, where a fade or a pilot moves the residual too


def pilots_show_interference(grid: Grid, heard: Complex, channel: Complex) -> bool:
    """On the pilots' elements, in noise of unit variance: (antennas, pilots) and (antennas, streams, pilots)."""
    power = residual_power(heard[:, None], channel[:, :, None], grid.pilot_values[:, None])
    return has_jump(power[0], grid.pilot_index, grid.data.shape, len(heard))


@kernel
def has_jump(ratio: Real, places: Index, shape: tuple[int, int], antennas: int) -> bool:
    """``ratio`` is the residual's power at these rising ``places``, over the most that is expected of it."""
    rows, columns, row, first = np.zeros((shape[0], 2)), np.zeros((shape[1], 2)), 0, 0
    for n in range(len(places)):
        while places[n] >= first + shape[1]:
            row, first = row + 1, first + shape[1]
        column = np.uintp(places[n] - first)
        rows[row, 0], rows[row, 1] = rows[row, 0] + ratio[n], rows[row, 1] + 1
        columns[column, 0], columns[column, 1] = columns[column, 0] + ratio[n], columns[column, 1] + 1
    return _jumps(rows, antennas, 1.0) or _jumps(columns, antennas, _LEAST_JUMP_ACROSS)


@leaf
def _jumps(lines: Real, antennas: int, least: float) -> bool:
    """Each line has its sum and its count."""
    total, count, level, variance = 0.0, 0.0, 0.0, 0.0
    for n in range(len(lines)):
        total, count = total + lines[n, 0], count + lines[n, 1]
        if count * antennas >= _LEAST_SAMPLES or (n == len(lines) - 1 and count > 0):
            own, own_variance = max(total / count, 1.0), 1 / (count * antennas)
            jump = max(own / level, level / own) if level else 1.0
            if jump > least and np.log(jump) ** 2 > _DEVIATIONS**2 * (variance + own_variance):
                return True
            total, count, level, variance = 0.0, 0.0, own, own_variance
    return False
