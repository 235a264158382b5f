"""Carrier phase through a single-carrier burst whose receive antennas each have their own oscillator.

No equaliser holds for long there, so there is no line to follow as in `carrier.py`. Instead the data is detected,
and each antenna's phase is fitted to what it should have heard (EM). The fit starts just after the known symbols
and doubles its span, so that the phase it predicts is always near enough to detect with.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.posterior import Estimate
from rlchest.detection.table import DETECTORS, suited_detector
from rlchest.estimation.equaliser import mmse_equaliser
from rlchest.estimation.sufficient import pilot_sums
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.scalars import cycles_of, power_of
from rlchest.waveform.phase_line import follow_line

# Data slots at which the antennas' phases are compared, over so many slots. They have drifted if they differ by so many
# standard deviations and radians; fading that the estimators follow seldom comes to that.
_CHECKS, _CHECKED_SLOTS, _DEVIATIONS, _LEAST_ANGLE = (64, 384), 128, 3.0, 0.15
_CHUNK = 32  # slots that give one term of an antenna's line
_FIRST_CHUNKS = 2  # of data, in the first span
_ROUNDS, _LATE_ROUNDS, _LATE = 3, 2, 1024  # on a span, and on one of over so many slots
_SLOPE_STD = 2 * np.pi * _CHUNK * 5e-4  # in radians a chunk; about what the preamble leaves at -5 dB
_PULSE_RATIO = 4.0  # a slot whose error has more times the usual power counts less
_LEAST_NOISE = 1e-3  # of an antenna's power
# The antennas are tested from this many slots on. They share an oscillator if their frequencies are this near, in
# cycles a slot, which the estimators follow; and the channel is fading if the error has grown by this factor.
_TRIAL_SLOTS, _SAME_FREQUENCY, _FADING = 700, 6e-5, 1.5


@kernel
def antennas_drift(slots: Complex, known: Complex, points: Complex) -> bool:
    """Whether some antenna's phase has left the others' soon after the ``known`` symbols, by hard decisions.

    Oscillators a few hundred hertz apart look like one in the preamble. This is cheap enough for every burst.
    """
    (start, tx), rx = known.shape, slots.shape[1]
    heard, sent = slots[:start].reshape(1, start, rx), known.reshape(1, start, tx)
    equaliser, response, _ = mmse_equaliser(heard, sent)
    cross = pilot_sums(heard, sent, np.empty((0, tx, tx), np.complex128))[1][0]
    snr, level = np.empty(rx), np.zeros(rx)
    for r in range(rx):
        signal = 1e-300
        for t in range(tx):
            signal += power_of(cross[r, t]) / start**2
        for n in range(start):
            level[r] += float(power_of(slots[n, r])) / start
        snr[r] = signal / max(level[r] - signal, 1e-3 * level[r], 1e-300)
    decided, best = np.empty(tx, np.complex128), 0
    for r in range(rx):
        best = r if snr[r] > snr[best] else best
    for first in _CHECKS:
        sums = np.zeros(rx, np.complex128)
        for n in range(start + first, min(start + first + _CHECKED_SLOTS, len(slots))):
            for t in range(tx):
                value = 0j
                for r in range(rx):
                    value += equaliser[t, r] * slots[n, r]
                decided[t] = _nearest(value * (1 / (response[t, t].real + 1e-9)), points)
            for r in range(rx):
                expected = 0j
                for t in range(tx):
                    expected += cross[r, t] * decided[t]
                sums[r] += slots[n, r] * np.conj(expected) if power_of(slots[n, r]) < _PULSE_RATIO * level[r] else 0
        for r in range(rx):
            variance = (1 / snr[r] + 1 / snr[best]) * (0.5 / start + 0.5 / _CHECKED_SLOTS)
            angle = 2 * np.pi * cycles_of(sums[r] * np.conj(sums[best]))
            if angle**2 > _DEVIATIONS**2 * variance + _LEAST_ANGLE**2:
                return True
    return False


@leaf
def _nearest(value: complex, points: Complex) -> complex:
    nearest, least = 0, np.inf
    for n in range(len(points)):
        distance = power_of(value - points[n])
        nearest, least = n if distance < least else nearest, min(distance, least)
    return points[nearest]


def track_antennas(
    slots: Complex, known: Complex, constellation: Constellation, on_trial: bool = False
) -> tuple[Complex, Real] | None:
    """(slots, rx) turned back to the phase of the ``known`` symbols, and each antenna's frequency in cycles a slot.

    ``on_trial`` gives None as soon as it is clear that separate oscillators are not what is wrong.
    """
    (start, tx), total = known.shape, len(slots)
    detect = DETECTORS[suited_detector(constellation, tx)]
    power = abs(slots[: 4 * start]) ** 2
    heard = slots * (1 / (np.sqrt(np.median(power, axis=0)) + 1e-20)).astype(np.float32)
    phase = np.zeros((-(-start // _CHUNK), slots.shape[1]))  # in the middle of each chunk
    channel, noise, _ = _fit(heard[:start], known, np.zeros((tx, tx)), np.zeros((slots.shape[1], tx)))
    first_noise, chunks = noise, len(phase) + _FIRST_CHUNKS
    while len(phase) < total // _CHUNK:
        chunks = min(chunks, total // _CHUNK)
        span = heard[: chunks * _CHUNK]
        for _ in range(_ROUNDS if len(span) <= _LATE else _LATE_ROUNDS):
            level_span = _turned_back(span, phase)
            estimate = Estimate(channel[None], np.diag(noise)[None].astype(complex))
            posterior = detect(level_span[None, start:], estimate, constellation)
            symbols = np.vstack([known, posterior.mean[0]])
            uncertain = posterior.gram[0] - posterior.mean[0].T @ posterior.mean[0].conj()
            channel, noise, weight = _fit(level_span, symbols, uncertain, channel)
            products = span * (symbols @ channel.T.astype(np.complex64)).conj() * weight[:, None]
            terms = products.reshape(chunks, _CHUNK, -1).sum(axis=1).T.astype(complex, order="C")
            phase = np.stack([follow_line(row, 0.0, 1e-3, _SLOPE_STD, True) for row in terms], axis=1)
        if on_trial and (len(span) > _TRIAL_SLOTS or chunks == total // _CHUNK):
            clear = _frequencies(phase)[noise < 0.8 * (noise + np.sum(abs(channel) ** 2, axis=1))]
            if len(clear) < 2 or np.ptp(clear) < _SAME_FREQUENCY or np.mean(noise / first_noise) > _FADING:
                return None
        chunks *= 2
    return (_turned_back(slots, phase), _frequencies(phase)) if len(phase) * _CHUNK >= start + _CHUNK else None


def _frequencies(phase: Real) -> Real:
    return (phase[-1] - phase[0]) / (2 * np.pi * _CHUNK * (len(phase) - 1))


def _turned_back(slots: Complex, phase: Real) -> Complex:
    """Straight between the middles of the chunks, and at the mean frequency beyond the first and the last."""
    time, step = (np.arange(len(slots)) + 0.5) / _CHUNK - 0.5, (phase[-1] - phase[0]) / (len(phase) - 1)
    places, turns = np.r_[-1, : len(phase), time[-1] + len(phase)], np.empty_like(slots)
    for antenna, row in enumerate(phase.T):
        ends = np.r_[row[0] - step[antenna], row, row[-1] + step[antenna] * (time[-1] + 1)]
        angle = np.interp(time, places, -ends).astype(np.float32)
        turns.real[:, antenna], turns.imag[:, antenna] = np.cos(angle), np.sin(angle)
    return slots * turns


def _fit(heard: Complex, symbols: Complex, uncertain: Complex, channel: Complex) -> tuple[Complex, Real, Real]:
    """A better channel (rx, tx), each antenna's noise variance, and each slot's weight.

    ``uncertain`` is the sum of the symbols' covariances. The errors that ``channel`` leaves show the pulses.
    """
    error = np.sum(abs(heard - symbols @ channel.T.astype(np.complex64)) ** 2, axis=1) + 1e-12
    weight = np.minimum(_PULSE_RATIO * np.median(error) / error, 1) ** 2
    weighted, uncertain = symbols.conj().T * weight, uncertain * weight.mean()
    channel = np.linalg.solve(weighted @ symbols + uncertain.T + 1e-3 * np.eye(len(uncertain)), weighted @ heard).T
    errors = weight @ abs(heard - symbols @ channel.T.astype(np.complex64)) ** 2
    errors = errors + np.einsum("rt,tu,ru->r", channel, uncertain, channel.conj()).real
    return channel, np.maximum(errors / weight.sum(), _LEAST_NOISE), weight
