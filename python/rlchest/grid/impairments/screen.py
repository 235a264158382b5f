"""The cheap test for interference: whether the residual's power jumps between neighbouring symbols or subcarriers.

A poor estimate leaves a residual too, but one that grows gradually.
"""

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.fit.lmmse import residual_power
from rlchest.grid.layout import Grid
from rlchest.grid.planes import at
from rlchest.runtime.jit import kernel, leaf

_DEVIATIONS = 5.0  # of a jump; noise alone then raises a false alarm in about 0.1% of frames
_MIN_SAMPLES = 16  # short symbols are pooled until they have this many samples
_MIN_ON_PILOTS = 0.1  # of the noise; a lower residual is due to the fit itself
_MIN_JUMP_ACROSS = 3.0  # between subcarriers, where a fade or a pilot moves the residual too


def pilots_show_interference(grid: Grid, heard: Complex, channel: Complex) -> bool:
    """On the pilots' elements, in noise of unit variance: (antennas, pilots) and (antennas, streams, pilots)."""
    power = residual_power(heard[:, None], channel[:, :, None], grid.pilot_values[:, None])
    return _has_jump(power[0], grid.pilot_index, grid.data.shape, len(heard), _MIN_ON_PILOTS)


def shows_interference(grid: Grid, ratio: Real, antennas: int) -> bool:
    """Test the ratio of the residual power to its largest expected value: (symbols, subcarriers).

    Detected data can leave an arbitrarily smaller residual. Pilots cannot, so on them a low residual is evidence too:
    it means that the measured noise includes the interferer.
    """
    return any(
        _has_jump(at(ratio, places), places, ratio.shape, antennas, least)
        for places, least in ((grid.used_index, 1.0), (grid.pilot_index, _MIN_ON_PILOTS))
    )


@kernel
def _has_jump(ratio: Real, places: Index, shape: tuple[int, int], antennas: int, floor: float) -> bool:
    """``ratio`` is given at these ascending ``places``. A row's mean counts as at least ``floor``."""
    rows, columns, first, last = np.zeros((shape[0], 2)), np.zeros((shape[1], 2)), 0, 0
    for row in range(shape[0]):
        first, total = last, np.float32(0)
        while last < len(places) and places[last] < (row + 1) * shape[1]:
            total, last = total + ratio[last], last + 1
        rows[row, 0], rows[row, 1] = total, last - first
        # Normalise by the row's mean, since far from the pilots the residual is high on every data subcarrier.
        scale = 1 / max(float(total) / max(last - first, 1), floor)
        for n in range(first, last):
            column = np.uintp(places[n] - row * shape[1])
            columns[column, 0], columns[column, 1] = columns[column, 0] + scale * ratio[n], columns[column, 1] + 1
    return _jumps(rows, antennas, floor, 1.0) or _jumps(columns, antennas, 1.0, _MIN_JUMP_ACROSS)


@leaf
def _jumps(lines: Real, antennas: int, floor: float, least: float) -> bool:
    """Whether the mean jumps between neighbouring rows or columns. ``lines`` holds the sum and count of each."""
    total, count, level, variance = 0.0, 0.0, 0.0, 0.0
    for n in range(len(lines)):
        total, count = total + lines[n, 0], count + lines[n, 1]
        if count * antennas >= _MIN_SAMPLES or (n == len(lines) - 1 and count > 0):
            own, own_variance = max(total / count, floor), 1 / (count * antennas)
            jump = max(own / level, level / own) if level else 1.0
            if jump > least and np.log(jump) ** 2 > _DEVIATIONS**2 * (variance + own_variance):
                return True
            total, count, level, variance = 0.0, 0.0, own, own_variance
    return False
