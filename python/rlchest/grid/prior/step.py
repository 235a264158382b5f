"""One step towards the most probable prior, from one fit.

Where basis coefficients come out larger than the prior expects, the spectrum changes to give them more variance.
"""

import cmath

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.fit.basis import SPREAD_LEVELS, eigenvalues_by_level
from rlchest.grid.fit.lmmse import Prior, Spectrum
from rlchest.grid.fit.solver import Solution
from rlchest.grid.prior.beliefs import MIN_GAIN, OFF_CENTRE, Beliefs
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, log2, splat, sum_of_lanes

# A log-probability bonus per half octave, which selects a spread two standard deviations above the likeliest.
_WIDENING_BONUS = 0.45 * np.arange(len(SPREAD_LEVELS))


def improved(beliefs: Beliefs, prior: Prior, solution: Solution, noise_var: Real, *, cautious: bool = False) -> Prior:
    """A prior that suits the coefficients that were found with this one.

    A ``cautious`` one has a Doppler spread at the wide end of what they allow, for predicting beyond them.
    """
    basis = solution.basis
    dopplers, doppler_costs = beliefs.doppler.candidates(prior.doppler.spread, basis.time.level)
    delays, delay_costs = beliefs.delay.candidates(prior.delay.spread, basis.frequency.level)
    if cautious:
        doppler_costs = doppler_costs - _WIDENING_BONUS
    sums = solution.found, noise_var, solution.determined, solution.determined_squared
    tables = eigenvalues_by_level("bounded"), doppler_costs, eigenvalues_by_level(prior.profile), delay_costs
    levels = np.array([basis.time.level, basis.frequency.level])
    factors = _maximise(*sums, basis.energy, basis.gains, basis.functions, *tables, levels)
    products = basis.time.eigenvectors.neighbour_products, basis.frequency.eigenvectors.neighbour_products
    values = basis.time.values, basis.frequency.values
    in_time, in_frequency = _mean_rotations(solution.coefficients, basis.counts[1], products, values)
    doppler = Spectrum(prior.doppler.centre + in_time, dopplers[levels[0]])
    delay = Spectrum(prior.delay.centre + in_frequency, delays[levels[1]])
    if abs(doppler.centre) < OFF_CENTRE * doppler.spread:
        doppler = Spectrum(0.0, doppler.spread)
    return Prior(doppler, delay, prior.power * factors, prior.profile)


def widening(prior: Prior, other: Prior) -> float:
    """The largest factor by which ``other`` widens a spread."""
    return max(other.doppler.spread / prior.doppler.spread, other.delay.spread / prior.delay.spread)


def differs(prior: Prior, other: Prior) -> bool:
    """Whether the two would give estimates that differ noticeably."""
    for (centre, spread), (other_centre, other_spread) in zip(prior[:2], other[:2], strict=True):
        if spread != other_spread or abs(centre - other_centre) > 0.3 * spread:
            return True
    return not all(2 / 3 < ratio < 3 / 2 for ratio in (prior.power / other.power).tolist())


@kernel
def _mean_rotations(
    coefficients: Complex, count: int, neighbour_products: tuple[Complex, Complex], values: tuple[Real, Real]
) -> tuple[float, float]:
    """The estimate's mean phase rotation from one element to the next, in cycles, along time and along frequency."""
    in_time = in_frequency = 0j
    for tile in coefficients.reshape((-1, *coefficients.shape[3:])):
        for a in range(len(tile)):
            for b in range(count):
                if tile[a, b] != 0:
                    along = across = np.complex64(0)
                    for n in range(len(tile)):
                        along += neighbour_products[0][a, n] * np.conj(tile[n, b])
                    for n in range(count):
                        across += neighbour_products[1][b, n] * np.conj(tile[a, n])
                    in_time += tile[a, b] * along * values[1][b]
                    in_frequency += tile[a, b] * across * values[0][a]
    return cmath.phase(in_time) / (2 * np.pi), cmath.phase(in_frequency) / (2 * np.pi)


@leaf
def _cost(terms: Real, change: Real, factors: Real) -> float:
    """``sum(weight (ln(v) + excess / v))``. ``terms`` holds ``d``, the weight and the excess, for each stream."""
    total = splat(0.0, 1)
    for s in range(len(factors)):
        for k in range(0, len(change), FLOAT_LANES):
            d = load(terms, (0, s, k))
            v = (1.0 - d) + d * load(change, k) * factors[s]
            total += load(terms, (1, s, k)) * (log2(v) * np.log(2.0) + load(terms, (2, s, k)) / v)
    return sum_of_lanes(total)


@kernel
def _maximise(
    by_antenna: Real,
    noise_var: Real,
    determined: Real,
    squared: Real,
    energy: Real,
    gains: Real,
    functions: Index,
    time_values: Real,
    time_costs: Real,
    frequency_values: Real,
    frequency_costs: Real,
    levels: Index,
) -> Real:
    """Move ``levels`` to the most probable spreads, and return each stream's change of power.

    The coefficients are taken as independent. If one's prior variance changes by ``q``, that of its observation does by
    ``v = 1 + d (q - 1)``, where ``d`` is how far it is determined, and it costs ``ln(v) + excess / v``.
    """
    antennas, streams, count = by_antenna.shape
    found, q = np.zeros((streams, count)), np.empty(count)
    for k in range(count):
        q[k] = 1 / np.float64(gains[k]) ** 2  # a function that only tests the spread has less energy than it was given
        for r in range(antennas):
            for s in range(streams):
                found[s, k] += by_antenna[r, s, k] / (antennas * noise_var[r])
    change = np.zeros(-(-count // FLOAT_LANES) * FLOAT_LANES, np.float32)
    terms, factors = np.zeros((3, streams, len(change)), np.float32), np.empty(streams)
    d, weight, excess = terms[0], terms[1], terms[2]
    for s in range(streams):
        surplus = slope = 1e-12
        for k in range(count):
            total = max(determined[s, k], 1e-9)
            d[s, k] = min(max(squared[s, k] / total, 1e-5), 0.999999)
            weight[s, k], excess[s, k] = antennas * total / d[s, k], found[s, k] / total
            surplus, slope = surplus + energy[k] * (found[s, k] - total), slope + energy[k] * total * d[s, k]
        # A Newton step for the power, which stays above its own standard error.
        factors[s] = max(1 + surplus / slope, min(np.sqrt(energy[0] / (antennas * slope)), 1.0), 0.02)

    may_narrow = False  # a power that is far too high would be mistaken for too wide a spectrum
    for factor in factors:
        may_narrow |= factor > 0.6
    for axis in (1, 0):
        values, costs = (frequency_values, frequency_costs) if axis else (time_values, time_costs)
        start, best = levels[axis], np.inf
        index, last = functions[axis], values.shape[1] - 1
        for level in range(0 if may_narrow else start, len(costs)):
            if costs[level] == np.inf:
                continue
            for k in range(count):
                change[k] = q[k] * values[level, min(index[k], last)] / values[start, min(index[k], last)]
            cost = costs[level] - MIN_GAIN * (level == start) + _cost(terms, change, factors)
            if cost < best:
                levels[axis], best = level, cost
        for k in range(count):
            q[k] *= values[levels[axis], min(index[k], last)] / values[start, min(index[k], last)]
    return factors
