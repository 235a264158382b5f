"""Where a run of power measurements steps from one level to another, as under a radio's automatic gain control."""

import numpy as np

from rlchest.arrays import Real
from rlchest.runtime.jit import kernel, leaf


@kernel
def inverse_sums(power: Real) -> tuple[Real, float]:
    """The running sums that `level` reads, and the mean power, which is its unit."""
    sums, mean = np.zeros(len(power) + 1), 0.0
    for value in power:
        mean += value / len(power)
    for n in range(len(power)):
        sums[n + 1] = sums[n] + min(mean / power[n], 1e6)
    return sums, mean


@leaf
def level(sums: Real, first: int, last: int) -> float:
    """The harmonic mean of the power from ``first`` to before ``last``, which weak pulses move little."""
    return (last - first) / (sums[last] - sums[first])


@kernel
def change_points(sums: Real, window: int, gap: int, min_score: float, ratios: tuple[float, float]) -> Real:
    """For each place, the log-ratio of the levels on its two sides, and that over its standard error: (2, places).

    A side is ``window`` long, and the later one starts after a ``gap``. The error is in units of one measurement's.
    Both are 0 unless the score passes ``min_score`` and the ratio, or its inverse, lies within ``ratios``.
    """
    places = len(sums) - 1
    found = np.zeros((2, places))
    for place in range(1, places - gap):
        first, after, last = max(place - window, 0), place + gap, min(place + gap + window, places)
        jump = np.log(level(sums, after, last) / level(sums, first, place))
        score = abs(jump) / np.sqrt(1 / (place - first) + 1 / (last - after))
        if score > min_score and np.log(ratios[0]) < abs(jump) < np.log(ratios[1]):
            found[0, place], found[1, place] = jump, score
    return found
