"""Where a session's samples come from, and the source that replays a recording."""

from collections.abc import Callable
from typing import Protocol

from rlchest.arrays import Complex
from rlchest.cli.session.console import progress_bar
from rlchest.flowgraphs.signals import Stop
from rlchest.recordings import Recording
from rlchest.recordings.segments import Segment

Push = Callable[[Complex], None]  # takes (antennas, n) samples
_POLL = 0.05  # seconds between checks for a stop signal, while a pipe is idle


class Listener(Protocol):
    """What a `Source` feeds."""

    def push(self, samples: Complex) -> None: ...

    def mark(self, segment: Segment) -> None:
        """A date, a retuning or a gap, no later than the samples that follow it."""

    def status(self) -> str: ...

    def has_enough(self) -> bool:
        """Whether a live input may end."""


class Source:
    """A recording, a radio or a socket."""

    antennas: int
    sample_rate: float
    frequency: float | None
    raw_format: str | None  # if no header states the samples' format
    length: int | None = None  # samples on each antenna, if all are stored
    recording: Recording | None = None
    live = False  # the samples arrive in real time
    overflows: int | None = 0  # None if they cannot be seen
    notes: list[str]

    def open(self) -> None:
        """Settles `sample_rate` and `frequency`. It may start threads, so enter the process pool before it."""

    def feed(self, listener: Listener, stop: Stop) -> bool:
        """Returns whether the input was read to its end."""
        raise NotImplementedError

    def why_no_samples(self) -> str | None:
        return None


class Replay(Source):
    """``sample_rate`` stands in if the recording gives none. ``frequency`` overrides the recording's own."""

    def __init__(self, recording: Recording, sample_rate: float, frequency: float | None = None) -> None:
        self.recording = recording
        self._recording, self._label = recording, frequency
        self.antennas, self.length, self.notes = recording.channels, recording.samples, recording.notes
        self.sample_rate, self.frequency = recording.sample_rate or sample_rate, frequency or recording.frequency
        self.raw_format = recording.datatype if recording.is_raw else None

    def feed(self, listener: Listener, stop: Stop) -> bool:
        for segment in self._recording.segments:
            listener.mark(segment._replace(frequency=self._label or segment.frequency))
        return play(self._recording, listener.push, stop)


def play(recording: Recording, push: Push, stop: Stop, title: str = "receiving") -> bool:
    """Whether it reached the end before ``stop``."""
    done = 0
    with progress_bar(title, recording.samples) as progress:
        while not stop():
            if recording.ready(_POLL):
                if not (samples := recording.read_some()).size:
                    return True
                push(samples)
                progress(done := done + samples.shape[1])
    return done == recording.samples
