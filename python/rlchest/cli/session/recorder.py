"""``--record``. A recording that fails, as on a full disk, must not cost the result."""

from typing import Any

from rlchest.arrays import Complex
from rlchest.recordings import RecordingWriter
from rlchest.recordings.segments import Segment


class Recorder:
    """It does nothing without a ``path``."""

    def __init__(self, path: str | None) -> None:
        self._path, self._notes = path, list[str]()
        self._writer: RecordingWriter | None = None

    def start(self, antennas: int, sample_rate: float, frequency: float | None, link: dict[str, Any] | None) -> None:
        if self._path is not None:
            self._writer = RecordingWriter(
                self._path, channels=antennas, sample_rate=sample_rate, link=link, frequency=frequency, capture=True
            ).__enter__()

    def mark(self, segment: Segment) -> None:
        if self._writer:
            self._writer.start_segment(segment)

    def write(self, samples: Complex) -> None:
        try:
            if self._writer:
                self._writer.write(samples)
        except OSError as error:
            self._notes.append(f"the recording {self._path} was ended early: {error.strerror}")
            self.finish(whole=False)

    def finish(self, whole: bool) -> list[str]:
        """Unless the run's result is ``whole``, it replaces no older recording. Returns what to tell the user."""
        writer, self._writer = self._writer, None
        if writer is None:
            return self._notes
        if not whole:
            writer.mark_partial()
        try:
            writer.__exit__(None)
        except OSError as error:
            self._notes.append(f"the recording {self._path} lacks some of its metadata: {error.strerror}")
        if writer.samples:
            names = " and ".join(map(str, writer.paths)) or self._path
            self._notes.append(f"recorded {writer.channels} x {writer.samples} samples to {names}")
        return self._notes
