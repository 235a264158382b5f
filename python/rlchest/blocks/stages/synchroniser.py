"""The blocks' radio side: finding bursts, and the synchroniser stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.clocks import Timeline
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.base.relay import Relay
from rlchest.blocks.stages.frames import MAX_STAGED_FRAMES, Packet, Stream, chunk_of
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.runtime.threads import BatchWorkers
from rlchest.transfer.bursts import FrontEnd, largest_batch, warm_up
from rlchest.waveform.acquisition.finder import RawBurst


def received_stream(link: Link, source: str = "the synchroniser") -> Stream:
    """What the synchroniser gives."""
    return Stream(np.complex64, link.rx_antennas, link.waveform.slots, source)


class Listener(Relay):
    """Cuts the bursts out of its antennas' samples. A subclass writes `found`."""

    def __init__(
        self,
        name: str,
        link: Link,
        sample_rate: float | None,
        vector: bool | None,
        offset: float | None = None,
        stored: bool = False,
        **options: Any,
    ) -> None:
        self.link, self._ports = link, Ports.of(link.rx_antennas, vector)
        self._front = FrontEnd(link, link.rx_antennas, sample_rate, offset, stored=stored)
        self._timeline = Timeline(sample_rate or link.sample_rate)
        if not stored:  # a recording can wait while a kernel loads
            warm_up(link, sample_rate, offset)
        super().__init__(name, self._ports.signature, **options)

    @property
    def overflows(self) -> int:
        """The jumps in ``rx_time`` so far."""
        return self._timeline.overflows

    @property
    def start_time(self) -> float:
        """The radio's time of the first sample, or 0 without ``rx_time`` tags."""
        return self._timeline.start_time

    def found(self, bursts: list[RawBurst]) -> None:
        raise NotImplementedError

    def take(self, inputs: Sequence[Any]) -> None:
        self._timeline.advance(len(inputs[0]), self.intake.tags(len(inputs[0]), *Timeline.KEYS))
        self.found(self._front.push(self._ports.rows(inputs)))

    def finish(self, ended: bool) -> None:
        if ended:
            self.found(self._front.finish())


class synchroniser(Listener):
    """Samples in; each burst out as a frame of slots, with its time, frequency and phase offsets removed.

    It searches the whole band, unless ``offset`` gives the signal's frequency from the centre, in Hz.
    """

    @explains_wrong_types
    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        vector: bool | None = None,
        offset: float | None = None,
    ) -> None:
        link = load_link(link)
        link = link.replace(estimator=link.estimators[0])  # it runs no estimator, so warm up with the cheapest
        slots = received_stream(link)
        super().__init__("synchroniser", link, sample_rate, vector, offset, outputs=slots.signature)
        self._slots, self._number = slots, 0

    def begin(self) -> None:
        self._workers = BatchWorkers(self._frames, self.send, largest_batch(self.link, MAX_STAGED_FRAMES), 1)

    def found(self, bursts: list[RawBurst]) -> None:
        self._workers.put(bursts)

    def finish(self, ended: bool) -> None:
        try:
            super().finish(ended)
        finally:
            self._workers.finish()

    def _frames(self, bursts: list[RawBurst]) -> Chunk:
        return chunk_of(self.link, list(map(self._frame, bursts)), self._slots)

    def _frame(self, burst: RawBurst) -> Packet:
        synchronised = burst.synchronised(self.link.waveform)
        tag = {
            "number": self._number,
            "time": self.start_time + self._timeline.elapsed(burst.position / self.link.sample_rate),
            "frequency_offset": synchronised.frequency_offset,
            "clock_offset": synchronised.clock_offset,
        }
        self._number += 1
        return Packet(synchronised.slots, tag)
