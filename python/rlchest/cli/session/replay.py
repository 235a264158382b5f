"""A recording as a session's source. Nothing here keeps time, so a flowgraph would only copy the samples again."""

from rlchest.cli.session.console import progress_bar
from rlchest.cli.session.source import Listener, Push, Source
from rlchest.flowgraphs.signals import Stop
from rlchest.recordings import Recording

_POLL = 0.05  # seconds between checks for a stop signal, while a pipe is idle


class Replay(Source):
    """``sample_rate`` stands in if the recording gives none. ``frequency`` overrides the recording's own."""

    def __init__(self, recording: Recording, sample_rate: float, frequency: float | None = None) -> None:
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
