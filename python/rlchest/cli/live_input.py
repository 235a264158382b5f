"""The radio or socket that ``rx`` or ``wifi`` listens to."""

import argparse
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from rlchest.cli.console import note
from rlchest.cli.live_args import connectors_from, tuning_from
from rlchest.cli.status import status_line
from rlchest.flowgraphs.radios import Radio, Tuning, open_radio
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleInlet
from rlchest.recordings.limits import checked_channels


def antennas_from(args: argparse.Namespace, default: int) -> int:
    if args.channels is not None:
        return checked_channels(args.channels, "--channels")
    named = len(connectors_from(args))
    return named if named > 1 else default


class LiveInput:
    """Making one only checks the flags. `open` and `listen` start threads, so enter the process pool before them."""

    def __init__(self, args: argparse.Namespace, end: str, antennas: int, sample_rate: float) -> None:
        self._end, self._duration, self.antennas, self.sample_rate = end, args.duration, antennas, sample_rate
        self.frequency: float | None = args.frequency
        self.vector = end == "zmq"  # a socket gives one port of vectors, and a radio a port for each antenna
        self.overflows: int | None = None  # stays so if they cannot be seen
        self.notes: list[str] = []
        self._wanted = SampleInlet(args.zmq, antennas) if self.vector else tuning_from(args, end, sample_rate, antennas)

    def open(self) -> None:
        """Settles `sample_rate` and `frequency`."""
        self._source: Radio | SampleInlet
        if isinstance(self._wanted, Tuning):
            self._source = radio = open_radio(self._wanted, sending=False)
            self._name = f"the radio at {self._wanted.frequency / 1e6:.10g} MHz"
            self.sample_rate, self.frequency, self.notes = radio.sample_rate, radio.frequency, radio.notes[:]
        else:
            self._source, self._name = self._wanted, self._wanted.name

    def listen(
        self, block: Any, sought: str, stop: Stop, status: Callable[[], str], enough: Stop = lambda: False
    ) -> None:
        """Feed ``block``, which has a ``timeline``, until a signal, ``--duration`` or ``enough``."""
        from rlchest.flowgraphs.listening import listen

        source = self._source

        def tick() -> bool:
            self.overflows = source.overflows(block.timeline) if isinstance(source, Radio) else 0
            draw()
            return enough()

        with ExitStack() as stack:
            if isinstance(source, SampleInlet):
                stack.enter_context(source)  # only now, so that no samples pile up while the kernels load
            rate = f"{self.antennas} x {self.sample_rate / 1e6:.10g} MS/s"
            note(f"listening to {self._name} for {sought} ({rate}); Ctrl-C ends it")
            deadline = time.monotonic() + (self._duration or math.inf)
            draw = stack.enter_context(
                status_line(lambda: status() + f", {self.overflows} overflows" * (self.overflows is not None))
            )
            listen(source, block, lambda: stop() or time.monotonic() > deadline, tick)
        if isinstance(source, SampleInlet) and source.misfits:
            self.notes.append(
                f"{source.misfits} messages did not hold whole samples of {self.antennas} antennas, and were left out"
            )

    def why_no_samples(self) -> str:
        return f"no samples came from {self._name}; check --{self._end}, and that the other end is running"

    def overflow_notes(self, cure: str) -> list[str]:
        count = self.overflows
        return [f"{count} overflow{'s' * (count > 1)}: the host fell behind the radio; {cure}"] if count else []
