"""Where the samples and reports of ``gr-rlchest wifi`` go: the receiver, the pcap and the account."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, BinaryIO

from rlchest.arrays import Complex
from rlchest.cli.capture import Capture
from rlchest.cli.console import note
from rlchest.cli.wifi_diagnosis import Assumed
from rlchest.errors import InputError
from rlchest.estimation.own import name_of
from rlchest.recordings.atomic import Output, is_stream, mark_partial, writing
from rlchest.wifi import pcap
from rlchest.wifi.finder import PacketFinder
from rlchest.wifi.receiver import PacketReport
from rlchest.wifi.stream import Decode, PacketStream
from rlchest.wifi.tally import Tally

_EXCERPT_SAMPLES = 1 << 19  # 26 ms at 20 MS/s, which is several of the longest legacy packets
_LATEST_DATE = 2**32 - 366 * 86400  # a pcap's seconds end in 2106; this leaves a year for the recording


class WifiReception:
    """Push the samples inside `receiving`. After that, the `account` is settled."""

    def __init__(self, args: argparse.Namespace, assumed: Assumed, antennas: int) -> None:
        if args.output == "-" and sys.stdout.isatty():
            raise InputError("standard output is a terminal; pipe it to 'wireshark -k -i -', or give -o a file")
        self._args, self._antennas, self.assumed = args, antennas, assumed
        self.capture, self.tally = Capture(args, antennas, _EXCERPT_SAMPLES), Tally()
        self.epoch: float | None = None  # the Unix time of the first sample
        self.elapsed: Callable[[float], float] = lambda seconds: seconds  # adds the time that overflows have lost
        self.overflows: int | None = 0
        self.whole = False  # set it if the input was heard to its end
        self.notes: list[str] = []
        self._path: str | None = None

    def check_output(self) -> None:
        """Refuse now a file that could not be written."""
        if not is_stream(self._args.output):
            with writing(self._args.output) as trial:
                trial.path = None

    @contextmanager
    def receiving(
        self,
        decode: Decode,
        threads: int | None,
        frequency: float | None,
        epoch: float | None,
        live: bool = False,
        stored: bool = False,
    ) -> Iterator[Callable[[Complex], None]]:
        """Gives a function that takes (antennas, n). If the input fails, the frames so far are a partial result."""
        if epoch is not None and not 0 <= epoch < _LATEST_DATE:
            self.notes.append("a pcap cannot hold the recording's date, so its times count from 1970")
        else:
            self.epoch = epoch
        finder = PacketFinder(self._antennas, self.assumed.bandwidth, self.assumed.sample_rate)
        with ExitStack() as files:
            output = files.enter_context(writing(self._args.output))
            files.enter_context(self.capture).record(self.assumed.sample_rate, frequency)
            output.file.write(pcap.FILE_HEADER)
            output.file.flush()
            stream = PacketStream(finder, decode, partial(self._write, output.file, frequency), threads, live, stored)
            try:
                try:
                    yield lambda samples: stream.push(self.capture.tap(samples))
                finally:
                    stream.finish()
            except InputError:
                if self.tally.frames:
                    self._settle(output, whole=False)
                    files.close()
                    note(f"the {self.tally.frames} frames before the error are in {output.path}")
                raise
            self._settle(output, self.whole)

    def status(self) -> str:
        tally = self.tally
        shed = f", {tally.shed} not refined" * bool(tally.shed)
        return self.capture.status(f"{tally.frames} frames from {tally.packets} packets{shed}")

    def account(self) -> dict[str, Any]:
        tally, (bandwidth, sample_rate, estimator, _) = self.tally, self.assumed
        return {
            "frames": tally.frames,
            "lost_by_pilots_alone": tally.frames - tally.from_pilots,
            "packets": tally.packets,
            "not_refined": tally.shed,
            "outcomes": dict(tally.outcomes),
            "rates": dict(tally.rates),
            "snr_db": tally.snr_db,
            "samples": self.capture.samples,
            "overflows": self.overflows,
            "bandwidth": bandwidth,
            "sample_rate": sample_rate,
            "estimator": name_of(estimator) if callable(estimator) else estimator,
            "output": self._path,
            "notes": self.notes,
        }

    def _write(self, file: BinaryIO, frequency: float | None, reports: list[PacketReport]) -> None:
        records = []
        for report in reports:
            time, number = self.elapsed(report.time), self.tally.packets
            labels: dict[str, Any] = {"frequency": frequency, "signal_db": report.signal_db, "reference": number}
            records += [
                pcap.record(
                    frame, report.packet, time, epoch=self.epoch or 0, bandwidth=self.assumed.bandwidth, **labels
                )
                for frame in report.frames
            ]
            self.tally.add(report)
        if records:
            self.capture.decoding = True
            file.write(b"".join(records))
            file.flush()

    def _settle(self, output: Output, whole: bool) -> None:
        self.capture.finish(whole and bool(self.tally.frames))
        self.notes += self.capture.notes
        if not self.tally.frames:
            output.path = None
        elif not whole and mark_partial([output]):
            self.notes.append(f"{self._args.output} is left as it was, and the partial result is in {output.path}")
        self._path = output.path
