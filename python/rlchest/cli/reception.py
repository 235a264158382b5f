"""Where the reports of ``gr-rlchest rx`` go: the file, ``--publish`` and the account."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from rlchest.cli.capture import Capture
from rlchest.links.link import Link
from rlchest.recordings.atomic import is_stream, mark_partial, writing
from rlchest.transfer.assembly import FileAssembler
from rlchest.transfer.bursts import Report
from rlchest.transfer.diagnosis import likely_cause

_EXCERPT_BURSTS = 16


class Reception:
    """Give its `capture` the samples and `add` the reports, inside `outputs`. After that, `account` is settled."""

    account: dict[str, Any]

    def __init__(self, args: argparse.Namespace, link: Link, antennas: int) -> None:
        self._args, self._link, self._seekable = args, link, not is_stream(args.output)
        self.capture = Capture(args, antennas, _EXCERPT_BURSTS * link.waveform.burst_samples)
        self._publisher: Any = None
        self._snr_db: float | None = None
        self.over = False  # the file is whole, or it has ended in a pipe, where no repeat can mend it
        self.cut_short = False  # set it if a stored recording was not read to its end
        self.notes = self.capture.notes

    @contextmanager
    def outputs(self) -> Iterator[None]:
        args = self._args
        with writing(args.output) as output, ExitStack() as stack:
            self._assembler = FileAssembler(
                self._link, output.file, seekable=self._seekable, max_gap=args.max_gap, only=args.transfer
            )
            if args.publish is not None:
                from rlchest.flowgraphs.sockets import Publisher

                self._publisher = stack.enter_context(Publisher(args.publish))
            stack.enter_context(self.capture)
            yield
            self.account = self._assembler.finish()
            self.capture.finish(self.account["complete"] and not self.cut_short)
            if not self.account["frames"]:
                output.path = None
            elif not self.account["complete"] and mark_partial([output]):
                self.notes.append(f"{args.output} is left as it was, and the partial result is in {output.path}")
            self.account["output"] = output.path

    def add(self, report: Report) -> None:
        self._assembler.add(report)
        self._snr_db, self.capture.decoding = report.snr_db, bool(self.decoded)
        ended = report.frame and report.frame.last and self._args.transfer in (None, report.frame.transfer)
        self.over |= self._assembler.complete or (bool(ended) and not self._seekable)
        if self._publisher:
            self._publisher.publish(report)

    @property
    def decoded(self) -> int:
        return self._assembler.decoded

    def likely_cause(self, sample_rate: float | None, raw: bool) -> str:
        cause = likely_cause(self._link, self.capture.excerpt.loudest(), sample_rate, raw=raw)
        return cause.replace("give --swap-iq", "drop --swap-iq") if self._args.swap_iq else cause

    def status(self) -> str:
        snr = "" if self._snr_db is None else f", SNR {self._snr_db:.1f} dB"
        return self.capture.status(f"{self.decoded} of {self._assembler.bursts} bursts{snr}")
