"""Scans the whole captured band for signals of the link's bandwidth, and opens a `Tuner` on each.

About twice a burst, a short probe gives a spectrum. Where that rises above the noise floor, a tuner starts on samples
from before the probe, so the burst that revealed the signal is not lost. It stays open only if it finds preambles.
"""

from collections import deque
from dataclasses import dataclass

from rlchest.arrays import Complex
from rlchest.waveform.acquisition.preamble import LEAD
from rlchest.waveform.acquisition.search import SIDELOBE_WINDOW
from rlchest.waveform.acquisition.spectrum import EnergyDetector
from rlchest.waveform.acquisition.tuner import SEARCHED_ANTENNAS, Arrival, Tuner
from rlchest.waveform.dsp.history import History
from rlchest.waveform.interface import Waveform

MIN_STEP = 1.1  # in a narrower band, one tuner reaches every signal that fits
NEAR = 0.125  # cycles a sample from a tuner's centre, within which the resampler's filter does not cut the signal
_PROBE = 3072  # samples at the link's rate, over all antennas; it shows a signal 5 dB under the noise
_MIN_PROBE = 256
_MAX_TUNERS = 6
_TIMEOUT, _HOLD_OFF = 2.25, 64  # in bursts: a tuner's wait for a preamble, and the hold-off if none came
_RISE = 1.5  # a change of power that counts as a new signal: a fall by this ratio, or a rise by its square


@dataclass(eq=False)
class _Watch:
    tuner: Tuner
    fed: int  # the input position up to which the tuner has been fed
    opened: float
    until: float
    steady: float  # the lowest level of the signal that opened it; 0 once that has paused or shown a preamble
    detected: bool = False


class Scanner:
    """Takes the same samples as the centre tuner, and idles while that one detects bursts on every antenna.

    ``bandwidth`` is the signal's, in cycles a sample at the link's own rate.
    """

    def __init__(self, waveform: Waveform, antennas: int, step: float, bandwidth: float) -> None:
        self._waveform, self._antennas, self._step = waveform, antennas, step
        self._antenna_step = -(-antennas // SEARCHED_ANTENNAS)
        probed = len(range(0, antennas, self._antenna_step))
        probe = max(min(_PROBE // probed, waveform.samples_needed // 4), _MIN_PROBE)
        self._detector = EnergyDetector(bandwidth / step, int(probe * step))
        # The period puts a whole probe early enough in every burst that scanning does not delay the burst.
        period = max((waveform.samples_needed - probe - SIDELOBE_WINDOW - 4 * LEAD) // 2, probe)
        self._period, self._lookback = int(period * step), int((period + probe + LEAD) * step)
        self._begin(0)
        self._watches: list[_Watch] = []
        self._held_off: dict[int, tuple[float, float]] = {}  # by FFT bin: the hold-off's end, and the signal's level
        self._centre_starts: deque[float] = deque()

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
        self._centre_starts.extend(each.start for each in at_home if each.is_plain and abs(each.frequency) < NEAR)
        arrivals = []
        while self._next_probe <= self._history.end:
            arrivals += self._feed(self._next_probe)
            self._probe_band(self._next_probe)
            self._next_probe += self._period
        arrivals += self._feed(self._history.end)
        self._history.forget(self._next_probe - self._lookback)
        return arrivals

    def flush(self, silence: Complex) -> list[Arrival]:
        """As `push`, for the silence after a stream. It is neither probed nor kept, which is costly at a high rate."""
        self._begin(self._history.end)
        self._history.append(silence)
        arrivals = self._feed(self._history.end)
        self._begin(self._history.end)
        return arrivals

    def _begin(self, position: int) -> None:
        self._history, self._earliest = History(self._antennas, position, 0), position
        self._next_probe = position + max(self._detector.samples, self._period)  # where it ends

    def _feed(self, end: int) -> list[Arrival]:
        arrivals = []
        for watch in self._watches:
            found, watch.fed = watch.tuner.push(self._history.span(watch.fed, end - watch.fed)), end
            if found:
                # Long enough for the burst to be cut out, and for the next one to be found.
                watch.until = max(watch.until, found[-1].start + _TIMEOUT * self._burst)
                watch.steady, watch.detected = 0.0, True
                arrivals += found
        return arrivals

    @property
    def _burst(self) -> int:
        return self._waveform.burst_samples + 4 * SIDELOBE_WINDOW

    def _probe_band(self, end: int) -> None:
        now = end / self._step
        while self._centre_starts and self._centre_starts[0] < now - _TIMEOUT * self._burst:
            self._centre_starts.popleft()
        # Only preambles at least a burst old count, since whether newer ones are known depends on the chunking.
        if self._centre_starts and self._centre_starts[0] < now - self._burst and not self._watches:
            return
        probe = self._history.span(end - self._detector.samples, self._detector.samples)
        level, places = self._detector.measure(probe[:: self._antenna_step])
        centres = list(map(self._centre, places))
        for watch in self._watches[:]:
            self._review(watch, now, level[self._bin(watch.tuner)], _is_near(watch.tuner.centre, centres))
        # A frequency that showed no preamble is skipped only while its level stays steady.
        self._held_off = {
            place: (until, steady)
            for place, (until, steady) in self._held_off.items()
            if now < until and steady / _RISE < level[place] < steady * _RISE**2
        }
        for place, centre in zip(places, centres, strict=True):
            taken = [0.0, *(tuner.centre for tuner in self.tuners), *map(self._centre, self._held_off)]
            if not _is_near(centre, taken) and self._make_room(now):
                first = max(end - self._lookback, self._earliest)
                tuner = Tuner(self._waveform, self._antennas, self._step, centre, True, first)
                self._watches.append(_Watch(tuner, first, now, now + _TIMEOUT * self._burst, level[place]))

    def _review(self, watch: _Watch, now: float, level: float, occupied: bool) -> None:
        watch.steady = min(watch.steady, level) if occupied else 0.0
        if occupied and level > _RISE**2 * watch.steady:  # a new signal, whose preamble may still be found
            watch.until = max(watch.until, now + self._burst)
        if watch.until < now:
            self._watches.remove(watch)
            if watch.steady:
                self._held_off[self._bin(watch.tuner)] = now + _HOLD_OFF * self._burst, watch.steady

    def _make_room(self, now: float) -> bool:
        """Whether another tuner fits. At the limit, the oldest idle one that has found no preamble is closed."""
        idle = [each for each in self._watches if not each.detected and each.opened < now - _TIMEOUT * self._burst]
        if idle and len(self._watches) == _MAX_TUNERS:
            self._watches.remove(idle[0])
        return len(self._watches) < _MAX_TUNERS

    def _centre(self, place: int) -> float:
        return ((place / self._detector.size + 0.5) % 1 - 0.5) * self._step

    def _bin(self, tuner: Tuner) -> int:
        return round(tuner.centre / self._step * self._detector.size) % self._detector.size


def _is_near(centre: float, others: list[float]) -> bool:
    return any(abs(centre - each) <= NEAR for each in others)
