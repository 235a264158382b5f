"""Root-raised-cosine bursts at two samples a symbol."""

from collections.abc import Sequence

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import power_of
from rlchest.waveform.acquisition.preamble import LENGTH, SEQUENCES, preamble
from rlchest.waveform.acquisition.search import MIN_SAMPLES_NEEDED
from rlchest.waveform.dsp.blanking import blank_pulses, clip_pulses
from rlchest.waveform.dsp.cleaning import cleaned, padded, remove_offset
from rlchest.waveform.dsp.phase_line import vertex
from rlchest.waveform.dsp.pulse import HALF_SPAN, MATCHED, PULSE, RUN, fir, matched_at
from rlchest.waveform.interface import PreambleDetection, Synchronised
from rlchest.waveform.single_carrier.carrier import derotate, track_carrier
from rlchest.waveform.single_carrier.gain_steps import level_gain
from rlchest.waveform.single_carrier.own_carriers import antennas_drift, track_antennas
from rlchest.waveform.single_carrier.timing import MAX_DRIFT, sample_symbols

_HEADROOM = 0.95
_GUARD_SAMPLES = 64  # samples at the end of a burst that a receiver does not need, so its filters never wait for more
_PROBE = 2048
_MIN_LAG, _LAG_NOISE = 0.2, 0.06  # in samples; and the square of 3.5 standard deviations of a lag at an SNR of 1
MAX_OSCILLATORS = 8  # more antennas than this are taken to share one


class SingleCarrier:
    """A `Waveform` for frames of ``frame_slots`` slots that start with ``pilots``, shaped (slots, tx).

    Given the ``constellation`` that each antenna sends after them, the carrier's phase is tracked from the data.
    Without it only the preamble's CFO is corrected, and no symbol's magnitude may exceed ``peak``.
    """

    def __init__(
        self,
        symbol_rate: float,
        frame_slots: int,
        pilots: Complex,
        constellation: Constellation | None,
        peak: float = 1,
    ) -> None:
        self.sample_rate, self.tx_antennas = 2 * symbol_rate, pilots.shape[1]
        self.slots = LENGTH + frame_slots
        self.known = np.vstack([preamble(self.tx_antennas), pilots])
        self.samples_needed = max(int(2 * self.slots * (1 + MAX_DRIFT)) + HALF_SPAN + 4, MIN_SAMPLES_NEEDED)
        self.burst_samples = -(-(HALF_SPAN + self.samples_needed + _GUARD_SAMPLES) // RUN) * RUN
        self._constellation = constellation
        symmetry = constellation.symmetry if constellation else 0
        self._line = symmetry, complex(np.mean(constellation.points**symmetry) if constellation else 0)
        largest = max(1.0, abs(constellation.points).max() if constellation else peak)
        # The worst-case peak amplitude of any symbol sequence, also between the samples.
        worst = largest * max(abs(MATCHED[:, phase::2]).sum(axis=1).max() for phase in (0, 1))
        self.gain = float(_HEADROOM / worst)
        self._taps = PULSE * np.float32(self.gain)

    def shape(self, symbols: Complex) -> Complex:
        symbols = np.ascontiguousarray(symbols, np.complex64)
        return _shape(preamble(self.tx_antennas), symbols, self._taps, self.burst_samples)

    def synchronise(self, samples: Complex, detection: PreambleDetection) -> Synchronised:
        samples = _prepared(samples, detection)
        slots, clock_offset, residual = _synchronise(samples, *detection[:2], self.slots, self.known, *self._line)
        several = 1 < len(samples) <= MAX_OSCILLATORS and self.tx_antennas <= SEQUENCES
        if several and self._constellation and antennas_drift(slots, self.known, self._constellation.points):
            untracked = self._untracked(samples, detection)[0]
            if tracked := track_antennas(untracked, self.known, self._constellation, on_trial=True):
                slots, residual = tracked[0], tracked[1][0]
        return Synchronised(slots, (detection.frequency + residual / 2) * self.sample_rate, 1e6 * clock_offset)

    def synchronise_apart(self, samples: Complex, detections: Sequence[PreambleDetection]) -> Synchronised:
        """For antennas with their own clocks, and a detection for each. The offsets returned are the first one's."""
        parts = [
            self._untracked(_prepared(row[None], each), each) for row, each in zip(samples, detections, strict=True)
        ]
        slots, residual = np.hstack([part[0] for part in parts]), 0.0
        if self._constellation and (tracked := track_antennas(slots, self.known, self._constellation)):
            slots, residual = tracked[0], tracked[1][0]
        return Synchronised(slots, (detections[0].frequency + residual / 2) * self.sample_rate, 1e6 * parts[0][1])

    def _untracked(self, samples: Complex, detection: PreambleDetection) -> tuple[Complex, float]:
        """The slots with only the preamble's CFO corrected, and the relative clock offset."""
        return _synchronise(samples, *detection[:2], self.slots, self.known, 0, 0j)[:2]


def _prepared(samples: Complex, detection: PreambleDetection) -> Complex:
    return cleaned(samples, _PROBE) if detection.tones else padded(samples)


@kernel
def _shape(training: Complex, symbols: Complex, taps: Real, length: int) -> Complex:
    frames, slots, tx = symbols.shape
    samples, impulses = (
        np.empty((tx, frames * length), np.complex64),
        np.zeros(length + len(taps), np.complex64),
    )
    for frame in range(frames):
        for t in range(tx):
            for n in range(LENGTH + slots):
                impulses[2 * (HALF_SPAN + n)] = training[n, t] if n < LENGTH else symbols[frame, n - LENGTH, t]
            fir(impulses, 0, taps, 1, samples[t, frame * length : (frame + 1) * length])
    return samples


@kernel
def _synchronise(
    samples: Complex, start: float, frequency: float, count: int, known: Complex, symmetry: int, line: complex
) -> tuple[Complex, float, float]:
    """The slots, the relative clock offset, and the residual CFO after the preamble's, in cycles a slot."""
    remove_offset(samples)
    if len(samples) == 1:
        clip_pulses(samples[0])
    snr, lags = _at_preamble(samples, start, frequency, known[:, :SEQUENCES])
    slots, clock_offset = sample_symbols(samples, start, count, snr, frequency, lags)
    # Antennas that share a preamble sequence add up in it, so its power is not the data's.
    first = LENGTH if known.shape[1] > SEQUENCES else 0
    level_gain(slots[first:], LENGTH - first)
    return slots, clock_offset, track_carrier(slots, known, symmetry, line) if symmetry else 0.0


@kernel
def _at_preamble(samples: Complex, start: float, frequency: float, sequences: Complex) -> tuple[Real, Real]:
    """Each antenna's SNR, and its timing offset in samples if that is significant and too large for `sample_symbols`.

    The SNR is the power that the preamble's sequences explain, over the residual power.
    """
    near = np.empty((1, int(start) + 2 * LENGTH + 2 * RUN), np.complex64)
    snr, lags, run = np.empty(len(samples)), np.zeros(len(samples)), np.empty(2 * LENGTH + RUN, np.complex64)
    for antenna in range(len(samples)):
        for n in range(near.shape[1]):
            near[0, n] = samples[antenna, n]
        derotate(near, frequency)
        matched_at(near[0], start - 1, MATCHED, run)
        blank_pulses(run.reshape(1, -1))
        power, explained = 1e-30, _explained(run[1:], sequences)
        for n in range(LENGTH):
            power += power_of(run[2 * n + 1])
        snr[antenna] = explained / max(power - explained, 1e-6 * power)
        if len(samples) > 1:
            lag = vertex(_explained(run, sequences) ** 0.5, explained**0.5, _explained(run[2:], sequences) ** 0.5)
            lags[antenna] = lag if lag**2 > _MIN_LAG**2 + _LAG_NOISE / (snr[antenna] + 1e-9) else 0.0
    return snr, lags


@leaf
def _explained(run: Complex, sequences: Complex) -> float:
    total = 0.0
    for sequence in range(sequences.shape[1]):
        match = np.complex64(0)
        for n in range(LENGTH):
            match += run[2 * n] * np.conj(sequences[n, sequence])
        total += power_of(complex(match)) / LENGTH
    return total
