"""Decodes a stream's bursts in batches, on threads and on the process pool."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rlchest.arrays import Complex
from rlchest.links.link import Link
from rlchest.runtime.background import BackgroundPool
from rlchest.runtime.processes import ProcessPool, Result
from rlchest.runtime.threads import BatchWorkers, decoding_threads
from rlchest.transfer.bursts import FrontEnd, Report, decode_bursts, largest_batch, warm_up
from rlchest.waveform.acquisition.finder import RawBurst
from rlchest.waveform.acquisition.preamble import LEAD

Decode = Callable[[Link, list[RawBurst]], list[Report]]


@contextmanager
def decoding_processes(link: Link, antennas: int, threads: int | None, early_exit: bool = False) -> Iterator[Decode]:
    """Gives a `decode_bursts` for this link that ``threads`` threads may call at once. It may empty its list.

    Enter it before GNU Radio is imported, so that the pool can fork. With one thread it uses no process.
    """
    link, count = link.replace(rx_antennas=antennas), decoding_threads(threads)
    link.require_real_estimator()
    if count < 2:
        yield partial(decode_bursts, early_exit=early_exit)
        return
    with ProcessPool(
        partial(decode_bursts, link, early_exit=early_exit),
        count,
        prepare=partial(warm_up, link),
        shared_bytes=_batch_bytes(link),
        cure="try --threads 1",
    ) as pool:
        yield lambda _, bursts: pool.call(bursts, on_sent=bursts.clear)


@contextmanager
def receiving(
    link: Link,
    sample_rate: float | None,
    on_report: Callable[[Report], None],
    threads: int | None = None,
    decode: Decode = decode_bursts,
    offset: float | None = None,
    *,
    live: bool = False,
    stored: bool = True,
) -> Iterator[Callable[[Complex], None]]:
    """Yields a function that takes (antennas, n) samples. On exit, all reports have been delivered, in order.

    A ``live`` source cannot wait for an antenna that is late. For ``stored`` see `BatchWorkers`.
    """
    front = FrontEnd(link, link.rx_antennas, sample_rate, offset, stored=not live)

    def deliver(reports: list[Report]) -> None:
        for report in reports:
            on_report(report)

    workers = BatchWorkers(partial(decode, link), deliver, largest_batch(link), decoding_threads(threads), stored)
    try:
        yield lambda samples: workers.put(front.push(samples))
        workers.put(front.finish())
    finally:
        workers.finish()


def background_decoding(
    link: Link, decode: Callable[[Link, list[RawBurst]], Result], threads: int
) -> BackgroundPool[list[RawBurst], Result]:
    """The decoding pool of a block. A user's own estimator stays in this process, since it may keep state."""
    size = 1 if link.own_estimator else threads
    return BackgroundPool(partial(decode, link), size, prepare=partial(warm_up, link), shared_bytes=_batch_bytes(link))


def _batch_bytes(link: Link) -> int:
    return largest_batch(link) * 8 * link.rx_antennas * (LEAD + link.waveform.samples_needed + 8)  # with alignment
