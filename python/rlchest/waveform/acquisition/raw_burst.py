"""A burst as it is cut out of the stream."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.waveform.interface import PreambleDetection, Synchronised, Waveform
from rlchest.waveform.single_carrier.waveform import SingleCarrier


class AntennaDetection(NamedTuple):
    """A burst's preamble at one antenna that has its own clock."""

    detection: PreambleDetection  # in that antenna's row of the samples
    delay: float  # in samples, after the earliest antenna
    carrier: float  # in cycles a sample, from the centre of the captured band


class RawBurst(NamedTuple):
    samples: Complex  # (antennas, n), from `LEAD` before the burst
    detection: PreambleDetection  # with its start as an index into ``samples``
    position: float  # of the start, in samples of the whole stream
    centre: float = 0.0  # the frequency shift already removed from ``samples``, in cycles a sample
    antennas: tuple[AntennaDetection | None, ...] = ()  # if they share no clock; None for one that missed the burst
    clearest: int | None = None  # the best antenna, to retry alone in case the others have different clocks

    def synchronised(self, waveform: Waveform) -> Synchronised:
        """Without a common clock, the offsets are those of the first antenna that detected the burst."""
        result = self._by_antenna(waveform) if self.antennas else waveform.synchronise(self.samples, self.detection)
        return result._replace(frequency_offset=result.frequency_offset + self.centre * waveform.sample_rate)

    def detections(self) -> list[PreambleDetection | None]:
        """The detection at each antenna, or None where the burst was missed."""
        return [each.detection if each else None for each in self.antennas] or [self.detection] * len(self.samples)

    def clearest_alone(self) -> "RawBurst":
        common = AntennaDetection(self.detection, 0.0, self.centre + self.detection.frequency)
        antennas = [
            each if n == self.clearest else None for n, each in enumerate(self.antennas or [common] * len(self.samples))
        ]
        (own,) = filter(None, antennas)
        return self._replace(antennas=tuple(antennas), centre=own.carrier - own.detection.frequency)

    def _by_antenna(self, waveform: Waveform) -> Synchronised:
        detected = {antenna: each for antenna, each in enumerate(self.detections()) if each}
        if isinstance(waveform, SingleCarrier) and len(detected) > 1:
            result = waveform.synchronise_apart(self.samples[list(detected)], list(detected.values()))
        else:
            parts = [waveform.synchronise(self.samples[n : n + 1], each) for n, each in detected.items()]
            result = parts[0]._replace(slots=np.hstack([part.slots for part in parts]))
        slots = np.zeros((len(result.slots), len(self.antennas)), np.complex64)
        slots[:, list(detected)] = result.slots
        return result._replace(slots=slots)
