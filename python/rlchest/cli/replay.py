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
    link, stored = link.replace(rx_antennas=recording.channels), recording.samples is not None  # a pipe may be live
    front = FrontEnd(link, recording.channels, recording.sample_rate, offset, stored=True)

    def deliver(reports: list[Report]) -> None:
        for report in reports:
            on_report(report)

    workers = BatchWorkers(partial(decode, link), deliver, largest_batch(link), decoding_threads(threads), stored)
    try:
        yield lambda samples: workers.put(front.push(samples))
        workers.put(front.finish())
    finally:
        workers.finish()
