"""A radio or a socket to reports."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.blocks.clocks import Timeline
from rlchest.blocks.endpoints import Chunk, Intake, Outlet
from rlchest.blocks.guard import Faults
from rlchest.blocks.ports import Ports
from rlchest.blocks.receiver import receiver
from rlchest.flowgraphs.radios import Radio
from rlchest.flowgraphs.running import chain, run
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleInlet
from rlchest.links.link import Link

Tap = Callable[[Complex], Complex]  # sees (antennas, n) samples on their way, and may return others
_RADIO_BUFFER = 1 << 22  # samples over all antennas: half a second of four at 2 MS/s, for the host's hiccups


class LiveReceiver(receiver):
    """The one-block receiver behind a ``tap``. A block between it and the radio would cost another copy."""

    def __init__(self, link: Link, sample_rate: float, tap: Tap, **options: Any) -> None:
        self._tap = tap
        super().__init__(link, sample_rate, **options)

    @property
    def timeline(self) -> Timeline:
        return self._timeline

    def take(self, inputs: Sequence[Any]) -> None:
        samples = np.array(self._ports.rows(inputs), order="C")  # a copy, which the tap may keep
        super().take(self._ports.items(self._tap(samples)))


class TimedIntake(Intake):
    """Hands ``push`` a copy of its (antennas, n) samples, and follows their ``rx_time`` tags."""

    def __init__(self, antennas: int, vector: bool, sample_rate: float, push: Callable[[Complex], None]) -> None:
        self._ports, self._push, self.timeline = Ports.of(antennas, vector), push, Timeline(sample_rate)
        super().__init__(Faults("sample intake"), self._ports.signature, self._hand_on)

    def _hand_on(self, inputs: Sequence[Any]) -> None:
        self.timeline.advance(len(inputs[0]), self.tags(len(inputs[0]), *Timeline.KEYS))
        self._push(np.array(self._ports.rows(inputs), order="C"))


def listen(source: Radio | SampleInlet, block: Any, stop: Stop, tick: Callable[[], bool]) -> None:
    """Feed ``block`` until ``stop``, or until ``tick`` says that enough has come.

    ``block`` has ``faults``. It takes a port for each of a radio's channels, or one port of a socket's vectors.
    """
    if isinstance(source, Radio):
        for port in range(source.channels):
            source.block.set_min_output_buffer(port, _RADIO_BUFFER // source.channels)
        run(chain(source.block, block), [block], lambda: tick() or stop())
    else:
        ports = Ports.of(source.antennas, vector=True)
        chunks = (None if samples is None else Chunk(ports.items(samples)) for samples in source.samples(stop))
        outlet = Outlet(Faults("socket source"), ports.signature, chunks, ports.buffer_items)
        run(chain(outlet, block), [outlet, block], tick)
