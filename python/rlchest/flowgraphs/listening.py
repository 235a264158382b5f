"""A radio or a socket to reports."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rlchest.blocks.endpoints import Chunk, Outlet
from rlchest.blocks.guard import Faults
from rlchest.blocks.ports import Ports
from rlchest.blocks.receiver import receiver
from rlchest.blocks.recording import Tap
from rlchest.flowgraphs.radios import Radio
from rlchest.flowgraphs.running import chain, run
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleInlet
from rlchest.links.link import Link

_RADIO_BUFFER = 1 << 22  # samples over all antennas: half a second of four at 2 MS/s, for the host's hiccups


class LiveReceiver(receiver):
    """The one-block receiver behind a ``tap``. A block between it and the radio would cost another copy."""

    def __init__(self, link: Link, sample_rate: float, tap: Tap, **options: Any) -> None:
        self._tap = tap
        super().__init__(link, sample_rate, **options)

    @property
    def timed(self) -> bool:
        return self._timeline.timed

    def take(self, inputs: Sequence[Any]) -> None:
        samples = np.array(self._ports.rows(inputs), order="C")  # a copy, which the tap may keep
        super().take(self._ports.items(self._tap(samples)))

    def listen(self, source: Radio | SampleInlet, stop: Stop, tick: Callable[[], bool]) -> None:
        """Run until ``stop``, or until ``tick`` says that enough has come. For a socket, give ``vector=True``."""
        if isinstance(source, Radio):
            for port in range(source.channels):
                source.block.set_min_output_buffer(port, _RADIO_BUFFER // source.channels)
            run(chain(source.block, self), [self], lambda: tick() or stop())
        else:
            ports = Ports.of(source.antennas, vector=True)
            chunks = (None if samples is None else Chunk(ports.items(samples)) for samples in source.samples(stop))
            outlet = Outlet(Faults("socket source"), ports.signature, chunks, ports.buffer_items)
            run(chain(outlet, self), [outlet, self], tick)
