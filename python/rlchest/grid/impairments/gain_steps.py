"""The steps that a radio's automatic gain control makes inside a frame, from the power of each symbol's data.

An AGC step is abrupt, with constant power on both sides. Fading is neither, and a pulse soon ends.
"""

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.estimation.change_points import change_points, inverse_sums
from rlchest.estimation.envelope import background, relative_deviation
from rlchest.grid.layout import Grid
from rlchest.grid.planes import at
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import power_of

_MIN_ELEMENTS = 40  # short symbols are grouped until they hold this many data elements
_SIDE = 5  # symbols on each side of a step, that measure it; a rise for fewer is a pulse
_RATIOS = 1.6, 100.0  # power ratios: the estimators track a smaller step, and a larger one is a truncated frame
_DEVIATIONS = 8.0  # flat fading then passes for a step in about one single-carrier frame of a hundred
_LEVEL, _SUDDEN = 0.3, 0.7  # shares of a step: the most change on one side, and the least over its own symbol


def stepped_gain(grid: Grid, received: Complex, valid: Mask) -> Real | None:
    """Each antenna's gain on each symbol, over that on the first: (antennas, symbols). None if there is no step."""
    data, gain = grid.data & valid, None
    power, ends = _data_power(received, data)
    for antenna in (n for n, own in enumerate(power) if _may_step(own)):
        edges = np.r_[0, ends]
        for place, ratio, share in _steps(power[antenna], len(grid.data_index) / len(ends)):
            if (edges[place] - 1) // grid.precoding_block[0] != edges[place + 1] // grid.precoding_block[0]:
                continue  # the channel itself may jump here
            sides = edges[[max(place - _SIDE, 0), place]], edges[[place + 1, min(place + 1 + _SIDE, len(ends))]]
            if _is_wide(received[antenna], data, [slice(*side) for side in sides], ratio):
                gain = np.ones((len(received), grid.symbols), np.float32) if gain is None else gain
                gain[antenna, edges[place] : edges[place + 1]] *= 1 + (ratio**0.5 - 1) * share
                gain[antenna, edges[place + 1] :] *= ratio**0.5
    return gain


def _is_wide(received: Complex, data: Mask, sides: list[slice], ratio: float) -> bool:
    """Whether most subcarriers take the step, as they do not when a narrow-band interferer starts."""
    before, after = (
        np.sum(abs(received[side]) ** 2 * data[side], axis=0) / np.maximum(data[side].sum(axis=0), 1) for side in sides
    )
    both = (before > 0) & (after > 0)
    return bool(both.any() and np.median(np.log(after[both] / before[both])) / np.log(ratio) > _SUDDEN)


def is_interference(grid: Grid, gain: Real, received: Complex, errors: Complex) -> bool:
    """Whether a power rise is interference rather than gain: the pilots there fit badly, or are no stronger.

    ``received`` and its ``errors`` are shaped (antennas, symbols, subcarriers), and have had the ``gain`` taken out.
    """
    rows, sent = grid.pilot_index // grid.subcarriers, np.sum(abs(grid.pilot_values) ** 2, axis=0)
    for own, *pilots in zip(gain, at(received, grid.pilot_index), at(errors, grid.pilot_index), strict=True):
        ratio, louder = own.max() / own.min(), own > np.sqrt(own.min() * own.max())
        if ratio == 1:
            continue
        if not louder[rows].any() and np.count_nonzero(louder) < _SIDE:
            return True
        (loud, loud_error), (quiet, quiet_error) = (
            [np.sum(abs(each[side]) ** 2) / (sent[side].sum() + 1e-30) for each in pilots]
            for side in (louder[rows], ~louder[rows])
        )
        if loud and (loud * ratio < quiet or loud_error / loud - quiet_error / (quiet + 1e-30) > 0.4 * (1 - ratio**-2)):
            return True
    return False


@kernel
def _data_power(received: Complex, data: Mask) -> tuple[Real, Index]:
    """The mean power of each run of symbols (antennas, runs), and the symbol after each run."""
    antennas, symbols, subcarriers = received.shape
    power, ends, runs, count = np.zeros((symbols + 1, antennas), np.float32), np.empty(symbols, np.int64), 0, 0
    for t in range(symbols):
        counted = data[t]
        for r in range(antennas):
            row, total = received[r, t], np.float32(0)
            for f in range(subcarriers):
                total += power_of(row[f]) * np.float32(counted[f])
            power[runs, r] += total
        for f in range(subcarriers):
            count += counted[f]
        if count >= _MIN_ELEMENTS:
            ends[runs], runs, count, size = t + 1, runs + 1, 0, count
            for r in range(antennas):
                power[runs - 1, r] = power[runs - 1, r] / size + 1e-30
    return power[:runs].T.copy(), ends[:runs]


@kernel
def _may_step(power: Real) -> bool:
    """A cheap first test."""
    most = 1.0
    for n in range(len(power) - 2):
        most = max(most, power[n] / power[n + 2], power[n + 2] / power[n])
    return most > max(_RATIOS[0] ** _SUDDEN, np.exp(0.5 * _DEVIATIONS * relative_deviation(power, 1)))


def _steps(power: Real, elements: float) -> list[tuple[int, float, float]]:
    """For each: the run that holds it, the power after it over that before, and the share of that run after it."""
    smooth = background(power, _SIDE)
    # A few runs show their own scatter poorly, so it is at least that of so many Gaussian ``elements``.
    level, deviation = np.log(smooth), max(np.median(abs(np.diff(np.log(power)))), elements**-0.5)
    sums, mean = inverse_sums(np.where(power < smooth * np.exp(4 * deviation + 0.05), power, smooth))  # without pulses
    jumps, found = change_points(sums, _SIDE, 1, _DEVIATIONS * deviation, _RATIOS)[0], list[tuple[int, float, float]]()
    for place in sorted(np.flatnonzero(jumps).tolist(), key=lambda n: -abs(level[n + 1] - level[n - 1])):
        sides, jump = (level[max(place - _SIDE, 0) : place], level[place + 1 : place + 1 + _SIDE]), jumps[place]
        if (
            max(map(np.ptp, sides)) < _LEVEL * abs(jump)
            and (level[place + 1] - level[place - 1]) / jump > _SUDDEN
            and all(abs(place - other) > _SIDE for other, *_ in found)
        ):
            ratio, before = np.exp(jump), mean * len(sides[0]) / (sums[place] - sums[place - len(sides[0])])
            found.append((place, ratio, min(max((power[place] / before - 1) / (ratio - 1), 0), 1)))
    return found
