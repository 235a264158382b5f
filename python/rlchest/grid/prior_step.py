"""One step towards the most probable prior, from one fit.

Functions whose coefficients come out larger than the prior expects ask for a spectrum that gives them more.
"""

import numpy as np

from rlchest.arrays import Index, Real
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
    found = (1 / (noise_var * len(noise_var))) @ solution.found.reshape(len(noise_var), -1)
    spectra, ladders = [], []
    axes = zip(beliefs, prior[:2], (basis.time, basis.frequency), ("bounded", prior.profile), strict=True)
    for belief, spectrum, axis, shape in axes:
        spreads, costs = belief.ladder(spectrum.spread, axis.rung)
        spectra.append(spreads)
        ladders += [eigenvalues_by_rung(shape), costs]
    ladders[1] = ladders[1] - _CAUTION * cautious * np.arange(len(LADDER))
    sums = found.reshape(solution.amplitude.shape), solution.determined, solution.determined_squared
    rungs, shares = np.array([basis.time.rung, basis.frequency.rung]), 1 / basis.gains.astype(float) ** 2
    factors = _maximise(*sums, len(noise_var), basis.energy, shares, basis.functions, *ladders, rungs)

    coefficients = solution.coefficients[..., basis.functions[0], basis.functions[1]].reshape(-1, len(shares))
    turns = np.angle([np.vdot(coefficients, coefficients @ products) for products in basis.neighbour_products])
    doppler, delay = (
        Spectrum(old.centre + float(turn) / (2 * np.pi), spreads[rung])
        for old, turn, spreads, rung in zip(prior[:2], turns, spectra, rungs, strict=True)
    )
    if abs(doppler.centre) < OFF_CENTRE * doppler.spread:
        doppler = Spectrum(0.0, doppler.spread)
    return Prior(doppler, delay, prior.power * factors, prior.profile)


def differs(prior: Prior, other: Prior) -> bool:
    """Whether the two would give estimates that differ noticeably."""
    for (centre, spread), (other_centre, other_spread) in zip(prior[:2], other[:2], strict=True):
        if spread != other_spread or abs(centre - other_centre) > 0.3 * spread:
            return True
    return bool(abs(np.log(prior.power / other.power)).max() > 0.4)


@kernel
def _maximise(
    found: Real,
    determined: Real,
    squared: Real,
    antennas: int,
    energy: Real,
    shares: Real,
    functions: Index,
    time_values: Real,
    time_costs: Real,
    frequency_values: Real,
    frequency_costs: Real,
    rungs: Index,
) -> Real:
    """Move ``rungs`` to the most probable spreads, and return each stream's change of power.

    The coefficients are taken as independent. If one's prior variance changes by ``q``, that of its observation does by
    ``v = 1 + d (q - 1)``, where ``d`` is how far it is determined, and it costs ``ln(v) + excess / v``. ``shares`` is
    the part of each function's energy that is not there just to test the spread.
    """
    streams, count = found.shape
    d, weight, excess = np.empty((streams, count)), np.empty((streams, count)), np.empty((streams, count))
    factors, q = np.empty(streams), shares.copy()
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
