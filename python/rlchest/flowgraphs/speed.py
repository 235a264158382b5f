"""Measures how fast the one-block receiver takes samples."""

import time
from collections.abc import Iterator

from rlchest.arrays import Complex
from rlchest.blocks.base.endpoints import Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.receiver import receiver
from rlchest.flowgraphs.running import chain, run
from rlchest.links.link import Link
from rlchest.transfer.parallel import decoding_processes


def sustained_rate(link: Link, samples: Complex, seconds: float, threads: int | None = None) -> float:
    """The symbols a second, by the wall clock, at which (antennas, n) ``samples`` on a loop are decoded."""
    ports, start, loops = Ports.of(len(samples)), 0.0, 0

    def on_a_loop() -> Iterator[Chunk]:
        nonlocal start, loops
        start = time.perf_counter()
        while not loops or time.perf_counter() - start < seconds:
            loops += 1
            yield Chunk(ports.items(samples))

    source = Outlet(Faults("bench source"), ports.signature, on_a_loop(), ports.buffer_items)
    with decoding_processes(link, len(samples), threads, early_exit=True) as decode:
        block = receiver(link, antennas=len(samples), threads=threads)
        block.decode_with = decode
        run(chain(source, block), [source, block])
        spent = time.perf_counter() - start
    symbols = loops * samples.shape[1] * link.symbol_rate / link.sample_rate
    return symbols / spent
