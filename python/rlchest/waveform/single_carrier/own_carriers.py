"""Carrier phase tracking for a single-carrier burst whose receive antennas each have their own oscillator.

A fixed equaliser soon becomes outdated, so the M-th power method of `carrier.py` fails. Instead the data is detected,
and each antenna's phase is fitted against the reconstructed signal (EM). The fit starts just after the known symbols
and doubles its span, so that the extrapolated phase is always accurate enough for detection.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.posterior import Estimate
from rlchest.detection.table import DETECTORS, suited_detector
from rlchest.estimation.flat.equaliser import mmse_equaliser
from rlchest.estimation.reliability import clean_level
from rlchest.estimation.sufficient import pilot_sums
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded, cycles_of, divide, phasor, power_of
from rlchest.waveform.dsp.phase_line import follow_line

# The data slots at which the antennas' phases are compared, and the length of each comparison. They have drifted if
# they differ by this many standard deviations and radians; fading that the estimators can track seldom causes that.
_CHECKS, _CHECKED_SLOTS, _DEVIATIONS, _MIN_ANGLE = (64, 384), 128, 3.0, 0.15
_CHUNK = 32  # slots that give one term of an antenna's line
_FIRST_CHUNKS = 2  # of data, in the first span
_ROUNDS, _LATE = 3, 1024  # EM iterations on spans of up to this many slots; a longer span needs only one
_SLOPE_STD = 2 * np.pi * _CHUNK * 5e-4  # in radians a chunk; about what the preamble leaves at -5 dB
_PULSE_RATIO = 4.0  # a slot whose error exceeds this multiple of the usual power is weighted down
_MIN_NOISE = 1e-3  # of an antenna's power
# The trial is decided after this many slots. The antennas share an oscillator if their CFOs are this close, in cycles a
# slot, which the estimators can track; and the channel is fading if the error has grown by this factor.
_TRIAL_SLOTS, _SAME_FREQUENCY, _FADING = 700, 6e-5, 1.5


@kernel
def antennas_drift(slots: Complex, known: Complex, points: Complex) -> bool:
    """Whether an antenna's phase drifts from the others' soon after the ``known`` symbols, judged by hard decisions.

    Oscillators a few hundred hertz apart look like one in the preamble. This is cheap enough for every burst.
    """
    (start, tx), rx = known.shape, slots.shape[1]
    received, sent = slots[:start].reshape(1, start, rx), known.reshape(1, start, tx)
    equaliser, response, _ = mmse_equaliser(received, sent)
    cross = pilot_sums(received, sent, np.empty((0, tx, tx), np.complex128))[1][0]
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
            if angle**2 > _DEVIATIONS**2 * variance + _MIN_ANGLE**2:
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
    """(slots, rx) derotated to the phase of the ``known`` symbols, and each antenna's CFO in cycles a slot.

    With ``on_trial`` it returns None as soon as it is clear that separate oscillators are not the cause.
    """
    (start, tx), total = known.shape, len(slots)
    detect = DETECTORS[suited_detector(constellation, tx)]
    power = abs(slots[: 4 * start]) ** 2
    slots = np.ascontiguousarray(slots)
    received = slots * (1 / (np.sqrt(np.median(power, axis=0)) + 1e-20)).astype(np.float32)
    phase = np.zeros((-(-start // _CHUNK), slots.shape[1]))  # in the middle of each chunk
    channel, noise = np.zeros((slots.shape[1], tx), complex), np.empty(slots.shape[1])
    _fit(received[:start], known, known[:0], np.zeros((tx, tx), complex), phase, channel, noise)
    first_noise, chunks = noise.copy(), len(phase) + _FIRST_CHUNKS
    while len(phase) < total // _CHUNK:
        chunks = min(chunks, total // _CHUNK)
        phase = _extended(phase, chunks)
        for _ in range(_ROUNDS if chunks * _CHUNK <= _LATE else 1):
            span = _derotated(received[: chunks * _CHUNK], phase)
            estimate = Estimate(channel[None], np.diag(noise)[None].astype(complex))
            posterior = detect(span[None, start:], estimate, constellation)
            mean, gram = posterior.mean[0].astype(np.complex64), posterior.gram[0].astype(complex)
            terms = _fit(span, known, mean, gram, phase, channel, noise)
            phase = np.stack([follow_line(row, 0.0, 1e-3, _SLOPE_STD, True) for row in terms], axis=1)
        if on_trial and (chunks * _CHUNK > _TRIAL_SLOTS or chunks == total // _CHUNK):
            clear = _frequencies(phase)[noise < 0.8 * (noise + np.sum(abs(channel) ** 2, axis=1))]
            if len(clear) < 2 or np.ptp(clear) < _SAME_FREQUENCY or np.mean(noise / first_noise) > _FADING:
                return None
        chunks *= 2
    return (_derotated(slots, phase), _frequencies(phase)) if len(phase) * _CHUNK >= start + _CHUNK else None


def _frequencies(phase: Real) -> Real:
    return (phase[-1] - phase[0]) / (2 * np.pi * _CHUNK * (len(phase) - 1))


def _extended(phase: Real, chunks: int) -> Real:
    """Extrapolate the phase to ``chunks`` at the mean frequency."""
    ahead = 2 * np.pi * _CHUNK * np.arange(1, chunks - len(phase) + 1)[:, None]
    return np.concatenate([phase, phase[-1] + ahead * _frequencies(phase)])


@kernel
def _derotated(slots: Complex, phase: Real) -> Complex:
    """Remove ``phase``, interpolated between chunk centres and extrapolated at the mean frequency at both ends."""
    out, chunks = np.empty_like(slots), len(phase)
    for r in range(slots.shape[1]):
        for chunk in range(-1, chunks):
            before, after = (chunk, chunk + 1) if 0 <= chunk < chunks - 1 else (0, chunks - 1)
            step = (phase[after, r] - phase[before, r]) / ((after - before) * _CHUNK)
            middle = max(chunk, 0) * _CHUNK + _CHUNK // 2
            first, last = (
                middle if chunk >= 0 else 0,
                len(slots) if chunk == chunks - 1 else middle + _CHUNK * (chunk >= 0),
            )
            angle = phase[max(chunk, 0), r] + step * (first - middle + 0.5)
            rotation, by = phasor(-angle / (2 * np.pi)), phasor(-step / (2 * np.pi))
            for n in range(first, last):
                out[n, r], rotation = slots[n, r] * rotation, rotation * by
    return out


@kernel
def _fit(
    received: Complex, known: Complex, mean: Complex, gram: Complex, phase: Real, channel: Complex, noise: Real
) -> Complex:
    """Update the ``channel`` (rx, tx) and each antenna's ``noise``, from slots already derotated by ``phase``.

    The symbols are the ``known`` ones and then the data's ``mean``, whose ``sum(E[x x^H])`` is ``gram``. Returns each
    antenna's phasors (rx, chunks). A slot that the old channel fits badly is treated as a pulse, and weighted down.
    """
    (count, rx), (start, tx) = received.shape, known.shape
    error, terms = np.zeros(count, np.float32), np.zeros((rx, len(phase)), np.complex128)
    expected = np.zeros((count, rx), np.complex128)
    for n in range(count):
        symbols = known[n] if n < start else mean[n - start]
        for r in range(rx):
            for t in range(tx):
                expected[n, r] += channel[r, t] * symbols[t]
            error[n] += power_of(received[n, r] - expected[n, r])
    limit, total = _PULSE_RATIO * clean_level(error), 0.0
    cross, moments = np.zeros((rx, tx), np.complex128), np.zeros((2, tx, tx), np.complex128)
    power = np.zeros(rx)
    for n in range(count):
        symbols, weight = known[n] if n < start else mean[n - start], min(limit / (error[n] + 1e-30), 1.0) ** 2
        total += weight
        for r in range(rx):
            value = received[n, r] * weight
            terms[r, n // _CHUNK] += value * np.conj(expected[n, r])
            power[r] += weight * power_of(received[n, r])
            for t in range(tx):
                cross[r, t] += value * np.conj(symbols[t])
        for t in range(tx):
            for u in range(tx):
                product = symbols[t] * np.conj(symbols[u])
                moments[0, t, u] += weight * product
                moments[1, t, u] += product if n >= start else 0
    for t in range(tx):
        for u in range(tx):  # with the symbols' covariance
            moments[0, t, u] += (gram[t, u] - moments[1, t, u]) * (total / count)
    copy_loaded(moments[0], 1e-3, moments[1])
    cholesky(moments[1])
    copy_loaded(cross, 0.0, channel)
    divide(channel, moments[1])
    for r in range(rx):
        for t in range(tx):
            power[r] -= (channel[r, t] * np.conj(cross[r, t])).real
        noise[r] = max(power[r] / total, _MIN_NOISE)
        for chunk in range(len(phase)):
            terms[r, chunk] *= phasor(phase[chunk, r] / (2 * np.pi))
    return terms
