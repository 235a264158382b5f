"""Undoes the steps that a radio's automatic gain control makes inside a single-carrier burst.

A step is a change point in an antenna's power: abrupt, level on both sides, and with the same signal on both.
Fading is not abrupt, a short pulse is not level, and a long one changes the signal's shape.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.change_points import change_points, inverse_sums, level
from rlchest.estimation.envelope import CELL, antenna_powers, pulse_weights, relative_deviation
from rlchest.runtime.jit import kernel, leaf

_WINDOW = 8  # cells; two windows on each side show whether the power is level
_MAX_WINDOWS = 8  # on each side, that measure a step's size
_MAX_STEPS = 6  # on one antenna in one burst
_RATIOS = 1.2, 400.0  # power ratios: the estimators track a smaller step, and a larger one is a truncated burst
_DEVIATIONS = 5.5
_SHAPE_CELLS, _KURTOSIS_RISE, _CORRELATION_CHANGE = 16, 0.2, 0.4  # chance moves the last by 0.12 at most SNRs
_NEAR = 2 * CELL  # slots on each side, over which a step must have happened


@kernel
def level_gain(slots: Complex, reference: int) -> None:
    """Bring each antenna of (slots, rx) to the gain that it has at slot ``reference``, in place."""
    by_window = antenna_powers(slots, _WINDOW)
    for antenna in range(slots.shape[1] if by_window.shape[1] > 2 else 0):
        row, other = slots[:, antenna], slots[:, antenna - 1]
        for _ in range(_MAX_STEPS if _changes(by_window[antenna]) else 0):
            place, ratio = _clearest_step(row, other, antenna_powers(slots, 1)[antenna])
            if not place:
                break
            first, last = (place, len(row)) if place > reference else (0, place)
            gain = np.float32(ratio ** (-0.5 if place > reference else 0.5))
            for n in range(first, last):
                row[n] *= gain


@leaf
def _changes(power: Real) -> bool:
    """A cheap first test, on whole windows."""
    least, most = power[0], power[0]
    for value in power:
        least, most = min(least, value), max(most, value)
    return most > least * max(_RATIOS[0], np.exp(6.5 * relative_deviation(power, 1))) or most > 2.5 * least


@kernel
def _amplitude_changes(sums: Real, window: int) -> Real:
    """How far the amplitude changes at each cell's start, from a window before to one after, in standard deviations.

    Fading moves the amplitude as much in a fade as outside, where the logarithm would make every fade look sudden.
    """
    change, spread = np.zeros(len(sums)), np.inf
    for cell in range(1, len(sums) - 1):
        first, last = max(cell - window, 0), min(cell + window, len(sums) - 1)
        change[cell] = abs(np.sqrt(level(sums, cell, last)) - np.sqrt(level(sums, first, cell)))
    for _ in range(4):
        total = 1e-30
        for value in change:
            total += min(value, 2 * spread)
        spread = 1.3 * total / len(change)
    for cell in range(len(change)):
        change[cell] /= spread
    return change


@kernel
def _clearest_step(row: Complex, other: Complex, power: Real) -> tuple[int, float]:
    """The first slot after a step, or 0 if there is none; and the power after it over the power before."""
    cells, deviation = len(power), max(relative_deviation(power, 1), 0.02)
    weight = pulse_weights(power, 2 * _WINDOW + 1, np.exp(5 * deviation + 0.3))
    sums, mean = inverse_sums(power * weight)
    found = change_points(sums, _WINDOW, 0, _DEVIATIONS * deviation, _RATIOS)
    slow, fast = _amplitude_changes(sums, _WINDOW), _amplitude_changes(sums, _NEAR // CELL)
    best, place, size = 0.0, 0, 1.0
    for cell in range(2, cells - 1):
        jump, score = found[0, cell], found[1, cell]
        if score <= best or max(slow[cell], fast[cell]) < _DEVIATIONS:
            continue
        left, left_trend = _plateau(sums, cell - 1, -1, deviation)
        right, right_trend = _plateau(sums, cell + 1, 1, deviation)
        if max(abs(left_trend), abs(right_trend), (right_trend - left_trend) * np.sign(jump)) > 0.35 * abs(jump):
            continue
        slot, sudden = _exact_slot(row, cell * CELL, left * mean / CELL, right * mean / CELL)
        if sudden / np.log(right / left) > 0.6 and _keeps_shape(row, other, weight, slot // CELL, jump > 0):
            best, place, size = score, slot, right / left
    return place, size


@leaf
def _keeps_shape(row: Complex, other: Complex, weight: Real, cell: int, rises: bool) -> bool:
    """Interference makes a constellation more like noise, and has its own direction between two antennas."""
    before, correlation_before = _shape(row, other, weight, max(cell - 1 - _SHAPE_CELLS, 0), max(cell - 1, 1))
    after, correlation_after = _shape(
        row, other, weight, min(cell + 2, len(weight) - 1), min(cell + 2 + _SHAPE_CELLS, len(weight))
    )
    quiet, loud = (before, after) if rises else (after, before)
    # The nearer the kurtosis is to the 2 of noise, the more it varies by chance.
    chance = _KURTOSIS_RISE + 0.6 * (min(quiet, loud) - 1) ** 2
    same_kurtosis = -2 * chance < loud - quiet < chance
    return same_kurtosis and abs(correlation_after - correlation_before) < _CORRELATION_CHANGE


@leaf
def _shape(row: Complex, other: Complex, weight: Real, first: int, last: int) -> tuple[float, complex]:
    """The kurtosis of these cells, and their correlation with another antenna. Short pulses are left out."""
    count, power, squares, other_power, product = 0, 1e-150, 0.0, 1e-150, 0j
    for n in range(first * CELL, last * CELL):
        if weight[n // CELL] == 1:
            here, there = complex(row[n]), complex(other[n])
            size = here.real**2 + here.imag**2
            count, power, squares = count + 1, power + size, squares + size**2
            other_power, product = other_power + there.real**2 + there.imag**2, product + here * np.conj(there)
    return count * squares / power**2, product * (1 / np.sqrt(power * other_power))


@leaf
def _plateau(sums: Real, start: int, direction: int, deviation: float) -> tuple[float, float]:
    """The level from cell ``start`` on, as far as it holds; and the log-ratio of the second window to the first."""
    edge, height, trend = start, 0.0, 0.0
    for window in range(_MAX_WINDOWS):
        further = min(max(edge + direction * _WINDOW, 0), len(sums) - 1)
        if window and abs(further - edge) < _WINDOW // 2:
            break
        if window:
            change = np.log(level(sums, min(edge, further), max(edge, further)) / height)
            trend = change if window == 1 else trend
            if abs(change) > 3.5 * deviation * np.sqrt(2 / _WINDOW):
                break
        edge = further
        height = level(sums, min(start, edge), max(start, edge))
    return height, trend


@leaf
def _exact_slot(row: Complex, near: int, before: float, after: float) -> tuple[int, float]:
    """The most likely slot for a change between these mean powers, and the logarithm of the change just there."""
    total, best, place, ratio = 0.0, 0.0, max(near - _NEAR, 1), np.log(after / before)
    for n in range(place, min(near + _NEAR, len(row) - 1)):
        total += ratio + (row[n].real ** 2 + row[n].imag ** 2) * (1 / after - 1 / before)
        if total > best:
            best, place = total, n + 1
    first, last, early, late = max(place - _NEAR, 0), min(place + _NEAR, len(row)), 1e-300, 1e-300
    for n in range(first, last):
        power = row[n].real ** 2 + row[n].imag ** 2
        early, late = early + power * (n < place), late + power * (n >= place)
    return place, np.log(late / (last - place) / (early / (place - first)))
