"""Looks over the whole captured band for signals of the link's width, and opens a `Tuner` on each.

A short probe of every half burst gives a spectrum. Where that stands above its surroundings a tuner starts, on
samples from before the probe, so the burst that showed the signal is not lost. Only a preamble keeps it open.
"""

from collections import deque
from dataclasses import dataclass

from rlchest.arrays import Complex
from rlchest.waveform.acquisition.preamble import LEAD
from rlchest.waveform.acquisition.search import SIDELOBE_WINDOW
from rlchest.waveform.acquisition.spectrum import BandScanner
from rlchest.waveform.acquisition.tuner import SEARCHED_ANTENNAS, Arrival, Tuner
from rlchest.waveform.dsp.history import History
from rlchest.waveform.interface import Waveform

MIN_STEP = 1.1  # in a narrower band, one tuner reaches every signal that fits
NEAR = 0.125  # cycles a sample from a tuner's centre, within which the resampler passes a signal whole
_PROBE = 3072  # samples at the link's rate, over all antennas; it shows a signal 5 dB under the noise
_MIN_PROBE = 256
_MAX_TUNERS = 6
_LIFE, _REST = 2.25, 64  # in bursts: a tuner's wait for a preamble, and the pause after one that waited in vain
_RISE = 1.5  # in power, that ends such a pause


@dataclass(eq=False)
class _Watch:
    tuner: Tuner
    fed: int  # the position in the input up to which the tuner has had it
    opened: float
    until: float
    steady: float  # the least level of what it was opened for; 0 once that has paused or shown a preamble
    heard: bool = False


class Scanner:
    """Takes the same samples as the tuner at the centre, and rests while that one hears bursts on every antenna.

    ``bandwidth`` is the signal's, in cycles a sample at the link's own rate.
    """

    def __init__(self, waveform: Waveform, antennas: int, step: float, bandwidth: float) -> None:
        self._waveform, self._antennas, self._step = waveform, antennas, step
        self._antenna_step = -(-antennas // SEARCHED_ANTENNAS)
        probed = len(range(0, antennas, self._antenna_step))
        probe = max(min(_PROBE // probed, waveform.samples_needed // 4), _MIN_PROBE)
        self._spectrum = BandScanner(bandwidth / step, int(probe * step))
        # A whole probe falls early enough in every burst for the burst not to be delayed.
        period = max((waveform.samples_needed - probe - SIDELOBE_WINDOW - 4 * LEAD) // 2, probe)
        self._period, self._lookback = int(period * step), int((period + probe + LEAD) * step)
        self._begin(0)
        self._watches: list[_Watch] = []
        self._resting: dict[int, tuple[float, float]] = {}  # by bin: until when, and at what level
        self._at_home: deque[float] = deque()

    @property
    def tuners(self) -> list[Tuner]:
        return [watch.tuner for watch in self._watches]

    @property
    def searched(self) -> float:
        """Every arrival before this position has been found, or never will be."""
        unopened = max(self._next_probe - self._lookback, self._earliest) / self._step - 2 * LEAD
        return min([unopened, *(tuner.searched for tuner in self.tuners)])

    def push(self, samples: Complex, at_home: list[Arrival]) -> list[Arrival]:
        """``at_home`` is what the tuner at the centre has found in these samples."""
        self._history.append(samples)
        self._at_home.extend(each.start for each in at_home if each.is_plain and abs(each.frequency) < NEAR)
        arrivals = []
        while self._next_probe <= self._history.end:
            arrivals += self._feed(self._next_probe)
            self._look(self._next_probe)
            self._next_probe += self._period
        arrivals += self._feed(self._history.end)
        self._history.forget(self._next_probe - self._lookback)
        return arrivals

    def flush(self, silence: Complex) -> list[Arrival]:
        """As `push`, for the silence after a stream. It is neither probed nor kept, which at a high rate is much."""
        self._begin(self._history.end)
        self._history.append(silence)
        arrivals = self._feed(self._history.end)
        self._begin(self._history.end)
        return arrivals

    def _begin(self, position: int) -> None:
        self._history, self._earliest = History(self._antennas, position, 0), position
        self._next_probe = position + max(self._spectrum.samples, self._period)  # where it ends

    def _feed(self, end: int) -> list[Arrival]:
        arrivals = []
        for watch in self._watches:
            found, watch.fed = watch.tuner.push(self._history.span(watch.fed, end - watch.fed)), end
            if found:
                # Long enough for the burst to be cut out, and for the next one to be found.
                watch.until = max(watch.until, found[-1].start + _LIFE * self._burst)
                watch.steady, watch.heard = 0.0, True
                arrivals += found
        return arrivals

    @property
    def _burst(self) -> int:
        return self._waveform.burst_samples + 4 * SIDELOBE_WINDOW

    def _look(self, end: int) -> None:
        now = end / self._step
        while self._at_home and self._at_home[0] < now - _LIFE * self._burst:
            self._at_home.popleft()
        # Whether a later preamble is known yet would depend on how the samples are pushed.
        if self._at_home and self._at_home[0] < now - self._burst and not self._watches:
            return
        probe = self._history.span(end - self._spectrum.samples, self._spectrum.samples)
        level, places = self._spectrum.measure(probe[:: self._antenna_step])
        centres = list(map(self._centre, places))
        for watch in self._watches[:]:
            self._review(watch, now, level[self._bin(watch.tuner)], _is_near(watch.tuner.centre, centres))
        # What was searched in vain is left alone only while it holds steady.
        self._resting = {
            place: (until, steady)
            for place, (until, steady) in self._resting.items()
            if now < until and steady / _RISE < level[place] < steady * _RISE**2
        }
        for place, centre in zip(places, centres, strict=True):
            taken = [0.0, *(tuner.centre for tuner in self.tuners), *map(self._centre, self._resting)]
            if not _is_near(centre, taken) and self._make_room(now):
                first = max(end - self._lookback, self._earliest)
                tuner = Tuner(self._waveform, self._antennas, self._step, centre, True, first)
                self._watches.append(_Watch(tuner, first, now, now + _LIFE * self._burst, level[place]))

    def _review(self, watch: _Watch, now: float, level: float, occupied: bool) -> None:
        watch.steady = min(watch.steady, level) if occupied else 0.0
        if occupied and level > _RISE**2 * watch.steady:  # something has begun, whose preamble may yet be found
            watch.until = max(watch.until, now + self._burst)
        if watch.until < now:
            self._watches.remove(watch)
            if watch.steady:
                self._resting[self._bin(watch.tuner)] = now + _REST * self._burst, watch.steady

    def _make_room(self, now: float) -> bool:
        """In a crowded band, the tuner that has waited longest in vain gives way."""
        idle = [each for each in self._watches if not each.heard and each.opened < now - _LIFE * self._burst]
        if idle and len(self._watches) == _MAX_TUNERS:
            self._watches.remove(idle[0])
        return len(self._watches) < _MAX_TUNERS

    def _centre(self, place: int) -> float:
        return ((place / self._spectrum.size + 0.5) % 1 - 0.5) * self._step

    def _bin(self, tuner: Tuner) -> int:
        return round(tuner.centre / self._step * self._spectrum.size) % self._spectrum.size


def _is_near(centre: float, others: list[float]) -> bool:
    return any(abs(centre - each) <= NEAR for each in others)
