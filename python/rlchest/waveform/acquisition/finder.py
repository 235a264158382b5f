"""Cuts bursts out of an endless stream, in constant memory, wherever they are in its band."""

import math
from collections import deque

import numpy as np

from rlchest.arrays import Complex
from rlchest.waveform.acquisition.pairing import Copy, Pairing
from rlchest.waveform.acquisition.preamble import LEAD
from rlchest.waveform.acquisition.raw_burst import RawBurst as RawBurst
from rlchest.waveform.acquisition.scan import MIN_STEP, Scanner
from rlchest.waveform.acquisition.search import MIN_SAMPLES_NEEDED as MIN_SAMPLES_NEEDED
from rlchest.waveform.acquisition.search import SIDELOBE_WINDOW
from rlchest.waveform.acquisition.tuner import Arrival, Tuner
from rlchest.waveform.interface import Waveform

_OTHER_SIGNAL = 0.6  # in cycles a sample; signals whose carriers are closer than this overlap
_LEAKAGE = 1e-3  # power ratio; a signal leaks less than this through the filters of a tuner beyond `_OTHER_SIGNAL`
_FLUSH = 1 << 16  # samples of silence pushed at a time by `finish`


class BurstFinder:
    """Returns each burst as soon as its last sample arrives. The result does not depend on how the input is chunked.

    ``step`` is the stream's sample rate over the waveform's. ``offset`` is the signal's centre frequency and
    ``bandwidth`` its width, both in cycles a sample of the waveform. For ``stored`` see `Pairing`.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        step: float = 1.0,
        offset: float | None = None,
        bandwidth: float = 0.5,
        stored: bool = False,
    ) -> None:
        self._needed, self._antennas, self._step = waveform.samples_needed, antennas, step
        self._tuner = Tuner(waveform, antennas, step, offset or 0.0, wide=offset is None)
        self._scanner = Scanner(waveform, antennas, step, bandwidth) if offset is None and step > MIN_STEP else None
        self._pairing = Pairing(antennas, stored)
        self._found: list[Arrival] = []  # not yet compared with the others
        self._waiting: deque[Arrival] = deque()  # accepted, but their last samples have not arrived
        self._recent: deque[Arrival] = deque()  # those waiting, and earlier bursts that may overlap new ones

    def push(self, samples: Complex) -> list[RawBurst]:
        """Take (antennas, n) samples, as an array or a list of rows. Returns the bursts that they complete."""
        return self._take(samples, ended=False)

    def _take(self, samples: Complex, ended: bool) -> list[RawBurst]:
        found, searched, tuners = self._tuner.push(samples), float(self._tuner.searched), [self._tuner]
        if self._scanner:
            found += self._scanner.flush(samples) if ended else self._scanner.push(samples, found)
            searched, tuners = min(searched, self._scanner.searched), tuners + self._scanner.tuners
        self._found = sorted(self._found + found, key=lambda each: (each.start, each.tuner.centre))
        while self._found and self._found[0].start < searched:
            self._admit(self._found.pop(0))

        copies = []
        while self._waiting and self._is_whole(arrival := self._waiting[0], searched):
            first = math.floor(self._waiting.popleft().start) - LEAD
            copies.append(Copy(arrival, arrival.tuner.history.span(first, LEAD + self._needed)))
        settled = min([searched, *(each.start for each in self._waiting)])
        for tuner in tuners:
            tuner.history.forget(math.floor(settled) - 2 * LEAD)
        return self._pairing.push(copies, settled)

    def finish(self) -> list[RawBurst]:
        """The bursts that the stream's end cut short, completed with silence."""
        count, bursts = int((self._needed + 4 * SIDELOBE_WINDOW) * self._step), []
        for first in range(0, count, _FLUSH):
            bursts += self._take(np.zeros((self._antennas, min(count - first, _FLUSH)), np.complex64), ended=True)
        return bursts + self._pairing.push([], math.inf)

    def _is_whole(self, arrival: Arrival, searched: float) -> bool:
        ended = math.floor(arrival.start) + self._needed <= arrival.tuner.history.end
        return ended and arrival.start + SIDELOBE_WINDOW <= searched

    def _admit(self, new: Arrival) -> None:
        while self._recent and self._recent[0].start <= new.start - self._needed:
            self._recent.popleft()
        rejected = []
        for old in self._recent:
            spurious = _spurious(old, new, self._step)
            if spurious is new:
                return
            if spurious is old:
                rejected.append(old)
            elif new.start - old.start < SIDELOBE_WINDOW and old.antennas.isdisjoint(new.antennas):
                old.has_partner = new.has_partner = True
        for old in rejected:
            self._recent.remove(old)
            self._waiting.remove(old)
        self._recent.append(new)
        self._waiting.append(new)


def _spurious(old: Arrival, new: Arrival, band: float) -> Arrival | None:
    """Of two detections less than a burst apart, the one that is a sidelobe, leakage or duplicate, if either is."""
    one_radio, elsewhere = old.is_same_radio(new), abs(math.remainder(new.carrier - old.carrier, band)) > _OTHER_SIGNAL
    if old.antennas.isdisjoint(new.antennas) and not one_radio:
        return None
    if new.start - old.start >= SIDELOBE_WINDOW:
        # A burst may start inside another that was cut short. But a much weaker detection is a false alarm on that
        # burst's data, which matches the preamble by chance more often than noise does.
        return new if not elsewhere and new.strength <= old.strength / 3 else None
    if elsewhere:
        faint = min(new, old, key=lambda each: each.power)
        return faint if faint.power < _LEAKAGE * max(new.power, old.power) else None
    if one_radio and old.tuner is not new.tuner and 1 / 2 < new.strength / old.strength < 2:
        return max(new, old, key=lambda each: abs(each.frequency))
    if not one_radio and old.is_clearer_somewhere(new) and new.is_clearer_somewhere(old):
        both = old.antennas & new.antennas
        won = {antenna for antenna in both if new.shares[antenna] > old.shares[antenna]}
        old.antennas, new.antennas = old.antennas - won, new.antennas - (both - won)
        return None
    if old.alone or new.alone:
        return min(new, old, key=lambda each: sum(each.shares[antenna] for antenna in each.antennas))
    return min(new, old, key=lambda each: each.strength)
