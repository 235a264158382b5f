"""Decodes batches of bursts on the process pool."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rlchest.links.link import Link
from rlchest.runtime.processes import ProcessPool
from rlchest.runtime.threads import decoding_threads
from rlchest.transfer.bursts import Report, decode_bursts, largest_batch, warm_up
from rlchest.waveform.finder import RawBurst
from rlchest.waveform.preamble import LEAD

Decode = Callable[[Link, list[RawBurst]], list[Report]]


@contextmanager
def decoding_processes(link: Link, antennas: int, threads: int | None) -> Iterator[Decode]:
    """Gives a `decode_bursts` for this link that ``threads`` threads may call at once. It may empty its list.

    Enter it before GNU Radio is imported, so that the pool can fork. With one thread it uses no process.
    """
    link, count = link.replace(rx_antennas=antennas), decoding_threads(threads)
    link.require_real_estimator()
    if count < 2:
        yield decode_bursts
        return
    burst_bytes = 8 * antennas * (LEAD + link.waveform.samples_needed + 8)  # with room for alignment
    with ProcessPool(
        partial(decode_bursts, link),
        count,
        prepare=partial(warm_up, link),
        shared_bytes=largest_batch(link) * burst_bytes,
        cure="try --threads 1",
    ) as pool:
        yield lambda _, bursts: pool.call(bursts, on_sent=bursts.clear)
