"""The session of ``gr-rlchest wifi``: from packets to a pcap and the account."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

from rlchest.cli.session.session import Session
from rlchest.cli.session.source import Push, Source
from rlchest.diagnosis.wifi import Assumed, likely_cause
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator, name_of
from rlchest.wifi import pcap
from rlchest.wifi.formats.legacy import TRAINING_SAMPLES
from rlchest.wifi.report import PacketReport, Tally
from rlchest.wifi.search.finder import PacketFinder
from rlchest.wifi.stream import PacketStream, decoding_processes, warm_up

_EXCERPT_SAMPLES = 1 << 19  # 26 ms at 20 MS/s, which is several of the longest legacy packets
_NO_DATE = "a pcap cannot hold the recording's date, so its times count from 1970"


class WifiSession(Session):
    min_pooled_samples = 1 << 21

    def __init__(
        self,
        args: argparse.Namespace,
        source: Source,
        bandwidth: float,
        estimator: str | OwnEstimator,
        notes: list[str],
    ) -> None:
        if args.output == "-" and sys.stdout.isatty():
            raise InputError("standard output is a terminal; pipe it to 'wireshark -k -i -', or give -o a file")
        super().__init__(args, source, _EXCERPT_SAMPLES, notes)
        self._bandwidth, self._estimator, self._tally = bandwidth, estimator, Tally()

    @property
    def frames(self) -> int:
        return self._tally.frames

    @contextmanager
    def preparing(self) -> Iterator[None]:
        with decoding_processes(self._bandwidth, self._estimator, self.threads) as self._decode:
            if self.source.live:
                warm_up(self._estimator)
            yield

    @contextmanager
    def receiving(self, file: BinaryIO) -> Iterator[Push]:
        source = self.source
        finder = PacketFinder(source.antennas, self._bandwidth, source.sample_rate)
        file.write(pcap.FILE_HEADER)
        file.flush()
        live, stored = source.live and not self.args.full_effort, source.length is not None
        stream = PacketStream(finder, self._decode, partial(self._write, file), self.threads, live, stored)
        try:
            yield stream.push
        finally:
            stream.finish()

    def _write(self, file: BinaryIO, reports: list[PacketReport]) -> None:
        for report in reports:
            if report.frames:
                file.write(b"".join(self._records(report)))
            self._tally.add(report)
        file.flush()

    def _records(self, report: PacketReport) -> Iterator[bytes]:
        time, epoch, frequency = self.clock.at(report.time, margin=TRAINING_SAMPLES / self._bandwidth)
        if not pcap.holds_time((epoch := epoch or 0.0) + max(time, 0)):
            time, epoch = report.time, 0.0
            self.notes += [_NO_DATE] * (_NO_DATE not in self.notes)
        for index, frame in enumerate(report.frames):
            yield pcap.record(
                frame,
                report.packet,
                time,
                epoch=epoch,
                bandwidth=self._bandwidth,
                frequency=frequency,
                signal_db=report.signal_db,
                reference=self._tally.packets,
                last=report.is_last(index),
            )

    def is_whole(self, read_all: bool) -> bool:
        return read_all

    def progress(self) -> str:
        tally = self._tally
        return f"{tally.frames} frames from {tally.packets} packets" + f", {tally.shed} not refined" * bool(tally.shed)

    def account(self) -> dict[str, Any]:
        tally, estimator = self._tally, self._estimator
        behind = (
            f"the host fell behind, so {tally.shed} of {tally.packets} packets did not get all the refinement they "
            "needed; --record keeps the samples to decode later, and --full-effort suits a sender that can wait"
        )
        return {
            "frames": tally.frames,
            "lost_by_pilots_alone": tally.frames - tally.from_pilots,
            "packets": tally.packets,
            "not_refined": tally.shed,
            "outcomes": dict(tally.outcomes),
            "rates": dict(tally.rates),
            "snr_db": tally.snr_db,
            "samples": self.samples,
            "bandwidth": self._bandwidth,
            "sample_rate": self.source.sample_rate,
            "estimator": name_of(estimator) if callable(estimator) else estimator,
            "notes": [behind] * bool(tally.shed),
        }

    def summary(self, account: dict[str, Any]) -> Iterator[str]:
        if packets := account["packets"]:
            counts = ", ".join(f"{count} {outcome}" for outcome, count in account["outcomes"].items() if count)
            yield f"{packets} packet{'s' * (packets > 1)}: {counts}"
        if frames := account["frames"]:
            yield (
                f"wrote {frames} frame{'s' * (frames > 1)} to {self.output_name}, of which pilots alone would have "
                f"lost {account['lost_by_pilots_alone']}; SNR {account['snr_db']:.1f} dB "
                f"({account['bandwidth'] / 1e6:g} MHz, {account['estimator']})"
            )

    def likely_cause(self) -> str | None:
        if self.frames:
            return None
        assumed = Assumed(self._bandwidth, self.source.sample_rate, self._estimator, self.args.swap_iq)
        return likely_cause(self.excerpt.loudest(), self.samples, assumed, self._tally, self.source.raw_format)
