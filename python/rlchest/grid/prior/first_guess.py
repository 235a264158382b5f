"""Where the search for a prior starts: from the correlation between pilots."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index
from rlchest.grid.fit.lmmse import Prior, Spectrum
from rlchest.grid.layout import Grid
from rlchest.grid.planes import energies
from rlchest.grid.prior.beliefs import GIVEN, OFF_CENTRE, Beliefs
from rlchest.runtime.cache import cached_arrays
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import power_of

_FIRST_SNR = 10.0  # taken where the pilots have no redundancy
_FILLING = 0.35  # a spread times the pilots' lag, in radians, above which it fills a third of their Nyquist band
_LONGEST_LAG = 512
_ENOUGH_PAIRS = 20  # so that a preamble still counts beside a long comb, whose wide lag would alias the delay


class _Correlation(NamedTuple):
    angle: float  # 2 pi times the lag
    value: complex
    variance: float  # of its real part


class HeardPilots:
    """Takes (antennas, pilots), of which ``count`` are not erased. On those each antenna has unit power."""

    def __init__(self, grid: Grid, samples: Complex, count: int) -> None:
        self.grid, self.count = grid, count
        self.energy = energies(samples)
        self.correlations: tuple[list[_Correlation], ...] = [], []  # along time and frequency, at up to two lags
        # An upper bound on the noise, with a margin: the difference of neighbouring pilots, on the smoother axis.
        self.max_noise = math.inf
        for axis, found in enumerate(self.correlations):
            for lag, *pairs in _pilot_pairs(grid, axis):
                total, squares, difference = _pair_sums(samples, *pairs)
                size, power = len(samples) * len(pairs[0]), abs(total) ** 2
                if not found:
                    self.max_noise = min(self.max_noise, difference / size * (1.2 + 4 / math.sqrt(size)))
                variance = (squares - power / size) / 2 if size > 1 else power
                found.append(_Correlation(2 * math.pi * lag, total, max(variance, 1e-12 * power)))


def first_guesses(pilots: HeardPilots, beliefs: Beliefs) -> list[Prior]:
    """Priors from the pilots' correlation at a few lags. The hyperprior holds unless they clearly contradict it.

    A spectrum that fills much of the pilots' Nyquist band is mistaken for noise if the search starts too narrow. So
    where the pilots suggest one, there is a second guess.
    """
    measured, pilot_power = pilots.correlations, pilots.grid.pilot_power
    # A lower bound on the signal power without noise.
    power = max([0, *(abs(lags[0].value) - lags[0].variance ** 0.5 for lags in measured if lags)])
    sure, possible = [], []
    for belief, lags in zip(beliefs, measured, strict=True):
        centre, least, likeliest = 0.0, 0.0, 0.0
        if lags and (near := lags[0]).value != 0:
            centre, variance = cmath.phase(near.value) / near.angle, near.variance / abs(near.value * near.angle) ** 2
            likely = max(belief.median**2, centre**2 - 9 * variance)
            centre *= likely / (likely + variance)
            if belief.deviation != GIVEN:
                shorter, longer = [_Correlation(0.0, power, 0.0), *lags][-2:]
                least, likeliest = _spread(shorter, longer, 2), _spread(shorter, longer, 0)
                likeliest *= likeliest * near.angle > _FILLING
        sure.append(Spectrum(centre, belief.quantised(max(belief.median, least))))
        possible.append(Spectrum(centre, belief.quantised(likeliest)) if likeliest > 2 * sure[-1].spread else sure[-1])
    if abs(sure[0].centre) > OFF_CENTRE * sure[0].spread:  # a carrier offset, or just this frame's share of the spread
        possible[0] = Spectrum(0.0, beliefs.doppler.quantised(max(possible[0].spread, abs(sure[0].centre) * 0.7)))
    signal = min(power * pilot_power / len(pilots.energy), 0.99)
    powers = np.full(pilots.grid.streams, (max(signal / (1 - signal), 1) if power else _FIRST_SNR) / pilot_power)
    return [Prior(doppler, delay, powers) for doppler, delay in dict.fromkeys(map(tuple, (sure, possible)))]


@kernel
def _pair_sums(samples: Complex, first: Index, second: Index, weights: Complex) -> tuple[complex, float, float]:
    """The sum of the pairs' weighted products and of those squared, and half of the pairs' squared differences."""
    total, aligned, squares, energy = 0j, 0j, 0.0, 0.0
    for n in range(len(weights)):
        weight, products, sizes = complex(weights[n]), 0j, 0.0
        for r in range(len(samples)):
            early, late = np.complex128(samples[r, np.uintp(first[n])]), np.complex128(samples[r, np.uintp(second[n])])
            products += late * np.conj(early)
            sizes, energy = sizes + power_of(early) * power_of(late), energy + power_of(early) + power_of(late)
        total, squares = total + products * weight, squares + sizes * power_of(weight)
        aligned += products * weight * (1 / np.sqrt(power_of(weight)))
    return total, squares, energy / 2 - abs(aligned)


def _spread(near: _Correlation, far: _Correlation, errors: float) -> float:
    """The spread of a Gaussian spectrum with this fall in correlation, after allowing ``errors`` standard errors."""
    most = max(abs(far.value) + errors * math.sqrt(near.variance + far.variance), abs(near.value) / 4, 1e-30)
    return math.sqrt(2 * math.log(max(abs(near.value) / most, 1)) / (far.angle**2 - near.angle**2))


@cached_arrays
def _pilot_pairs(grid: Grid, axis: int) -> list[tuple[int, Index, Index, Complex]]:
    """The shortest lag at which many pairs of pilots are correlated, and the next that is at least twice as long.

    Each comes with the two pilots of every such pair, and the weights that make their products a correlation.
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
        overlap = np.einsum("ns,ns->n", pilots[first], pilots[first + lag * stride].conj())
        if (weight := np.vdot(overlap, overlap).real) > many:
            early, late = (np.searchsorted(grid.pilot_index, first[overlap != 0] + n * stride) for n in (0, lag))
            found.append((lag, early, late, (overlap[overlap != 0] / weight).astype(np.complex64)))
        if len(found) == 2:
            break
    return found
