"""One part of the captured band: mixed down, resampled to the link's rate, and searched for preambles."""

import math
from dataclasses import dataclass

import numpy as np

from rlchest.arrays import Complex
from rlchest.waveform.acquisition.acquire import CLEAR_SHARES, detect_preambles
from rlchest.waveform.acquisition.preamble import ALIAS, LEAD, LENGTH, PERIOD, SEQUENCES, preamble
from rlchest.waveform.acquisition.search import GRAIN, OVERHANG, SIDELOBE_WINDOW
from rlchest.waveform.dsp.cleaning import cleaned, may_hold_tones
from rlchest.waveform.dsp.history import History
from rlchest.waveform.dsp.resample import Resampler
from rlchest.waveform.interface import Waveform
from rlchest.waveform.single_carrier.waveform import MAX_OSCILLATORS, SingleCarrier

SEARCHED_ANTENNAS = MAX_OSCILLATORS  # more would cost time and find nothing new
_EARLIEST = 32  # samples by which a preamble may start before the window that finds it
_LONGEST_WINDOW = 8192
_LONGEST_GAP, _ON_TIME = 512, 12  # in samples: the longest gap between back-to-back bursts; the timing tolerance
_PLAIN_SHARE = 0.5  # of an antenna's power
_WIDE = np.array([0, 3, -3, 6, -6], np.int64)  # in aliases; they cover 47% of the symbol rate to each side
_PROBE = 1024  # samples; it shows a tone 17 dB under the signal
# After this many consecutive preambles on which all antennas agree, a weak antenna is searched alone only that rarely.
_AGREED, _FAINT_SHARE = 8, 0.12
_SAME_FREQUENCY = 0.25 / (2 * LENGTH)  # a quarter of the preamble's resolution
_CLEARER, _CLEARER_BY = 1.3, 0.08  # the factor and margin by which a share must be larger; noise moves it by 0.04


@dataclass(eq=False)
class Arrival:
    """A preamble detected on some of the antennas. Times and frequencies are in samples at the link's own rate."""

    tuner: "Tuner"
    start: float  # from the stream's first sample
    frequency: float  # from the tuner's centre
    strength: float  # the log-likelihood ratio against noise
    power: float  # that the preamble explains, in the scale of the samples
    shares: list[float]  # the fraction of each antenna's power that the preamble explains
    residuals: list[float]  # each antenna's CFO minus ``frequency``
    tones: bool
    antennas: frozenset[int]  # the antennas that this detection covers
    alone: bool = False  # it comes from the search of one antenna
    has_partner: bool = False  # other antennas have a separate detection at about the same time

    @property
    def carrier(self) -> float:
        """The frequency from the centre of the captured band."""
        return self.tuner.centre + self.frequency

    @property
    def is_plain(self) -> bool:
        """Whether every antenna detected it, and it is neither under another burst nor adjacent-channel leakage."""
        return not self.shares or (len(self.antennas) == len(self.shares) and max(self.shares) > _PLAIN_SHARE)

    def is_same_radio(self, other: "Arrival") -> bool:
        """Whether the two differ in time and frequency no more than one radio's antennas may."""
        apart, echoes = abs(other.carrier - self.carrier), self.tuner.has_echoes
        if echoes and max(self.shares + other.shares, default=0) < self.tuner.clear_share:  # echoes can favour an alias
            apart = abs((apart + ALIAS / 2) % ALIAS - ALIAS / 2)
        return abs(other.start - self.start) < (PERIOD if echoes else 0.5) and apart < _SAME_FREQUENCY

    def is_clearer_somewhere(self, other: "Arrival") -> bool:
        """Whether it explains much more than the other does, on any of its antennas."""
        antennas = self.antennas if self.shares else ()
        return any(self.shares[n] > _CLEARER * other.shares[n] + _CLEARER_BY for n in antennas)


class Tuner:
    """Searches in windows that depend only on the samples, so the result does not depend on how the input is chunked.

    A window is shorter than a burst, so a preamble is found before its burst's last sample arrives. While bursts come
    back to back, it looks first where the next is due. If that one is there, no samples were lost and no burst starts
    inside the previous one, whose samples are then not searched.

    ``step`` is the input's sample rate over the link's, and ``first`` the index of its first sample. With ``wide``, the
    CFO search reaches nearly half the symbol rate from ``centre``.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, step: float, centre: float, wide: bool, first: int = 0
    ) -> None:
        self.centre, self._antennas = centre, antennas
        self._centres, self._last_frequency = _WIDE if wide else _WIDE[:1], math.inf
        self.has_echoes = not isinstance(waveform, SingleCarrier)
        self._resampler = None if step == 1 and not centre else Resampler(step, np.zeros(antennas), centre, first)
        room = waveform.samples_needed - OVERHANG - SIDELOBE_WINDOW - _EARLIEST
        self._window = min(max(room // GRAIN, 1) * GRAIN, _LONGEST_WINDOW)
        self._probe = _PROBE if LEAD + self._window + OVERHANG >= _PROBE else _PROBE // 2
        self._antenna_step = -(-antennas // SEARCHED_ANTENNAS)
        self._sequences = preamble(min(waveform.tx_antennas, SEQUENCES))
        self.clear_share = CLEAR_SHARES[self._sequences.shape[1]]
        # Noise, or another burst's data, gives an antenna this share about once in 1e7 preambles.
        self._min_share = (14 + 2 * self._sequences.shape[1]) / LENGTH
        # Silence before the stream lets a burst start at its very first sample.
        self.history = History(antennas, math.ceil(first / step), 3 * LEAD)
        self._next_window, self._agreed = self.history.end - LEAD, 0
        self._needed, self._last_start = waveform.samples_needed, -math.inf
        self._due: float | None = None

    @property
    def searched(self) -> int:
        """Every arrival before this position has been found."""
        return self._next_window - _EARLIEST

    def push(self, samples: Complex) -> list[Arrival]:
        self.history.append(self._resampler.push(samples) if self._resampler else samples)
        arrivals: list[Arrival] = []
        while True:
            # Skip ahead only once the last arrival can be released, so that it never waits for the next burst.
            due = self._due if self._last_start + SIDELOBE_WINDOW <= self.searched else None
            first, count = (self._next_window, self._window) if due is None else (round(due) - GRAIN // 2, GRAIN)
            if first + count + OVERHANG > self.history.end:
                return arrivals
            found = self._search(first, count, due is not None)
            if due is None:
                self._next_window += count
            elif len(found) == 1 and found[0].is_plain and not found[0].tones and abs(found[0].start - due) < _ON_TIME:
                self._next_window = math.ceil(found[0].start) + SIDELOBE_WINDOW + _EARLIEST
            else:
                self._due, found = None, []
            for arrival in found:
                self._predict_next(arrival)
            if self._due is not None and self._due - GRAIN // 2 < self._next_window:
                self._due = None
            arrivals += found

    def _predict_next(self, arrival: Arrival) -> None:
        """Predict the time and the CFO of the next preamble."""
        spacing, frequency = arrival.start - self._last_start, arrival.frequency
        regular = self._needed <= spacing <= self._needed + _LONGEST_GAP and arrival.is_plain and not arrival.tones
        self._due = arrival.start + spacing if regular else None
        if abs(frequency - self._last_frequency) < ALIAS / 4 and abs(frequency / ALIAS - int(self._centres[0])) > 1.5:
            self._centres = self._centres[np.argsort(abs(self._centres - frequency / ALIAS), kind="stable")]
        self._last_start, self._last_frequency = arrival.start, frequency

    def holds_preamble(self, samples: Complex) -> bool:
        """Whether a preamble starts in these (antennas, n) samples, at least `LEAD` and `OVERHANG` from their ends."""
        count = (samples.shape[1] - LEAD - OVERHANG) // GRAIN * GRAIN
        return len(detect_preambles(cleaned(samples, _PROBE), LEAD, count, 1, self._sequences, _WIDE)) > 0

    def _search(self, first: int, count: int, is_due: bool) -> list[Arrival]:
        (samples, index), step = self.history.located(first), self._antenna_step
        probe = self.history.span(first + count + OVERHANG - self._probe, self._probe)
        # A burst is due only if the last had no tone, so one antenna at a time, in rotation, is checked for one.
        probed = probe[self._agreed % self._antennas][None] if is_due else probe[::step]
        if tones := bool(may_hold_tones(probed[None])[0]):
            span = self.history.span(first - LEAD, LEAD + count + OVERHANG)
            samples, index, step = cleaned(span[::step], self._probe), LEAD, 1
        arrivals = []
        for start, *measured in detect_preambles(samples, index, count, step, self._sequences, self._centres).tolist():
            arrival = self._arrival(first + start, measured, tones)
            arrivals.append(arrival)
            # An antenna with its own clock has a correlation peak nearby that this one masks, so search it alone.
            begin = max(int(start - SIDELOBE_WINDOW) // GRAIN * GRAIN, 0)
            length = min(2 * SIDELOBE_WINDOW + GRAIN, count - begin)
            for antenna in self._weak_antennas(arrival):
                row = samples[antenna : antenna + 1]
                for own_start, *own in detect_preambles(row, index + begin, length, 1, self._sequences, _WIDE).tolist():
                    lone = self._lone_arrival(first + begin + own_start, own, tones, antenna)
                    if lone.is_clearer_somewhere(arrival) and not lone.is_same_radio(arrival):
                        arrivals.append(lone)
                        self._agreed = 0
        return arrivals

    def _weak_antennas(self, arrival: Arrival) -> list[int]:
        if not 1 < self._antennas <= SEARCHED_ANTENNAS:
            return []
        self._agreed += 1
        least = _FAINT_SHARE if self._agreed > _AGREED and self._agreed % _AGREED else self.clear_share
        return [antenna for antenna, share in enumerate(arrival.shares) if share < least]

    def _arrival(self, start: float, measured: list[float], tones: bool) -> Arrival:
        frequency, strength, power = measured[:3]
        shares, residuals = (measured[3::2], measured[4::2]) if self._antenna_step == 1 else ([], [])
        detected = [antenna for antenna, share in enumerate(shares) if share > self._min_share]
        antennas = frozenset(detected or range(self._antennas))
        return Arrival(self, start, frequency, strength, power, shares, residuals, tones, antennas)

    def _lone_arrival(self, start: float, measured: list[float], tones: bool, antenna: int) -> Arrival:
        frequency, strength, power, share, _ = measured
        shares = [share * (each == antenna) for each in range(self._antennas)]
        residuals = [0.0] * self._antennas
        return Arrival(self, start, frequency, strength, power, shares, residuals, tones, frozenset([antenna]), True)
