"""A quick estimate from the pilots alone, for a frame that opens with training symbols.

The channel is taken as still, times a common phase. Most frames decode from that, and only the rest need a
`GridFrame`. Nothing here depends on a frame's length, so frames of every length share one table of priors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.detection.posterior import Estimate
from rlchest.detection.separable import axes_of, demap_axis
from rlchest.detection.table import DETECTORS
from rlchest.errors import InputError
from rlchest.grid.fit import Prior, Spectrum
from rlchest.grid.noise import noise_factor
from rlchest.grid.prior import LEAST_NOISE
from rlchest.grid.training import smoothed_training
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.scalars import power_of
from rlchest.runtime.simd import FLOAT_LANES
from rlchest.waveform.phase_line import add_wander

_WANDERS = np.array([0, 1e-4, 1.5e-3, 0.025])  # the variances of the phase's step that are tried, in rad^2
_WILD = 1e12  # times the training's power. An element above it, or not finite, counts as 0.


class FirstPass(NamedTuple):
    llr: Real  # in the order of the data's elements, then streams, then bits
    channel: Complex  # (subcarriers, antennas, streams), at the first symbol
    snr: float  # what one stream brings to one antenna on an element, over the noise
    delay: Spectrum  # of the first stream
    profile: str

    def prior(self, doppler: Spectrum) -> Prior:
        """For a `GridFrame` to start from."""
        return Prior(doppler, self.delay, np.full(self.channel.shape[2], self.snr), self.profile)


def first_pass(
    received: Complex, pilots: Complex, data: Mask, constellation: Constellation, detector: str
) -> FirstPass:
    """Detect (antennas, symbols, subcarriers), at any scale. ``pilots`` and ``data`` are as for a `Grid`.

    The symbols before the first data are the training, as `smoothed_training` needs it. The carrier's offset must have
    been removed. One stream of square QAM is demapped axis by axis, and anything else by ``detector``.
    """
    antennas, streams = len(received), pilots.shape[2]
    training = int(data.argmax()) // data.shape[1]
    if not (training and received.shape[1:] == pilots.shape[:2] == data.shape):
        raise InputError(f"a frame shaped {received.shape} does not fit pilots {pilots.shape} that open with training")
    received, pilots = np.ascontiguousarray(received, np.complex64), np.ascontiguousarray(pilots, np.complex64)
    places = _pilot_places(pilots)
    known, level = _at_pilots(received, places, training)
    channel, noise_var, determined, delay, profile = smoothed_training(known, pilots, places, training)
    phase = np.zeros(len(data))
    add_wander(_phase_terms(known, pilots, places, channel, noise_var), 0.0, _WANDERS, phase)
    residual, count, trained, turns, opening = _residual(known, pilots, places, training, channel, phase, level)

    if antennas == 1:
        whitening = np.array([[max(residual.item().real / (count - determined), LEAST_NOISE) ** -0.5]], complex)
    else:
        whitening = np.linalg.inv(noise_factor(residual, count - determined, np.full(antennas, LEAST_NOISE)))
    noise = 1 + determined / trained  # with the estimate's error
    elements, white, power = _whitened(received, level, data, channel, turns, whitening)
    if streams == 1 and (axes := axes_of(constellation)):
        llr = _demap(elements, white, data, noise, *axes, constellation.bits)
    else:
        gains = white.take(np.nonzero(data)[1], axis=2).transpose(2, 0, 1)
        estimate = Estimate(gains, np.full(len(gains), noise, np.float32))
        llr = DETECTORS[detector](elements.T[:, None], estimate, constellation, None, moments=False).llr.reshape(-1)
    return FirstPass(llr, opening, max(power - 1, 1e-3) / streams, delay, profile)


@kernel
def _pilot_places(pilots: Complex) -> Index:
    """The symbol and the subcarrier of each element with a pilot: (pilots, 2), in order."""
    places, count = np.empty((pilots.size, 2), np.int64), 0
    for t in range(len(pilots)):
        for n in range(pilots.shape[1]):
            if pilots[t, n, 0]:
                places[count, 0], places[count, 1] = t, n
                count += 1
    return places[:count]


@kernel
def _at_pilots(received: Complex, places: Index, training: int) -> tuple[Complex, Real]:
    """What came at the pilots, (antennas, pilots), with the training at unit power; and the levels taken out."""
    known, level = np.zeros((len(received), len(places)), np.complex128), np.zeros(len(received))
    for antenna in range(len(received)):
        energy, count = 0.0, 0
        for p in range(len(places)):
            known[antenna, p] = received[antenna, places[p, 0], places[p, 1]]
            if places[p, 0] < training and power_of(known[antenna, p]) < np.inf:
                energy, count = energy + power_of(known[antenna, p]), count + 1
        level[antenna] = max(math.sqrt(energy / max(count, 1)), 1e-30)
        for p in range(len(places)):
            value = known[antenna, p] * (1 / level[antenna])
            known[antenna, p] = value if power_of(value) < _WILD else 0j
    return known, level


@leaf
def _expected(channel: Complex, pilots: Complex, antenna: int, t: int, n: int) -> Any:
    total = np.complex64(0)
    for s in range(pilots.shape[2]):
        total += channel[antenna, s, n] * pilots[t, n, s]
    return total


@kernel
def _phase_terms(known: Complex, pilots: Complex, places: Index, channel: Complex, noise_var: Real) -> Complex:
    """For each symbol, the term whose product with ``exp(-j phase)`` has the log-likelihood as its real part."""
    terms = np.zeros(len(pilots), np.complex128)
    for antenna in range(len(known)):
        weight = 2 / noise_var[antenna]
        for p in range(len(places)):
            t, n = places[p, 0], places[p, 1]
            terms[t] += known[antenna, p] * _expected(channel, pilots, antenna, t, n).conjugate() * weight
    return terms


@kernel
def _residual(
    known: Complex, pilots: Complex, places: Index, training: int, channel: Complex, phase: Real, level: Real
) -> Any:
    """``sum(e e^H)`` over the antennas, how many terms it has, and how many of them are of the training. Also each
    symbol's turn back by the ``phase``, and the channel at the first, as `FirstPass` has it.

    A later pilot is compared with the one before it that was alike, so that a channel's change does not pass for noise.
    """
    antennas, streams, subcarriers = channel.shape
    residual, error = np.zeros((antennas, antennas), np.complex128), np.zeros(antennas, np.complex128)
    turns, opening = np.zeros(len(phase), np.complex128), np.zeros((subcarriers, antennas, streams), np.complex64)
    for t in range(len(phase)):
        same = t > 0 and phase[t] == phase[t - 1]
        turns[t] = turns[t - 1] if same else complex(math.cos(phase[t]), -math.sin(phase[t]))
    earlier, count, trained = np.zeros((streams * subcarriers, antennas), np.complex128), 0, 0
    for p in range(len(places)):
        t, n = places[p, 0], places[p, 1]
        likeness, now, then, slot = 0j, 0.0, 0.0, t % streams * subcarriers + n
        for s in range(streams * (t >= training and t >= streams)):
            likeness += pilots[t, n, s] * pilots[t - streams, n, s].conjugate()
            now, then = now + power_of(pilots[t, n, s]), then + power_of(pilots[t - streams, n, s])
        alike = power_of(likeness) > 0.999 * now * then
        for antenna in range(antennas):
            value = known[antenna, p] * turns[t]
            if alike:
                error[antenna] = (value - earlier[slot, antenna] * likeness * (1 / then)) * math.sqrt(
                    then / (then + now)
                )
            else:
                error[antenna] = value - _expected(channel, pilots, antenna, t, n)
            earlier[slot, antenna] = value
        if alike or t < training:
            count, trained = count + 1, trained + (t < training)
            for i in range(antennas):
                for j in range(antennas):
                    residual[i, j] += error[i] * error[j].conjugate()
    for antenna in range(antennas):
        for s in range(streams):
            for n in range(subcarriers):
                opening[n, antenna, s] = channel[antenna, s, n] * turns[0].conjugate() * level[antenna]
    return residual, count, trained, turns, opening


@kernel
def _whitened(received: Complex, level: Real, data: Mask, channel: Complex, turns: Complex, whitening: Complex) -> Any:
    """In white noise and without the common phase: the data (antennas, elements), the channel, and the data's power."""
    antennas, streams, subcarriers = channel.shape
    count, marks = 0, data.reshape(-1)
    for n in range(len(marks)):
        count += marks[n]
    elements, white = np.zeros((1, antennas, count), np.complex64)[0], np.zeros(channel.shape, np.complex64)
    energy, finite = np.float32(0), 0
    for antenna in range(antennas):
        out = elements[antenna]
        for other in range(antennas):
            weight, at = whitening[antenna, other], np.uint64(0)
            for s in range(streams):
                for n in range(subcarriers):
                    white[antenna, s, n] += weight * channel[other, s, n]
            for t in range(len(data)):
                factor, row = np.complex64(weight * turns[t] * (1 / level[other])), received[other, t]
                for n in range(subcarriers):
                    if data[t, n]:
                        out[at] += row[n] * factor
                        at += np.uint64(1)
        for n in range(count):
            tame = power_of(out[n]) < np.float32(_WILD)
            out[n] = out[n] if tame else np.complex64(0)
            energy, finite = energy + power_of(out[n]), finite + tame
    return elements, white, energy / max(finite, 1)


@kernel
def _demap(elements: Complex, channel: Complex, data: Mask, noise: float, levels: Real, axes: int, bits: int) -> Real:
    """One stream, by maximal-ratio combining."""
    count, scale = elements.shape[1], np.float32(1 / noise)
    matched, precision = (
        np.zeros(axes * count + FLOAT_LANES, np.float32),
        np.zeros(axes * count + FLOAT_LANES, np.float32),
    )
    for antenna in range(len(elements)):
        heard, gains, at = elements[antenna], channel[antenna, 0], np.uint64(0)
        for t in range(len(data)):
            for n in range(len(gains)):
                if data[t, n]:
                    value, weight, to = (
                        heard[at] * gains[n].conjugate(),
                        power_of(gains[n]) * scale,
                        at * np.uint64(axes),
                    )
                    matched[to] += value.real * scale
                    precision[to] += weight
                    if axes > 1:
                        matched[to + np.uint64(1)] += value.imag * scale
                        precision[to + np.uint64(1)] += weight
                    at += np.uint64(1)
    llr = np.zeros(count * bits, np.float32)
    demap_axis(matched, precision, levels, bits // axes, np.zeros(FLOAT_LANES, np.float32), llr)
    return llr
