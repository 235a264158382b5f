"""Where a session's samples come from."""

from collections.abc import Callable
from typing import Protocol

from rlchest.arrays import Complex
from rlchest.flowgraphs.signals import Stop
from rlchest.recordings.segments import Segment

Push = Callable[[Complex], None]  # takes (antennas, n) samples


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
