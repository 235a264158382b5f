"""When, and at which frequency, the samples of a stream were taken."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Segment(NamedTuple):
    """The start of a run of samples with no gap and no retuning: a capture segment of SigMF."""

    sample: int
    date: float | None = None  # Unix time
    frequency: float | None = None  # in Hz
    skipped: int = 0  # samples that were lost before it, over the whole stream


class Moment(NamedTuple):
    elapsed: float  # seconds since the first sample, gaps included
    epoch: float | None  # adding it gives the Unix time
    frequency: float | None


class SegmentClock:
    """Maps sample times to dates and frequencies. A segment that lacks either inherits it from the one before."""

    def __init__(self, sample_rate: float, frequency: float | None = None, max_pending: int | None = None) -> None:
        self._rate, self._skipped = sample_rate, 0
        # Here `elapsed` is only the time that gaps have taken.
        self._current = self._latest = Moment(0.0, None, frequency)
        self._pending: deque[tuple[float, Moment]] = deque(maxlen=max_pending)

    def add(self, segment: Segment) -> Segment:
        """Add segments in order. Returns the segment with its inherited date and frequency."""
        start, (before, epoch, frequency) = segment.sample / self._rate, self._latest
        gaps, self._skipped = before + max(segment.skipped - self._skipped, 0) / self._rate, segment.skipped
        if segment.date is not None and epoch is not None and segment.date - epoch - start >= before:
            gaps = segment.date - epoch - start
        elif segment.date is not None:  # the first date, or one that steps back
            epoch = segment.date - start - gaps
        self._latest = Moment(gaps, epoch, frequency if segment.frequency is None else segment.frequency)
        self._pending.append((start, self._latest))
        return segment._replace(date=None if epoch is None else epoch + start + gaps, frequency=self._latest.frequency)

    def at(self, seconds: float, margin: float = 0.0) -> Moment:
        """The moment after ``seconds`` of samples; call it in order. A segment within ``margin`` counts as started."""
        while self._pending and self._pending[0][0] <= seconds + margin:
            self._current = self._pending.popleft()[1]
        gaps, epoch, frequency = self._current
        return Moment(seconds + gaps, epoch, frequency)


def gaps_of(segments: Sequence[Segment], sample_rate: float) -> Iterator[tuple[int, int]]:
    """The sample after each gap, and the samples that it lacks. Dates are coarse, and count only if no index does."""
    clock, indexed, before = SegmentClock(sample_rate), any(segment.skipped for segment in segments), 0
    for segment in segments:
        clock.add(segment._replace(date=None) if indexed else segment)
        lost = round(clock.at(segment.sample / sample_rate).elapsed * sample_rate) - segment.sample
        if lost > before:
            yield segment.sample, lost - before
            before = lost
