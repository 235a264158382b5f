"""Root-raised-cosine bursts at two samples a symbol."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel
from rlchest.waveform.blanking import blank_pulses
from rlchest.waveform.carrier import derotate, track_carrier
from rlchest.waveform.cleaning import cleaned, padded, remove_offset
from rlchest.waveform.finder import FEWEST_SAMPLES_NEEDED
from rlchest.waveform.gain_steps import level_gain
from rlchest.waveform.interface import PreambleDetection, Synchronised
from rlchest.waveform.preamble import LENGTH, SEQUENCES, preamble
from rlchest.waveform.pulse import HALF_SPAN, MATCHED, PULSE, RUN, fir, matched_at
from rlchest.waveform.timing import MOST_DRIFT, sample_symbols

_HEADROOM = 0.95
_GUARD_SAMPLES = 64  # samples at the end of a burst that a receiver does not need, so its filters never wait for more
_PROBE = 2048


class SingleCarrier:
    """A `Waveform` for frames of ``frame_slots`` slots that open with ``pilots``, shaped (slots, tx).

    Given the ``constellation`` that each antenna sends after them, the carrier's phase is tracked from the data.
    Without it the frequency is the preamble's, and no symbol may be larger than ``peak``.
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
        self.samples_needed = max(int(2 * self.slots * (1 + MOST_DRIFT)) + HALF_SPAN + 4, FEWEST_SAMPLES_NEEDED)
        self.burst_samples = -(-(HALF_SPAN + self.samples_needed + _GUARD_SAMPLES) // RUN) * RUN
        symmetry = constellation.symmetry if constellation else 0
        self._line = symmetry, complex(np.mean(constellation.points**symmetry) if constellation else 0)
        largest = max(1.0, abs(constellation.points).max() if constellation else peak)
        # No run of symbols can add up to more than this, even between the samples.
        worst = largest * max(abs(MATCHED[:, phase::2]).sum(axis=1).max() for phase in (0, 1))
        self.gain = float(_HEADROOM / worst)
        self._taps = PULSE * np.float32(self.gain)

    def shape(self, symbols: Complex) -> Complex:
        symbols = np.ascontiguousarray(symbols, np.complex64)
        return _shape(preamble(self.tx_antennas), symbols, self._taps, self.burst_samples)

    def synchronise(self, samples: Complex, detection: PreambleDetection) -> Synchronised:
        samples = cleaned(samples, _PROBE) if detection.tones else padded(samples)
        slots, clock_offset, residual = _synchronise(samples, *detection[:2], self.slots, self.known, *self._line)
        return Synchronised(slots, (detection.frequency + residual / 2) * self.sample_rate, 1e6 * clock_offset)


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
    """The slots, the clock's relative offset, and the frequency beyond the preamble's, in cycles a slot."""
    remove_offset(samples)
    derotate(samples, frequency)
    slots, clock_offset = sample_symbols(samples, start, count, _preamble_snr(samples, start, known[:, :SEQUENCES]))
    # Antennas that share a preamble sequence add up in it, so its power is not the data's.
    first = LENGTH if known.shape[1] > SEQUENCES else 0
    level_gain(slots[first:], LENGTH - first)
    return slots, clock_offset, track_carrier(slots, known, symmetry, line) if symmetry else 0.0


@kernel
def _preamble_snr(samples: Complex, start: float, sequences: Complex) -> Real:
    """Each antenna's SNR: the power that the preamble's sequences explain, over the power that they leave."""
    snr, run = np.empty(len(samples)), np.empty(2 * LENGTH, np.complex64)
    for antenna in range(len(samples)):
        matched_at(samples[antenna], start, MATCHED, run)
        blank_pulses(run.reshape(1, -1))
        power, explained = 1e-30, 0.0
        for n in range(LENGTH):
            power += float(run[2 * n].real) ** 2 + float(run[2 * n].imag) ** 2
        for sequence in range(sequences.shape[1]):
            match = 0j
            for n in range(LENGTH):
                match += run[2 * n] * np.conj(sequences[n, sequence])
            explained += (match.real**2 + match.imag**2) / LENGTH
        snr[antenna] = explained / max(power - explained, 1e-6 * power)
    return snr
