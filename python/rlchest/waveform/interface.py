"""What a link needs of its waveform. Samples are shaped (antennas, samples), as a radio's ports are."""

from typing import NamedTuple, Protocol

from rlchest.arrays import Complex


class PreambleDetection(NamedTuple):
    """A preamble that has been found."""

    start: float  # in samples: the peak of its first pulse
    frequency: float  # the carrier offset, in cycles a sample
    strength: float  # the log-likelihood ratio against noise
    tones: bool = True  # whether the samples around it may hold a tone


class Synchronised(NamedTuple):
    """A burst with its offsets removed."""

    slots: Complex  # (Waveform.slots, antennas)
    frequency_offset: float  # in Hz
    clock_offset: float  # in parts a million, positive when the receiver's clock is fast


class Waveform(Protocol):
    """Every burst starts with the preamble of `rlchest.waveform.acquisition.preamble`, by which it is detected."""

    sample_rate: float  # of the samples that `shape` makes and `synchronise` takes
    tx_antennas: int
    gain: float  # a symbol's amplitude after `shape` and a matched filter of unit energy
    slots: int  # in a synchronised burst
    burst_samples: int  # from `shape`, with the silence that follows
    samples_needed: int  # the samples after a detection's start that `synchronise` needs; less than ``burst_samples``

    def shape(self, symbols: Complex) -> Complex:
        """(frames, slots, tx) -> (tx, frames * burst_samples), with magnitudes under 1."""

    def synchronise(self, samples: Complex, detection: PreambleDetection) -> Synchronised:
        """Take one burst from raw ``samples``, which start `preamble.LEAD` samples before it."""
