"""One step towards the most probable prior, from one fit.

Functions whose coefficients come out larger than the prior expects ask for a spectrum that gives them more.
"""

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.basis import LADDER, eigenvalues_by_rung
from rlchest.grid.beliefs import OFF_CENTRE, WORTHWHILE, Beliefs
from rlchest.grid.fit import Prior, Spectrum
from rlchest.grid.solver import Solution
from rlchest.runtime.jit import kernel

_CAUTION = 0.45  # log-probability a rung, which takes a spread two deviations above the likeliest


def improved(beliefs: Beliefs, prior: Prior, solution: Solution, noise_var: Real, *, cautious: bool = False) -> Prior:
    """A prior that suits the coefficients that were found with this one.

    A ``cautious`` one has a Doppler spread at the wide end of what they allow, for predicting beyond them.
    """
    basis = solution.basis
    dopplers, doppler_costs = beliefs.doppler.ladder(prior.doppler.spread, basis.time.rung)
    delays, delay_costs = beliefs.delay.ladder(prior.delay.spread, basis.frequency.rung)
    if cautious:
        doppler_costs = doppler_costs - _CAUTION * np.arange(len(LADDER))
    sums = solution.found, noise_var, solution.determined, solution.determined_squared
    ladders = eigenvalues_by_rung("bounded"), doppler_costs, eigenvalues_by_rung(prior.profile), delay_costs
    rungs = np.array([basis.time.rung, basis.frequency.rung])
    factors = _maximise(*sums, basis.energy, basis.gains, basis.functions, *ladders, rungs)
    in_time, in_frequency = _mean_turns(solution.coefficients, basis.functions, basis.neighbour_products)
    doppler = Spectrum(prior.doppler.centre + in_time, dopplers[rungs[0]])
    delay = Spectrum(prior.delay.centre + in_frequency, delays[rungs[1]])
    if abs(doppler.centre) < OFF_CENTRE * doppler.spread:
        doppler = Spectrum(0.0, doppler.spread)
    return Prior(doppler, delay, prior.power * factors, prior.profile)


def differs(prior: Prior, other: Prior) -> bool:
    """Whether the two would give estimates that differ noticeably."""
    for (centre, spread), (other_centre, other_spread) in zip(prior[:2], other[:2], strict=True):
        if spread != other_spread or abs(centre - other_centre) > 0.3 * spread:
            return True
    return not all(2 / 3 < ratio < 3 / 2 for ratio in (prior.power / other.power).tolist())


@kernel
def _mean_turns(coefficients: Complex, functions: Index, neighbour_products: Complex) -> tuple[float, float]:
    """The cycles by which the estimate turns from one element to the next, along time and along frequency."""
    tiles, count = coefficients.reshape((-1, *coefficients.shape[3:])), functions.shape[1]
    turns, own = np.zeros(2, np.complex128), np.empty(count, np.complex64)
    for tile in tiles:
        for k in range(count):
            own[k] = tile[functions[0, k], functions[1, k]]
        for axis in range(2):
            for k in range(count):
                total = np.complex64(0)
                for n in range(count):
                    total += neighbour_products[axis, k, n] * np.conj(own[n])
                turns[axis] += own[k] * total
    return np.angle(turns[0]) / (2 * np.pi), np.angle(turns[1]) / (2 * np.pi)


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
    rungs: Index,
) -> Real:
    """Move ``rungs`` to the most probable spreads, and return each stream's change of power.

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
    d, weight, excess = np.empty((streams, count)), np.empty((streams, count)), np.empty((streams, count))
    factors = np.empty(streams)
    for s in range(streams):
        surplus = slope = 1e-12
        for k in range(count):
            total = max(determined[s, k], 1e-9)
            d[s, k] = min(max(squared[s, k] / total, 1e-5), 0.999999)
            weight[s, k], excess[s, k] = antennas * total / d[s, k], found[s, k] / total
            surplus, slope = surplus + energy[k] * (found[s, k] - total), slope + energy[k] * total * d[s, k]
        # A Newton step for the power, which stays above its own standard error.
        factors[s] = max(1 + surplus / slope, min(np.sqrt(energy[0] / (antennas * slope)), 1.0), 0.02)

    may_narrow = factors.max() > 0.6  # a power that is far too high would be mistaken for too wide a spectrum
    for axis in (1, 0):
        values, costs = (frequency_values, frequency_costs) if axis else (time_values, time_costs)
        start, best = rungs[axis], np.inf
        index = np.minimum(functions[axis], values.shape[1] - 1)
        for rung in range(0 if may_narrow else start, len(costs)):
            cost = costs[rung] - WORTHWHILE * (rung == start)
            for k in range(count if cost < np.inf else 0):
                change = q[k] * values[rung, index[k]] / values[start, index[k]]
                for s in range(streams):
                    v = 1 + d[s, k] * (change * factors[s] - 1)
                    cost += weight[s, k] * (np.log(v) + excess[s, k] / v)
            if cost < best:
                rungs[axis], best = rung, cost
        for k in range(count):
            q[k] *= values[rungs[axis], index[k]] / values[start, index[k]]
    return factors
