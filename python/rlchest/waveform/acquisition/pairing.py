"""Joins the copies of one burst that radios without a common clock receive at different times and frequencies.

All preambles are identical, and a delay may be longer than a burst, so copies are matched by their data: two antennas
that received the same burst are as correlated in its data as in its preamble.
"""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.waveform.acquisition.preamble import LEAD, LENGTH
from rlchest.waveform.acquisition.raw_burst import AntennaDetection, RawBurst
from rlchest.waveform.acquisition.tuner import Arrival
from rlchest.waveform.interface import PreambleDetection

MAX_DELAY = 1 << 15  # samples between two antennas' copies
_CHUNK = 2 * LENGTH  # samples over which two copies stay phase-coherent
_MAX_CHUNKS = 48
_CHANCE = 1.6 / _CHUNK  # the mean squared correlation of unrelated chunks, which fill 0.63 of their band
_MIN_CORRELATION = 12 * _CHANCE  # below this preamble correlation, uncorrelated data proves nothing
_MIN_DATA_RATIO = 0.2  # the least ratio of data to preamble correlation; clock offsets and fading lower it
_DETECTED_SHARE = 0.15  # of an antenna's power; noise alone does not reach it
_SAME_DELAY = 64  # samples
# Two antennas have different CFOs if their phase advances between the preamble's halves differ by this many standard
# deviations. The minimum deviation, in radians, allows for slow fading.
_DEVIATIONS, _MIN_DEVIATION = 4.5, 0.02
_PHASE_ADVANCE = 2 * math.pi * LENGTH  # that phase advance in radians, for a CFO of one cycle a sample


class Copy(NamedTuple):
    arrival: Arrival
    samples: Complex  # (antennas, n), from `LEAD` samples before the floor of its start

    def detection(self, antenna: int | None = None) -> PreambleDetection:
        arrival = self.arrival
        frequency = arrival.frequency + (0 if antenna is None else arrival.residuals[antenna])
        return PreambleDetection(LEAD + arrival.start % 1, frequency, arrival.strength, arrival.tones)

    def chunks(self) -> Complex:
        """The best antenna's samples in unit-energy chunks, with the CFO removed. The first chunk is the preamble."""
        antenna = max(self.arrival.antennas, key=self.arrival.shares.__getitem__)
        first = LEAD + round(self.arrival.start % 1)
        count = min((self.samples.shape[1] - first) // _CHUNK, _MAX_CHUNKS)
        phasors = np.exp(-2j * np.pi * self.detection(antenna).frequency * np.arange(_CHUNK))
        chunks = np.nan_to_num(self.samples[antenna, first : first + count * _CHUNK], posinf=0, neginf=0)
        chunks = chunks.reshape(count, _CHUNK).astype(complex)
        chunks = (chunks - chunks.mean(axis=1, keepdims=True)) * phasors
        return chunks / (np.linalg.norm(chunks, axis=1, keepdims=True) + 1e-300)


class Pairing:
    """Groups copies into bursts, in order of time.

    If the stream is ``stored``, a burst that an antenna missed waits up to `MAX_DELAY` for that antenna's copy. On a
    live stream the antenna may be dead and the samples may stop, so a burst waits only on evidence of a delay.
    """

    def __init__(self, antennas: int, stored: bool) -> None:
        self._all, self._stored = frozenset(range(antennas)), stored
        self._queue: deque[Copy] = deque()
        self._unpaired: deque[Copy] = deque()  # recent copies that lacked an antenna and did not wait
        self._apart: bool | None = None  # whether the antennas have their own clocks
        self._delays: dict[int, float] = {}  # by antenna, in the latest burst that was joined
        self._chunks: dict[Arrival, Complex] = {}
        self._waits: bool | None = None  # whether the first copy in the queue waits for other antennas

    def push(self, copies: list[Copy], settled: float) -> list[RawBurst]:
        """Return the bursts that are ready. Every copy that starts before position ``settled`` has now been pushed."""
        self._queue.extend(copies)
        bursts = []
        while self._queue:
            first = self._queue[0]
            if self._waits is None:
                if self._is_late_copy(first):
                    self._queue.popleft()
                    continue
                self._waits = self._must_wait(first)
            if self._waits and settled <= first.arrival.start + MAX_DELAY:
                break
            self._queue.popleft()
            group = self._joined(first) if self._waits else [first]
            if not self._waits and first.arrival.antennas != self._all:
                self._unpaired.append(first)
            bursts.append(self._burst(group))
            self._waits = None
            for arrival in [each for each in self._chunks if each.start <= first.arrival.start]:
                del self._chunks[arrival]
        return bursts

    def _must_wait(self, copy: Copy) -> bool:
        arrival = copy.arrival
        if not (missing := sorted(self._all - arrival.antennas)):
            return False
        if self._stored or self._apart or arrival.has_partner:
            return True
        return self._apart is None and arrival.tuner.holds_preamble(copy.samples[missing])

    def _is_late_copy(self, copy: Copy) -> bool:
        while self._unpaired and self._unpaired[0].arrival.start < copy.arrival.start - MAX_DELAY:
            self._unpaired.popleft()
        for earlier in self._unpaired:
            if earlier.arrival.antennas.isdisjoint(copy.arrival.antennas) and self._correlation(earlier, copy):
                self._unpaired.remove(earlier)
                self._apart = True
                return True
        return False

    def _split_coincidences(self, first: Copy) -> None:
        """Split a copy that holds two different bursts, which coincide if the delay is a whole number of bursts."""
        for index, copy in enumerate(self._queue):
            shared, rest = (
                copy.arrival.antennas & first.arrival.antennas,
                copy.arrival.antennas - first.arrival.antennas,
            )
            if shared and rest and copy.arrival.start <= first.arrival.start + MAX_DELAY:
                one, other = (copy._replace(arrival=replace(copy.arrival, antennas=each)) for each in (shared, rest))
                if (self._correlation(first, other) or 0) > (self._correlation(one, other) or 0):
                    self._queue[index] = one
                    self._queue.insert(index + 1, other)
                    return

    def _joined(self, first: Copy) -> list[Copy]:
        if self._apart is not False:
            self._split_coincidences(first)
        near = [each for each in self._queue if each.arrival.start <= first.arrival.start + MAX_DELAY]
        rivals = [each for each in near if each.arrival.antennas & first.arrival.antennas]
        group, covered = [first], first.arrival.antennas
        while others := [each for each in near if covered.isdisjoint(each.arrival.antennas)]:
            usual = [each for each in others if self._is_usual(first, each) and self._rank(group, each, rivals) > 0]
            others = usual or others
            ranks = [self._rank(group, each, rivals) for each in others]
            if max(ranks) <= 0:
                break
            group.append(others[ranks.index(max(ranks))])
            covered |= group[-1].arrival.antennas
        self._queue = deque(each for each in self._queue if all(each is not taken for taken in group))
        return group

    def _usual_delay(self, first: Copy, other: Copy) -> float:
        earlier, later = (self._delays.get(min(each.arrival.antennas), math.nan) for each in (first, other))
        return later - earlier

    def _is_usual(self, first: Copy, other: Copy) -> bool:
        return abs(other.arrival.start - first.arrival.start - self._usual_delay(first, other)) < _SAME_DELAY

    def _rank(self, group: list[Copy], other: Copy, rivals: list[Copy]) -> float:
        """Positive if ``other`` may belong to the group; a larger value means more confidence."""
        first, delay = group[0], other.arrival.start - group[0].arrival.start
        as_usual = self._is_usual(first, other)
        scores = [self._correlation(each, other) for each in group]
        if known := [each for each in scores if each is not None]:
            if not max(known):
                return 0.0
            # Frames that are mostly padding all correlate well, so reject ``other`` if a rival matches it better.
            if not as_usual and scores[0] and any((self._correlation(r, other) or 0) > scores[0] for r in rivals):
                return 0.0
            return 2 + max(known) + as_usual
        # The antennas receive different transmitters. Prefer the previous delay, or else the shortest.
        if as_usual or abs(delay) < _CHUNK:
            return 3.0 if as_usual else 2.0
        unknown = math.isnan(self._usual_delay(first, other)) and self._apart is not False
        return 1 / (1 + abs(delay)) if unknown or self._apart else 0.0

    def _correlation(self, one: Copy, other: Copy) -> float | None:
        """The squared correlation of their data: 0 if they are of different bursts, and None if it cannot tell."""
        for copy in (one, other):
            if copy.arrival not in self._chunks:
                self._chunks[copy.arrival] = copy.chunks()
        squared = abs(np.einsum("kn,kn->k", self._chunks[one.arrival], self._chunks[other.arrival].conj())) ** 2
        preamble, data = squared[0], float(squared[1:].mean()) - _CHANCE
        if data > max(_MIN_DATA_RATIO * preamble, 6 * _CHANCE / math.sqrt(len(squared) - 1)):
            return data
        return 0.0 if preamble > _MIN_CORRELATION else None

    def _burst(self, group: list[Copy]) -> RawBurst:
        first = group[0].arrival
        if len(group) > 1:
            self._apart = True
        elif first.antennas == self._all and min(first.shares, default=1) > _DETECTED_SHARE:
            self._apart = False
        if not self._apart and not _frequencies_differ(first):
            lone = min(first.antennas) if len(first.antennas) == 1 < len(self._all) else None
            return RawBurst(group[0].samples, group[0].detection(), first.start, first.tuner.centre, (), lone)
        start = min(copy.arrival.start for copy in group)
        copies = sorted(((n, copy) for copy in group for n in copy.arrival.antennas), key=lambda each: each[0])
        samples = np.zeros(group[0].samples.shape, np.complex64)
        antennas: list[AntennaDetection | None] = [None] * len(samples)
        for antenna, copy in copies:
            detection, samples[antenna] = copy.detection(antenna), copy.samples[antenna]
            carrier = copy.arrival.tuner.centre + detection.frequency
            antennas[antenna] = AntennaDetection(detection, copy.arrival.start - start, carrier)
        if len(group) > 1:
            self._delays = {antenna: copy.arrival.start - start for antenna, copy in copies}
        clearest = max(copies, key=lambda each: each[1].arrival.shares[each[0]])[0] if len(copies) > 1 else None
        antenna, copy = copies[0]
        return RawBurst(samples, copy.detection(antenna), start, copy.arrival.tuner.centre, tuple(antennas), clearest)


def _frequencies_differ(arrival: Arrival) -> bool:
    residuals = [arrival.residuals[antenna] for antenna in arrival.antennas] if arrival.shares else [0.0]
    if _PHASE_ADVANCE * (max(residuals) - min(residuals)) < _DEVIATIONS * _MIN_DEVIATION:
        return False
    shares = [min(max(arrival.shares[antenna], 1e-3), 1.0) for antenna in arrival.antennas]
    best = shares.index(max(shares))
    common = 2 * _MIN_DEVIATION**2 + 2 / LENGTH * (1 / shares[best] - 2)
    for residual, share in zip(residuals, shares, strict=True):
        if (_PHASE_ADVANCE * (residual - residuals[best])) ** 2 > _DEVIATIONS**2 * (common + 2 / LENGTH / share):
            return True
    return False
