"""An OFDM burst's timing, carrier and clock, from its cyclic prefixes and its pilots."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import cycles_of, phasor, power_of

# An antenna gets its own CFO if that differs by this many standard errors and by this fraction of the subcarrier
# spacing, about what fading causes. It gets its own timing if that raises the prefix correlation by this factor.
_ERRORS_APART, _MIN_APART, _BETTER_TIMING = 4.0, 0.015, 1.25
_MAX_CFO_ERROR = 0.02  # in cycles; an antenna with a poorer estimate follows the others
_LOUDEST_TONE = 6.0  # times the median; a pilot tone above it is weighted down, since it may hold an interferer
_CLOCK_STD = 40e-6


class ByPrefixes(NamedTuple):
    shifts: Index  # (antennas,): samples from the first that was tried to the first prefix
    cfos: Real  # (antennas,): the CFO relative to the rough estimate, in subcarrier spacings
    turn: float  # the same, from all the antennas together
    apart: bool  # whether their carriers differ


@kernel
def prefix_correlation(samples: Complex, first: int, width: int, size: int, period: int, symbols: int) -> Complex:
    """Correlate samples one FFT length apart, at ``width`` offsets in each symbol from ``first``: (antennas, width)."""
    correlation, power = np.zeros((len(samples), width), np.complex128), np.empty(width)
    for r in range(len(samples)):
        power.fill(1e-300)
        for start in range(first, min(first + symbols * period, samples.shape[1] - size - width), period):
            early, late, sums = samples[r, start:], samples[r, start + size :], correlation[r]
            for n in range(width):
                a, b = np.complex128(early[n]), np.complex128(late[n])
                sums[n] += b * np.conj(a)
                power[n] += power_of(a) + power_of(b)
        for n in range(width):
            correlation[r, n] *= -2 / power[n]  # the half-subcarrier shift makes the prefix a negated copy
    return correlation


@kernel
def fit_prefixes(correlation: Complex, prefix: int, symbols: int, rough: float) -> ByPrefixes:
    """Estimate timing and residual CFO from `prefix_correlation`. ``rough`` is the coarse CFO in subcarriers."""
    antennas, places = len(correlation), correlation.shape[1] - prefix + 1
    heights, shifts = np.zeros((antennas + 1, places)), np.zeros(antennas + 1, np.int64)  # the last row is for all
    for r in range(antennas + 1):
        for shift in range(places):
            if r < antennas:
                total = 0j
                for n in range(prefix):
                    total += correlation[r, shift + n]
                heights[r, shift] = np.sqrt(power_of(total))
                heights[antennas, shift] += heights[r, shift]
            shifts[r] = shift if heights[r, shift] > heights[r, shifts[r]] else shifts[r]

    sums, together = np.zeros(antennas, np.complex128), 0j
    for r in range(antennas):
        if heights[r, shifts[r]] < max(_BETTER_TIMING * heights[r, shifts[-1]], 5 * np.sqrt(prefix / symbols)):
            shifts[r] = shifts[-1]
        for value in correlation[r, shifts[r] : shifts[r] + prefix]:
            # Weight each sample by its SNR, which interference from the previous symbol lowers.
            sums[r] += value * (np.sqrt(power_of(value)) / (1.01 - power_of(value)))
        together += sums[r]
    common_cfo, cfos, apart = cycles_of(together * phasor(-rough)), np.empty(antennas), False
    for r in range(antennas):
        error = 1 / (2 * np.pi * np.sqrt(2 * symbols * np.sqrt(power_of(sums[r])) + 1e-300))
        cfos[r] = cycles_of(sums[r] * np.conj(together)) if error < _MAX_CFO_ERROR else 0.0
        apart |= abs(cfos[r]) > max(_ERRORS_APART * error, _MIN_APART)
    for r in range(antennas):
        cfos[r] = common_cfo + cfos[r] * apart
    return ByPrefixes(shifts[:antennas], cfos, common_cfo, apart)


@kernel
def levelled_tones(despread: Complex) -> Complex:
    """(times, tones, layers, antennas) in double precision, with unusually strong tones attenuated."""
    times, tones, layers, antennas = despread.shape
    values, power = despread.reshape(times, tones, layers * antennas), np.full(tones, 1e-300)
    for t in range(times):
        for k in range(tones):
            for value in values[t, k]:
                power[k] += power_of(np.complex128(value))
    median = np.inf
    for own in power:
        below = 0
        for other in power:
            below += other <= own
        median = min(median, own) if 2 * below > tones else median
    channel = np.empty(values.shape, np.complex128)
    for k in range(tones):
        weight = min(_LOUDEST_TONE * median / power[k], 1.0)
        for t in range(times):
            for n in range(values.shape[2]):
                channel[t, k, n] = values[t, k, n] * weight
    return channel.reshape(despread.shape)


@kernel
def coherence(channel: Complex) -> float:
    """The correlation of adjacent pilots within a resource block: near 1 if the CFO has no alias error.

    Shape: (times, tones, layers, antennas), with three tones in each block. Beams may change from one to the next.
    """
    triples = channel.reshape(len(channel) * channel.shape[1] // 3, 3, channel.shape[2] * channel.shape[3])
    total, lower, upper = 0j, 1e-300, 1e-300
    for block in range(len(triples)):
        for k in range(2):
            for n in range(triples.shape[2]):
                a, b = triples[block, k, n], triples[block, k + 1, n]
                total, lower, upper = total + b * np.conj(a), lower + power_of(a), upper + power_of(b)
    return abs(total) / np.sqrt(lower) / np.sqrt(upper)


@kernel
def pilot_offsets(channel: Complex, cycles: Real, lag: float, apart: bool) -> tuple[Real, float, float]:
    """The residual CFO of each antenna and of all together, and the clock offset, from the pilots' phase rotation.

    Shapes: (times, tones, layers, antennas), with times ``lag`` samples apart and tones at these ``cycles`` a sample.
    """
    times, tones, layers, antennas = channel.shape
    steps, own, together = np.zeros((antennas, tones), np.complex128), np.zeros(antennas, np.complex128), 0j
    for r in range(antennas):
        power = 1e-300
        for t in range(times):
            for k in range(tones):
                for s in range(layers):
                    power += power_of(channel[t, k, s, r])
                    steps[r, k] += channel[t, k, s, r] * np.conj(channel[t - 1, k, s, r]) if t else 0j
        for k in range(tones):
            steps[r, k] *= 1 / power
            own[r] += steps[r, k]
        together += own[r]
    by_tone, offsets = np.zeros(tones, np.complex128), np.empty(antennas)
    for r in range(antennas):
        offsets[r] = cycles_of(own[r] if apart else together)
        back = phasor(-offsets[r])
        for k in range(tones):
            by_tone[k] += steps[r, k] * back

    # Weighted least-squares fit of phase against frequency. The slope is shrunk to 0 by its variance and the prior.
    weight, weights, centre, leverage, slope, scatter = np.empty(tones), 0.0, 0.0, 1e-300, 0.0, 0.0
    for k in range(tones):
        weight[k] = np.sqrt(power_of(by_tone[k])) + 1e-300
        weights, centre = weights + weight[k], centre + weight[k] * cycles[k]
    centre /= weights
    for k in range(tones):
        leverage += weight[k] * (cycles[k] - centre) ** 2
        slope += by_tone[k].imag * (cycles[k] - centre)
    slope /= leverage
    for k in range(tones):
        scatter += ((by_tone[k].imag - slope * weight[k] * (cycles[k] - centre)) * (cycles[k] - centre) / leverage) ** 2
    slope /= 2 * np.pi * (1 + scatter / (2 * np.pi * lag * _CLOCK_STD) ** 2)
    for r in range(antennas):
        offsets[r] = (offsets[r] - slope * centre) / lag
    return offsets, (cycles_of(together) - slope * centre) / lag, -slope / lag
