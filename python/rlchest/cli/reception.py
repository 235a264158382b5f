"""Where the reports of ``gr-rlchest rx`` go: the file, ``--publish`` and the account."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from rlchest.cli.capture import Capture
from rlchest.cli.offsets import Offsets
from rlchest.cli.other_formats import other_formats
from rlchest.links.link import Link
from rlchest.recordings.atomic import is_stream, mark_partial, writing
from rlchest.transfer.assembly import FileAssembler
from rlchest.transfer.bursts import Report
from rlchest.transfer.diagnosis import disturbance, likely_cause

_EXCERPT_BURSTS = 16


class Reception:
    """Give its `capture` the samples and `add` the reports, inside `outputs`. After that, `account` is settled."""

    account: dict[str, Any]

    def __init__(self, args: argparse.Namespace, link: Link, antennas: int, sample_rate: float | None = None) -> None:
        self._args, self._link, self._seekable = args, link, not is_stream(args.output)
        burst_samples = link.waveform.burst_samples * max((sample_rate or 0) / link.sample_rate, 1)
        self.capture = Capture(args, antennas, int(_EXCERPT_BURSTS * burst_samples))
        self._offsets = Offsets(link)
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
            self.account |= {"output": output.path, "frequency_offset": self._offsets.chosen}
            self.notes += self._offsets.notes() if args.offset is None else []

    def add(self, report: Report) -> None:
        self._assembler.add(report)
        self._snr_db, self.capture.decoding = report.snr_db, bool(self.decoded)
        if report.frame and self._args.transfer in (None, report.frame.transfer):
            self._offsets.add(report.frequency_offset)
        ended = report.frame and report.frame.last and self._args.transfer in (None, report.frame.transfer)
        self.over |= self._assembler.complete or (bool(ended) and not self._seekable)
        if self._publisher:
            self._publisher.publish(report)

    @property
    def decoded(self) -> int:
        return self._assembler.decoded

    def likely_cause(self, sample_rate: float | None, raw: bool, datatype: str | None = None) -> str | None:
        """Why no frame came, or why most bursts failed if that is clear. ``datatype`` is a recording's."""
        args = self._args
        if self.decoded and (self.account["complete"] or 2 * self.decoded >= self._assembler.bursts):
            return None
        samples = self.capture.excerpt.loudest()
        if self.decoded:
            return disturbance(self._link, samples, sample_rate, args.offset)
        mirror = np.conj if args.swap_iq else np.asarray
        formats = other_formats(mirror(samples), datatype, len(args.recordings)) if datatype else ()
        cause = likely_cause(
            self._link,
            samples,
            sample_rate,
            raw=raw,
            offset=args.offset,
            other_formats=((name, mirror(each)) for name, each in formats),
            whole=samples.shape[1] >= self.capture.samples,
        )
        return cause.replace("give --swap-iq", "drop --swap-iq") if args.swap_iq else cause

    def status(self) -> str:
        snr = "" if self._snr_db is None else f", SNR {self._snr_db:.1f} dB"
        return self.capture.status(f"{self.decoded} of {self._assembler.bursts} bursts{snr}")
