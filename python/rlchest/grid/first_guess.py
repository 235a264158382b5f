"""Where the search for a prior starts: from the correlation between pilots."""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index
from rlchest.grid.beliefs import OFF_CENTRE, TOLD, Beliefs
from rlchest.grid.fit import Prior, Spectrum
from rlchest.grid.layout import Grid

_FIRST_SNR = 10.0  # taken where the pilots have no redundancy
_FILLING = 0.35  # a spread times the pilots' lag, in radians, from which it fills a third of what they sample
_LONGEST_LAG = 512
_ENOUGH_PAIRS = 20  # so that a preamble still counts beside a long comb, whose wide lag would alias the delay


def first_guesses(grid: Grid, received: Complex, beliefs: Beliefs, pilot_power: float) -> list[Prior]:
    """From the pilots' correlation at a few lags. A belief stands, except where they clearly say otherwise.

    A spectrum that fills much of what the pilots sample passes for noise if the search begins too narrow. So where
    they may show one, there is a second guess.
    """
    measured = [[_correlation(received, *pairs) for pairs in _pilot_pairs(grid, axis)] for axis in range(2)]
    # The power of the signal without its noise, or less.
    power = max([0, *(abs(lags[0].value) - lags[0].variance ** 0.5 for lags in measured if lags)])
    sure, possible = [], []
    for belief, lags in zip(beliefs, measured, strict=True):
        centre, least, likeliest = 0.0, 0.0, 0.0
        if lags and (near := lags[0]).value != 0:
            centre, variance = cmath.phase(near.value) / near.angle, near.variance / abs(near.value * near.angle) ** 2
            likely = max(belief.median**2, centre**2 - 9 * variance)
            centre *= likely / (likely + variance)
            if belief.deviation != TOLD:
                shorter, longer = [_Correlation(0.0, power, 0.0), *lags][-2:]
                least, likeliest = _spread(shorter, longer, 2), _spread(shorter, longer, 0)
                likeliest *= likeliest * near.angle > _FILLING
        sure.append(Spectrum(centre, belief.rung(max(belief.median, least))))
        possible.append(Spectrum(centre, belief.rung(likeliest)) if likeliest > 2 * sure[-1].spread else sure[-1])
    if abs(sure[0].centre) > OFF_CENTRE * sure[0].spread:  # a carrier offset, or just this frame's share of the spread
        possible[0] = Spectrum(0.0, beliefs.doppler.rung(max(possible[0].spread, abs(sure[0].centre) * 0.7)))
    signal = min(power * pilot_power / len(received), 0.99)
    powers = np.full(grid.streams, (max(signal / (1 - signal), 1) if power else _FIRST_SNR) / pilot_power)
    return [Prior(doppler, delay, powers) for doppler, delay in dict.fromkeys(map(tuple, (sure, possible)))]


def most_noise(grid: Grid, received: Complex) -> float:
    """A bound on the noise, with a margin for chance: how far neighbouring pilots differ, on the steadier axis."""
    samples, bound = received.reshape(len(received), -1), math.inf
    for axis in range(2):
        for _, first, second, weights in _pilot_pairs(grid, axis)[:1]:
            early, late = samples.take(first, axis=1) * (weights / abs(weights)).conj(), samples.take(second, axis=1)
            difference = (np.vdot(early, early).real + np.vdot(late, late).real) / 2 - abs(np.vdot(early, late))
            bound = min(bound, difference / early.size * (1.2 + 4 / math.sqrt(early.size)))
    return bound


class _Correlation(NamedTuple):
    angle: float  # 2 pi times the lag
    value: complex
    variance: float  # of its real part


def _correlation(received: Complex, lag: int, first: Index, second: Index, weights: Complex) -> _Correlation:
    samples = received.reshape(len(received), -1)
    terms = samples.take(second, axis=1) * samples.take(first, axis=1).conj() * weights
    total = complex(terms.sum())
    variance = (np.vdot(terms, terms).real - abs(total) ** 2 / terms.size) / 2 if terms.size > 1 else abs(total) ** 2
    return _Correlation(2 * math.pi * lag, total, max(float(variance), 1e-12 * abs(total) ** 2))


def _spread(near: _Correlation, far: _Correlation, errors: float) -> float:
    """That of a Gaussian spectrum whose correlation falls so far, less this many standard errors."""
    most = max(abs(far.value) + errors * math.sqrt(near.variance + far.variance), abs(near.value) / 4, 1e-30)
    return math.sqrt(2 * math.log(max(abs(near.value) / most, 1)) / (far.angle**2 - near.angle**2))


@lru_cache(32)
def _pilot_pairs(grid: Grid, axis: int) -> list[tuple[int, Index, Index, Complex]]:
    """The shortest lag at which many pilots are alike, and the next from twice that.

    Each comes with the two elements of every such pair, and the weights that make their products a correlation.
    """
    pilots = grid.pilots if grid.stream_ramps is None else grid.pilots * grid.stream_ramps[:, 0].T
    pilots, block = pilots.reshape(-1, grid.streams), grid.precoding_block[axis]
    place, stride = np.unravel_index(grid.pilot_index, grid.data.shape)[axis] % block, (grid.subcarriers, 1)[axis]
    many = np.mean(np.sum(abs(pilots[grid.pilot_index]) ** 2, axis=1) ** 2) * min(len(place) / 8, _ENOUGH_PAIRS)
    found: list[tuple[int, Index, Index, Complex]] = []
    for lag in range(1, min(block, _LONGEST_LAG)):
        if found and lag < 2 * found[0][0]:
            continue
        first = grid.pilot_index[place + lag < block]
        likeness = np.einsum("ns,ns->n", pilots[first], pilots[first + lag * stride].conj())
        if (weight := np.vdot(likeness, likeness).real) > many:
            first = first[likeness != 0]
            found.append((lag, first, first + lag * stride, likeness[likeness != 0] / weight))
        if len(found) == 2:
            break
    return found
