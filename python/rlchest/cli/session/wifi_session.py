"""The session of ``gr-rlchest wifi``: from packets to a pcap, the other outputs and the account."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, BinaryIO

from rlchest.cli.options.packets import open_packet_outputs, wanted_from
from rlchest.cli.session.session import Recorder, Session
from rlchest.cli.session.source import Push, Source
from rlchest.diagnosis.wifi import Assumed, likely_cause
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator, name_of
from rlchest.recordings.segments import Moment
from rlchest.sensing.annotations import AnnotatedPair, PacketAnnotations, carry_over, shares_samples
from rlchest.sensing.packet_log import PacketOutput, describe
from rlchest.wifi import pcap
from rlchest.wifi.coherence import Aligner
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
        self._others: list[PacketOutput] = []
        self._align, self._bad_frames = Aligner() if args.coherent else None, 0

    @property
    def frames(self) -> int:
        return self._tally.frames

    @contextmanager
    def preparing(self) -> Iterator[None]:
        with decoding_processes(self._bandwidth, self._estimator, self.threads, wanted_from(self.args)) as self._decode:
            if self.source.live:
                warm_up(self._estimator)
            yield

    @contextmanager
    def receiving(self, file: BinaryIO) -> Iterator[Push]:
        source = self.source
        finder = PacketFinder(source.antennas, self._bandwidth, source.sample_rate)
        for output in open_packet_outputs(self.args):
            self._others.append(output)
        if self.args.annotate is not None:
            self._start_annotating(self.args.annotate)
        file.write(pcap.FILE_HEADER)
        file.flush()
        live, stored = source.live and not self.args.full_effort, source.length is not None
        stream = PacketStream(finder, self._decode, partial(self._write, file), self.threads, live, stored)
        try:
            yield stream.push
        finally:
            stream.finish()

    def _start_annotating(self, name: str) -> None:
        source, recording = self.source, self.source.recording
        annotations = partial(PacketAnnotations, sample_rate=source.sample_rate, bandwidth=self._bandwidth)
        if recording and shares_samples(name, recording):
            pair = AnnotatedPair(name, recording, source.sample_rate, self.args.frequency)
            self._others.append(annotations(pair, length=lambda: source.length or 0, numbering=pair.numbering))
            return
        recorder = Recorder(name)
        recorder.start(source.antennas, source.sample_rate, source.frequency, None)
        self.recorders.append(recorder)
        self._others.append(annotations(recorder, length=lambda: source.length or self.samples))
        if recording:
            carry_over(recording, recorder)

    def _write(self, file: BinaryIO, reports: list[PacketReport]) -> None:
        for report in reports:
            moment = self.clock.at(report.time, margin=TRAINING_SAMPLES / self._bandwidth)
            bad, number = report.bad_frames if self.args.bad_fcs else [], self._tally.packets
            if report.frames or bad:
                file.write(b"".join(self._records(report, moment, bad)))
            self._tally.add(report)
            self._bad_frames += len(bad)
            if self._others:
                report, entry = self._align(report) if self._align else report, describe(report, number, moment)
                for output in self._others:
                    output.add(report, entry)
        file.flush()
        for output in self._others:
            output.flush()

    def _records(self, report: PacketReport, moment: Moment, bad: list[bytes]) -> Iterator[bytes]:
        time, epoch, frequency = moment
        if not pcap.holds_time((epoch := epoch or 0.0) + max(time, 0)):
            time, epoch = report.time, 0.0
            self.notes += [_NO_DATE] * (_NO_DATE not in self.notes)
        for index, frame in enumerate(report.frames + bad):
            good = index < len(report.frames)
            yield pcap.record(
                frame,
                report.packet,
                time,
                epoch=epoch,
                bandwidth=self._bandwidth,
                frequency=frequency,
                signal_db=report.signal_db,
                noise_db=report.noise_db,
                reference=self._tally.packets,
                last=report.is_last(index) if good else None,
                bad_fcs=not good,
            )

    def has_output(self) -> bool:
        return bool(self.frames or self._bad_frames)

    def finish_other_outputs(self, whole: bool) -> list[str]:
        notes: list[str] = []
        with ExitStack() as finishing:
            for output in reversed(self._others):
                finishing.callback(lambda each: notes.extend(each.finish(whole)), output)
        return notes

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
            "bad_frames": self._bad_frames,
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
            done, place = ("wrote", f" to {self.output_name}") if self.output_path else ("decoded", "")
            yield (
                f"{done} {frames} frame{'s' * (frames > 1)}{place}, of which pilots alone would have "
                f"lost {account['lost_by_pilots_alone']}; SNR {account['snr_db']:.1f} dB "
                f"({account['bandwidth'] / 1e6:g} MHz, {account['estimator']})"
            )
        if bad := account["bad_frames"]:
            yield f"wrote {bad} frame{'s' * (bad > 1)} with a wrong FCS to {self.output_name}, flagged as such"

    def likely_cause(self) -> str | None:
        if self.frames:
            return None
        assumed = Assumed(self._bandwidth, self.source.sample_rate, self._estimator, self.args.swap_iq)
        return likely_cause(self.excerpt.loudest(), self.samples, assumed, self._tally, self.source.raw_format)
