"""Cuts bursts out of an endless stream, in constant memory."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.waveform.acquire import detect_preambles
from rlchest.waveform.cleaning import cleaned, may_hold_tones
from rlchest.waveform.interface import PreambleDetection, Synchronised, Waveform
from rlchest.waveform.preamble import LEAD, LENGTH, SEQUENCES, preamble
from rlchest.waveform.search import GRAIN, OVERHANG

_SIDELOBE_WINDOW = 2 * LENGTH  # of two detections this many samples apart, the weaker is the other's sidelobe
FEWEST_SAMPLES_NEEDED = GRAIN + OVERHANG + _SIDELOBE_WINDOW
_LONGEST_WINDOW = 8192
_SEARCHED_ANTENNAS = 8  # more would cost time and find nothing new
_PROBE = 1024  # samples; it shows a tone 17 dB under the signal


class RawBurst(NamedTuple):
    samples: Complex  # (antennas, n), from `LEAD` before the burst
    detection: PreambleDetection  # with its start counted in ``samples``
    position: float  # of the start, in samples of the whole stream

    def synchronised(self, waveform: Waveform) -> Synchronised:
        return waveform.synchronise(self.samples, self.detection)


class BurstFinder:
    """Searches in windows on a fixed grid, so that what it finds does not depend on how samples are pushed.

    A window is shorter than a burst, so a burst is handed on as soon as its own last sample has come.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self._waveform = waveform
        self._window = min((waveform.samples_needed - OVERHANG - _SIDELOBE_WINDOW) // GRAIN * GRAIN, _LONGEST_WINDOW)
        self._antenna_step = -(-antennas // _SEARCHED_ANTENNAS)
        self._sequences = preamble(min(waveform.tx_antennas, SEQUENCES))
        # Silence before the stream lets a burst start at its very first sample.
        self._buffer = np.zeros((antennas, 3 * LEAD), np.complex64)
        self._origin = -3 * LEAD  # the position of the buffer's first sample
        self._next_window = -LEAD
        self._waiting: list[PreambleDetection] = []
        self._latest = PreambleDetection(-np.inf, 0.0, 0.0)

    def push(self, samples: Complex) -> list[RawBurst]:
        """Take (antennas, n) samples, as an array or a list of rows. Returns the bursts that they complete."""
        kept = self._buffer.shape[1]
        buffer = np.empty((len(self._buffer), kept + len(samples[0])), np.complex64)
        buffer[:, :kept] = self._buffer
        for row, new in zip(buffer, samples, strict=True):
            row[kept:] = new
        self._buffer, end = buffer, self._origin + buffer.shape[1]

        if windows := range(self._next_window, end - self._window - OVERHANG + 1, self._window):
            self._search(windows)
            self._next_window = windows[-1] + self._window
        bursts = []
        while self._waiting and int(self._waiting[0].start) + self._waveform.samples_needed <= end:
            detection = self._waiting.pop(0)
            first = int(detection.start) - LEAD
            samples = self._span(first, LEAD + self._waveform.samples_needed)
            bursts.append(
                RawBurst(samples, PreambleDetection(detection.start - first, *detection[1:]), detection.start)
            )
        keep_from = int(min([self._next_window, *(each.start for each in self._waiting)])) - 2 * LEAD
        keep_from = max(keep_from, self._origin)
        self._buffer, self._origin = buffer[:, keep_from - self._origin :], keep_from
        return bursts

    def finish(self) -> list[RawBurst]:
        """The bursts that the stream's end cut short, completed with silence."""
        return self.push(np.zeros((len(self._buffer), self._waveform.samples_needed), np.complex64))

    def _span(self, first: int, count: int) -> Complex:
        return self._buffer[:, first - self._origin :][:, :count]

    def _search(self, windows: range) -> None:
        length, step = LEAD + self._window + OVERHANG, self._antenna_step
        spans = [self._span(first - LEAD, length)[::step] for first in windows]
        probe = _PROBE if length >= _PROBE else _PROBE // 2
        suspects = may_hold_tones(np.array([span[:, -probe:] for span in spans])).tolist()
        for first, span, tones in zip(windows, spans, suspects, strict=True):
            if tones:
                found = detect_preambles(cleaned(span, probe), LEAD, self._window, 1, self._sequences)
            else:
                found = detect_preambles(self._buffer, first - self._origin, self._window, step, self._sequences)
            for start, frequency, strength in found.tolist():
                self._admit(PreambleDetection(first + start, frequency, strength, tones))

    def _admit(self, detection: PreambleDetection) -> None:
        apart = detection.start - self._latest.start
        if self._waiting and apart < _SIDELOBE_WINDOW:
            self._latest = self._waiting[-1] = max(self._latest, detection, key=lambda each: each.strength)
        # A burst may start inside another that was cut short. But one far weaker is that burst's own data, which
        # matches the preamble by chance more often than noise does.
        elif apart >= self._waveform.samples_needed or detection.strength > self._latest.strength / 3:
            self._latest = detection
            self._waiting.append(detection)
