"""A radio's time: when to send each burst, and when each received sample was taken."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import pmt

from rlchest.blocks.base.messages import from_pmt
from rlchest.errors import InputError

_READING_LIFE = 1.0  # seconds. Reading a radio's clock is a round trip, so the host's clock fills in between.
_GAP = 1e-4  # seconds between bursts, for the radio to close one and arm the next
_MAX_JUMPS = 4096  # remembered between two bursts
_RATE_ERROR = 1e-3  # a radio's rate this near to the stream's is the same one, rounded by its synthesiser


class Schedule:
    """Gives each burst its ``tx_time``: straight after the one before, unless that would be late.

    A radio drops a late burst. So after a pause the next is set ``lead`` seconds ahead of ``clock`` again.
    """

    def __init__(self, clock: Callable[[], float], lead: float, sample_rate: float) -> None:
        if not 0 < lead < math.inf:
            raise InputError(f"the lead must be a time above 0, not {lead}; 0.25 s suits most hosts")
        self._clock, self._lead, self._rate = clock, lead, Fraction(sample_rate)
        self._read_at, self._reading = -math.inf, 0.0
        self._free = 0  # the first sample, counted from the clock's zero, at which a burst may start

    def pause(self, samples: int) -> None:
        """Leave so many samples between the last burst and the next, if that is more than the radio needs."""
        self._free += max(samples - math.ceil(_GAP * self._rate), 0)

    def reserve(self, samples: int) -> Any:
        """The tag's value for the next burst: whole seconds and their fraction."""
        if time.monotonic() - self._read_at > _READING_LIFE:
            self._read_at, self._reading = time.monotonic(), self._clock()
        now = self._reading + time.monotonic() - self._read_at
        start = self._free
        if start / self._rate < now + self._lead / 2:
            start = math.ceil(Fraction(now + self._lead) * self._rate)
        self._free = start + samples + math.ceil(_GAP * self._rate)
        whole, fraction = divmod(start / self._rate, 1)
        return pmt.make_tuple(pmt.from_uint64(int(whole)), pmt.from_double(float(fraction)))


class Timeline:
    """Follows ``rx_time`` tags. gr-uhd marks an overflow only by a time that the samples do not account for."""

    KEYS = ("rx_rate", "rx_time")

    def __init__(self, sample_rate: float, on_overflow: Callable[[int, int], None] = lambda *_: None) -> None:
        """``on_overflow`` gets the first sample after the gap, and how many have been lost in all."""
        self.overflows, self._on_overflow = 0, on_overflow
        self.start_time = 0.0  # of the first sample, by the radio's clock
        self._rate = self._radio_rate = sample_rate  # of this stream: nominal, and by the radio's clock
        self._tolerance = 0.5  # samples
        self._samples = 0
        self._last: tuple[int, int, float] | None = None  # a tag's sample, whole seconds and fraction
        self._lost = 0.0
        self._jumps: deque[tuple[float, float]] = deque(maxlen=_MAX_JUMPS)  # (seconds of samples, all lost by then)
        self._lost_before = 0.0

    @property
    def timed(self) -> bool:
        """Whether an ``rx_time`` has come. Without any, overflows cannot be seen."""
        return self._last is not None

    def advance(self, count: int, tags: Iterable[tuple[int, str, Any]]) -> None:
        """Take in ``count`` samples with these tags. One of another form than gr-uhd's is ignored."""
        for item, key, value in sorted(tags, key=lambda tag: tag[:2]):
            match key, from_pmt(value):
                case "rx_rate", int(rate) | float(rate) if 0 < rate < math.inf:
                    self._follow_rate(rate)
                case "rx_time", (int(whole), float(fraction)) if math.isfinite(fraction):
                    self._mark(self._samples + item, whole, fraction)
        self._samples += count

    def elapsed(self, seconds: float) -> float:
        """The time since the first sample, overflows included, after ``seconds`` of samples. Ask in order."""
        while self._jumps and self._jumps[0][0] <= seconds:
            self._lost_before = self._jumps.popleft()[1]
        return seconds + self._lost_before

    def _follow_rate(self, tagged: float) -> None:
        """A filter before us passes ``rx_rate`` on unchanged, and rounds each tag to one of its own samples."""
        decimation = max(round(tagged / self._rate), 1)
        divides = abs(tagged / decimation / self._rate - 1) < _RATE_ERROR
        self._radio_rate = tagged / decimation if divides else self._rate
        self._tolerance = 0.5 if divides and decimation == 1 else 2.0

    def _mark(self, sample: int, whole: int, fraction: float) -> None:
        if self._last is None:
            self.start_time = whole + fraction - sample / self._radio_rate
        else:
            samples, wholes, fractions = (a - b for a, b in zip((sample, whole, fraction), self._last, strict=True))
            self._lost += wholes + fractions - samples / self._rate
            if abs((wholes + fractions) * self._radio_rate - samples) > self._tolerance:
                self.overflows += 1
                self._on_overflow(sample, max(round(self._lost * self._rate), 0))
            self._jumps.append((sample / self._rate, self._lost))
        self._last = sample, whole, fraction
