"""A quick estimate from the pilots alone, for a frame that starts with training symbols.

The channel is taken as static, times a common phase. Most frames decode from that, and only the rest need a
`GridFrame`. No basis depends on a frame's length, so frames of every length share one table of priors.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.detection.posterior import Estimate
from rlchest.detection.separable import demap_axis
from rlchest.detection.table import DETECTORS, separable_axes
from rlchest.errors import InputError
from rlchest.estimation.whitening import noise_factor
from rlchest.grid.fit.lmmse import Prior, Spectrum
from rlchest.grid.prior.learning import MIN_NOISE
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import power_of
from rlchest.runtime.simd import FLOAT_LANES, if_greater, load, splat, store, sum_of_lanes
from rlchest.waveform.dsp.phase_line import add_wander
from rlchest.wifi.first_pass.training import TrainedGrid, smoothed_training

_STEP_VARS = np.array([0, 1e-4, 1.5e-3, 0.025])  # candidate variances of the phase noise per symbol, in rad^2
_MAX_POWER = 1e12  # times the training's power. An element above it, or not finite, counts as 0.


class FirstPass(NamedTuple):
    llr: Real  # in the order of the data's elements, then streams, then bits
    channel: Complex  # (subcarriers, antennas, streams), at the first symbol
    snr: float  # linear, of one stream at one antenna on one resource element
    delay: Spectrum  # of the first stream
    profile: str

    def prior(self, doppler: Spectrum) -> Prior:
        """For a `GridFrame` to start from."""
        return Prior(doppler, self.delay, np.full(self.channel.shape[2], self.snr), self.profile)


def first_pass(received: Complex, grid: TrainedGrid, constellation: Constellation, detector: str) -> FirstPass:
    """Detect (antennas, symbols, subcarriers), at any scale. The CFO must have been removed.

    One stream of square QAM is demapped axis by axis, and anything else by ``detector``.
    """
    if received.shape[1:] != grid.data.shape:
        raise InputError(f"a frame shaped {received.shape} does not fit a grid of {grid.data.shape} elements")
    received = np.ascontiguousarray(received, np.complex64)
    known, level = _at_pilots(received, grid.places, grid.trained)
    channel, noise_var, determined, delay, profile = smoothed_training(known, grid)
    phasors, residual, first_channel = track_common_phase(
        known, grid.places, grid.values, grid.earlier, grid.weights, grid.trained, channel, noise_var, level, _STEP_VARS
    )
    factor = noise_factor(residual, grid.residuals - determined, _min_noise(len(received)))
    noise = 1 + determined / grid.trained  # with the estimate's error
    if axes := separable_axes(constellation, grid.streams):
        llr, snr = _demap(received, level, phasors, channel, factor, grid.runs, noise, *axes)
        return FirstPass(llr, first_channel, max(snr, 1e-3), delay, profile)

    whitening, (symbols, subcarriers) = np.linalg.inv(factor).astype(np.complex64), np.nonzero(grid.data)
    with np.errstate(all="ignore"):
        elements = (whitening / level.astype(np.float32)) @ received[:, symbols, subcarriers] * phasors[symbols]
        elements[~(abs(elements) < _MAX_POWER**0.5)] = 0
    gains = np.tensordot(whitening, channel, 1).take(subcarriers, axis=2).transpose(2, 0, 1)
    estimate = Estimate(gains, np.full(len(gains), noise, np.float32))
    llr = DETECTORS[detector](elements.T[:, None], estimate, constellation, None, moments=False).llr.reshape(-1)
    power = float(np.vdot(elements, elements).real) / elements.size
    return FirstPass(llr, first_channel, max(power - 1, 1e-3) / grid.streams, delay, profile)


@cache
def _min_noise(antennas: int) -> Real:
    return np.full(antennas, MIN_NOISE)


@kernel
def _at_pilots(received: Complex, places: Index, trained: int) -> tuple[Complex, Real]:
    """The received pilots (antennas, pilots), scaled to unit training power, and each antenna's rms before that."""
    known, level = np.zeros((len(received), len(places)), np.complex128), np.zeros(len(received))
    for antenna in range(len(received)):
        row, energy = known[antenna], 0.0
        for p in range(len(places)):
            row[p] = received[antenna, places[p, 0], places[p, 1]]
        for p in range(trained):
            energy += power_of(row[p]) if power_of(row[p]) < np.inf else 0.0
        level[antenna] = max(math.sqrt(energy / trained), 1e-30)
        scale = 1 / level[antenna]
        for p in range(len(places)):
            value = complex(row[p].real * scale, row[p].imag * scale)
            row[p] = value if power_of(value) < _MAX_POWER else 0j
    return known, level


@kernel
def track_common_phase(
    known: Complex,
    places: Index,
    values: Complex,
    earlier: Index,
    weights: Complex,
    trained: int,
    channel: Complex,
    noise_var: Real,
    level: Real,
    step_vars: Real,
) -> Any:
    """The phasor that removes each symbol's common phase, ``sum(e e^H)`` over the antennas, and `FirstPass.channel`.

    After the training, ``e`` is the difference of two proportional pilots, so that a slow change is not taken as noise.
    """
    (antennas, streams, subcarriers), symbols = channel.shape, np.int64(places[-1, 0]) + 1
    terms, phase, errors = np.zeros(symbols, np.complex128), np.zeros(symbols), np.zeros(known.shape, np.complex128)
    for antenna in range(antennas):
        expected, weight = errors[antenna], 2 / noise_var[antenna]
        for s in range(streams):
            for p in range(len(places)):
                expected[p] += channel[antenna, s, places[p, 1]] * values[p, s]
        for p in range(len(places)):  # the log-likelihood is Re(term exp(-j phase))
            terms[places[p, 0]] += known[antenna, p] * complex(expected[p].real * weight, -expected[p].imag * weight)
    add_wander(terms, 0.0, step_vars, phase)
    phasors = np.zeros(symbols, np.complex64)
    for t in range(symbols):
        same = t > 0 and phase[t] == phase[t - 1]
        phasors[t] = phasors[t - 1] if same else complex(math.cos(phase[t]), -math.sin(phase[t]))

    residual = np.zeros((antennas, antennas), np.complex128)
    first_channel = np.zeros((subcarriers, antennas, streams), np.complex64)
    for antenna in range(antennas):
        rx, error = known[antenna], errors[antenna]
        for p in range(len(places)):
            rx[p] *= phasors[places[p, 0]]
            error[p] = rx[p] - error[p] if p < trained else rx[p] * weights[p, 0] - rx[earlier[p]] * weights[p, 1]
        for other in range(antenna + 1):
            total = 0j
            for p in range(len(places)):
                total += error[p] * errors[other, p].conjugate()
            residual[antenna, other], residual[other, antenna] = total, total.conjugate()
        for s in range(streams):
            for n in range(subcarriers):
                first_channel[n, antenna, s] = channel[antenna, s, n] * phasors[0].conjugate() * level[antenna]
    return phasors, residual, first_channel


@leaf
def _combiner(channel: Complex, factor: Complex, level: Real, weights: Complex, precision: Real) -> None:
    """``h^H C^-1`` for the unscaled samples, and ``h^H C^-1 h`` for each axis, where ``C = factor factor^H``."""
    antennas = len(channel)
    for n in range(channel.shape[2]):
        for i in range(antennas):
            value = channel[i, 0, n] + 0j
            for j in range(i):
                value -= factor[i, j] * weights[j, n]
            weights[i, n] = value * (1 / factor[i, i].real)
            precision[2 * n + 1] = precision[2 * n] = precision[2 * n] + power_of(weights[i, n])
        for i in range(antennas - 1, -1, -1):
            value = weights[i, n].conjugate() + 0j
            for j in range(i + 1, antennas):
                value -= factor[j, i] * weights[j, n] * level[j]
            weights[i, n] = value * (1 / (factor[i, i].real * level[i]))


@kernel
def _demap(
    received: Complex,
    level: Real,
    phasors: Complex,
    channel: Complex,
    factor: Complex,
    runs: Index,
    noise: float,
    levels: Real,
    axes: int,
) -> tuple[Real, float]:
    """One stream, by maximal-ratio combining: its LLRs, and the SNR measured on its data."""
    antennas, symbols, subcarriers = received.shape
    weights, tones = (
        np.zeros((antennas, subcarriers), np.complex64),
        np.zeros(2 * subcarriers + FLOAT_LANES, np.float32),
    )
    _combiner(channel, factor, level, weights, tones)
    combined = np.zeros(symbols * subcarriers + FLOAT_LANES, np.complex64)
    for t in range(symbols):
        out, derotation = combined[t * subcarriers :], phasors[min(t, len(phasors) - 1)]
        for antenna in range(antennas):
            row, weight = received[antenna, t], weights[antenna]
            for n in range(subcarriers):
                out[n] += row[n] * weight[n] * derotation

    # Each run is copied in whole rows of lanes, and the next overwrites the excess.
    parts, precision, at = combined.view(np.float32), np.zeros(2 * len(combined), np.float32), 0
    matched, scale = np.zeros(len(precision), np.float32), 1 / noise
    for run in range(len(runs)):
        first, count = 2 * runs[run, 1], 2 * runs[run, 2]
        for n in range(0, count, FLOAT_LANES):
            value, weight = load(parts, 2 * subcarriers * runs[run, 0] + first + n), load(tones, first + n)
            store(matched, at + n, if_greater(weight * weight * _MAX_POWER, value * value, value * scale, 0.0))
            store(precision, at + n, weight * scale)
        at += count
    store(matched, at, splat(0.0, 1))
    energy = splat(0.0, 1)
    for n in range(0, at, FLOAT_LANES):
        energy += load(matched, n) * load(matched, n) / (load(precision, n) + 1e-30)
    if axes == 1:
        for n in range(at // 2):
            matched[n], precision[n] = matched[2 * n], precision[2 * n]
    bits = round(math.log2(len(levels)))
    llr = np.zeros(at // 2 * axes * bits, np.float32)
    demap_axis(matched, precision, levels, bits, tones, llr)
    return llr, (sum_of_lanes(energy) * noise / (at // 2) - 1) / antennas
