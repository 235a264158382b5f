"""The radio or socket that ``rx`` or ``wifi`` listens to."""

import argparse
import math
import time
from contextlib import ExitStack

from rlchest.cli.options.live import connectors_from, tuning_from
from rlchest.cli.session.console import status_line
from rlchest.cli.session.source import Listener, Source
from rlchest.errors import note
from rlchest.flowgraphs.radios import Radio, Tuning, open_radio
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleInlet
from rlchest.recordings.limits import checked_channels


def antennas_from(args: argparse.Namespace, default: int) -> int:
    if args.channels is not None:
        return checked_channels(args.channels, "--channels")
    named = len(connectors_from(args))
    return named if named > 1 else default


class LiveInput(Source):
    """Making one only checks the flags.

    ``sought`` names the signal, and ``occupied`` is its width in Hz. ``cure`` is the advice after an overflow.
    """

    live = True

    def __init__(
        self,
        args: argparse.Namespace,
        end: str,
        antennas: int,
        sample_rate: float,
        sought: str,
        occupied: float,
        cure: str,
    ) -> None:
        self._end, self._duration, self._sought, self._cure = end, args.duration, sought, cure
        self.antennas, self.sample_rate, self.frequency, self.notes = antennas, sample_rate, args.frequency, []
        self.overflows, self.raw_format = None, "cf32" if end == "zmq" else None
        self._wanted = (
            SampleInlet(args.zmq, antennas) if end == "zmq" else tuning_from(args, end, sample_rate, antennas, occupied)
        )

    def open(self) -> None:
        self._source: Radio | SampleInlet
        if isinstance(self._wanted, Tuning):
            self._source = radio = open_radio(self._wanted, sending=False)
            self._name = f"the radio at {self._wanted.frequency / 1e6:.10g} MHz"
            self.sample_rate, self.frequency, self.notes = radio.sample_rate, radio.frequency, radio.notes[:]
        else:
            self._source, self._name = self._wanted, self._wanted.name

    def feed(self, listener: Listener, stop: Stop) -> bool:
        """Until a signal, ``--duration``, or the listener has enough."""
        from rlchest.flowgraphs.listening import TimedIntake, listen

        source = self._source
        intake = TimedIntake(
            self.antennas, isinstance(source, SampleInlet), self.sample_rate, listener.push, listener.mark
        )

        def tick() -> bool:
            self.overflows = source.overflows(intake.timeline) if isinstance(source, Radio) else 0
            draw()
            return listener.has_enough()

        with ExitStack() as stack:
            stack.callback(self._note_losses)
            if isinstance(source, SampleInlet):
                stack.enter_context(source)  # only now, so that no samples pile up while the kernels load
            rate = f"{self.antennas} x {self.sample_rate / 1e6:.10g} MS/s"
            note(f"listening to {self._name} for {self._sought} ({rate}); Ctrl-C ends it")
            deadline = time.monotonic() + (self._duration or math.inf)
            draw = stack.enter_context(
                status_line(lambda: listener.status() + f", {self.overflows} overflows" * (self.overflows is not None))
            )
            listen(source, intake, lambda: stop() or time.monotonic() > deadline, tick)
        return not stop()

    def why_no_samples(self) -> str:
        return f"no samples came from {self._name}; check --{self._end}, and that the other end is running"

    def _note_losses(self) -> None:
        if isinstance(self._source, SampleInlet) and (count := self._source.misfits):
            self.notes.append(
                f"{count} messages did not hold whole samples of {self.antennas} antennas, and were left out"
            )
        if gaps := self.overflows:
            self.notes.append(f"{gaps} overflow{'s' * (gaps > 1)}: the host fell behind the radio; {self._cure}")
