"""Plays a recording into a receiver. Nothing here keeps time, so a flowgraph would only copy the samples again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rlchest.arrays import Complex
from rlchest.cli.console import progress_bar
from rlchest.flowgraphs.signals import Stop
from rlchest.links.link import Link
from rlchest.recordings import Recording
from rlchest.runtime.threads import BatchWorkers, decoding_threads
from rlchest.transfer.bursts import FrontEnd, Report, decode_bursts, largest_batch
from rlchest.transfer.parallel import Decode
from rlchest.waveform.finder import RawBurst

Push = Callable[[Complex], None]  # takes (antennas, n) samples
_POLL = 0.05  # seconds between looks for a signal, while a pipe is idle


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


@contextmanager
def receiving(
    recording: Recording,
    link: Link,
    on_report: Callable[[Report], None],
    threads: int | None = None,
    decode: Decode = decode_bursts,
    offset: float | None = None,
) -> Iterator[Push]:
    """A link's receiver for this recording's samples. It has given all its reports, in order, when it is left."""
    link, waiting = link.replace(rx_antennas=recording.channels), list[RawBurst]()
    front, batch = FrontEnd(link, recording.channels, recording.sample_rate, offset, stored=True), largest_batch(link)

    def deliver(reports: list[Report]) -> None:
        for report in reports:
            on_report(report)

    def push(samples: Complex) -> None:
        waiting.extend(front.push(samples))
        # A file's bursts wait for a full batch, which costs less a frame. A pipe's may be live.
        ready = len(waiting) if recording.samples is None else len(waiting) // batch * batch
        workers.put(waiting[:ready])
        del waiting[:ready]

    workers = BatchWorkers(partial(decode, link), deliver, batch, decoding_threads(threads))
    try:
        try:
            yield push
            waiting.extend(front.finish())
        finally:
            workers.put(waiting)
    finally:
        workers.finish()
