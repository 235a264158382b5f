"""Takes the samples of a radio or a socket out of a flowgraph."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.blocks.base.clocks import Timeline
from rlchest.blocks.base.endpoints import Chunk, Intake, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.errors import InputError
from rlchest.flowgraphs.radios import Radio
from rlchest.flowgraphs.running import chain, run
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleInlet
from rlchest.recordings.segments import Segment

_RADIO_BUFFER = 1 << 22  # samples over all antennas: 0.5 s of four at 2 MS/s, to ride out host stalls
_SILENT_TICKS = 50  # about 5 s without a sample. Ticks are counted, so that a suspended host is not a silent radio.


class TimedIntake(Intake):
    """Calls ``push`` with a copy of the (antennas, n) samples, and ``mark`` at the first sample and each overflow."""

    def __init__(
        self,
        antennas: int,
        vector: bool,
        sample_rate: float,
        push: Callable[[Complex], None],
        mark: Callable[[Segment], None],
    ) -> None:
        self._ports, self._rate, self._push, self._mark = Ports.of(antennas, vector), sample_rate, push, mark
        self.timeline = Timeline(sample_rate, lambda sample, lost: mark(Segment(sample, skipped=lost)))
        self.samples, self.busy = 0, False
        super().__init__(Faults("sample intake"), self._ports.signature, self._hand_on)

    def _hand_on(self, inputs: Sequence[Any]) -> None:
        count, self.busy = len(inputs[0]), True
        if not self.samples:
            self._mark(Segment(0, time.time() - count / self._rate))
        self.timeline.advance(count, self.tags(count, *Timeline.KEYS))
        self._push(np.array(self._ports.rows(inputs), order="C"))
        self.samples, self.busy = self.samples + count, False


def listen(source: Radio | SampleInlet, intake: TimedIntake, stop: Stop, tick: Callable[[], bool]) -> None:
    """Feed ``intake`` until ``stop``, or until ``tick`` says that enough has come."""
    if isinstance(source, Radio):
        return _listen_to_radio(source, intake, lambda: tick() or stop())
    ports = Ports.of(source.antennas, vector=True)
    chunks = (None if samples is None else Chunk(ports.items(samples)) for samples in source.samples(stop))
    outlet = Outlet(Faults("socket source"), ports.signature, chunks, ports.buffer_items)
    run(chain(outlet, intake), [outlet, intake], tick)


def _listen_to_radio(radio: Radio, intake: TimedIntake, stop: Stop) -> None:
    """Neither gr-uhd nor gr-soapy stops when a radio is disconnected, so a lack of samples is the only sign."""
    samples = silent = 0

    def tick() -> bool:
        nonlocal samples, silent
        if intake.running:
            silent = 0 if intake.busy or intake.samples != samples else silent + 1
        samples = intake.samples
        return stop() or silent > _SILENT_TICKS

    for port in range(radio.channels):
        radio.block.set_min_output_buffer(port, _RADIO_BUFFER // radio.channels)
    run(chain(radio.block, intake), [intake], tick)
    if silent > _SILENT_TICKS:
        problem = "has stopped giving samples" if samples else "gives no samples"
        raise InputError(f"the radio {problem}; check its cable, and its driver's messages above")
