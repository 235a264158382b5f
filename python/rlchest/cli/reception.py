"""Where the samples and reports of ``gr-rlchest rx`` go: the file, ``--record``, ``--publish`` and the account."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.links.link import Link
from rlchest.recordings import RecordingWriter
from rlchest.recordings.atomic import is_stream, mark_partial, writing
from rlchest.transfer.assembly import FileAssembler
from rlchest.transfer.bursts import Report
from rlchest.transfer.diagnosis import Excerpt, likely_cause


class _NothingToWrite(Exception):
    """Leaves an existing file as it is."""


class Reception:
    """Give `tap` the samples and `add` the reports, inside `outputs`. After that, `account` is settled."""

    account: dict[str, Any]

    def __init__(self, args: argparse.Namespace, link: Link, antennas: int) -> None:
        self._args, self._link, self._antennas = args, link, antennas
        self._excerpt, self._seekable = Excerpt(link, antennas), not is_stream(args.output)
        self._recorder: RecordingWriter | None = None
        self._recorder_files = ExitStack()
        self._publisher: Any = None
        self._latest: Complex | None = None
        self._snr_db: float | None = None
        self.over = False  # the file is whole, or it has ended in a pipe, where no repeat can mend it
        self.cut_short = False  # set it if a stored recording was not read to its end
        self.samples, self.notes = 0, list[str]()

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
            stack.enter_context(self._recorder_files)
            yield
            self.account = self._assembler.finish()
            if self._recorder and (self.cut_short or not self.account["complete"]):
                self._recorder.mark_partial()
            self._close_recorder(None if self.samples else _NothingToWrite())
            if not self.account["frames"]:
                output.path = None
            elif not self.account["complete"] and mark_partial([output]):
                self.notes.append(f"{args.output} is left as it was, and the partial result is in {output.path}")
            self.account["output"] = output.path

    def record(self, sample_rate: float, frequency: float | None) -> None:
        """Begin ``--record``, if it is given."""
        if self._args.record is not None:
            described: dict[str, Any] = {"link": self._link.to_dict(), "frequency": frequency}
            writer = RecordingWriter(self._args.record, channels=self._antennas, sample_rate=sample_rate, **described)
            self._recorder = self._recorder_files.enter_context(writer)

    def tap(self, samples: Complex) -> Complex:
        self.samples, self._latest = self.samples + samples.shape[1], samples
        if self._recorder:
            try:
                self._recorder.write(samples)
            except OSError as error:
                self._close_recorder(error)
        samples = np.conj(samples) if self._args.swap_iq else samples
        if not self.decoded:
            self._excerpt.hear(samples)
        return samples

    def add(self, report: Report) -> None:
        self._assembler.add(report)
        self._snr_db = report.snr_db
        ended = report.frame and report.frame.last and self._args.transfer in (None, report.frame.transfer)
        self.over |= self._assembler.complete or (bool(ended) and not self._seekable)
        if self._publisher:
            self._publisher.publish(report)

    @property
    def decoded(self) -> int:
        return self._assembler.decoded

    def likely_cause(self, sample_rate: float | None, raw: bool) -> str:
        cause = likely_cause(self._link, self._excerpt.loudest(), sample_rate, raw=raw)
        return cause.replace("give --swap-iq", "drop --swap-iq") if self._args.swap_iq else cause

    def status(self) -> str:
        if self._latest is None:
            return "no samples yet"
        with np.errstate(all="ignore"):
            level = 10 * np.log10(np.mean(abs(self._latest[:, -4096:]) ** 2))
        heard = f"{self.samples / 1e6:.1f} MS at {level:.0f} dBFS, {self.decoded} of {self._assembler.bursts} bursts"
        return heard if self._snr_db is None else f"{heard}, SNR {self._snr_db:.1f} dB"

    def _close_recorder(self, error: Exception | None) -> None:
        """A recording that fails, as on a full disk, must not cost the file."""
        recorder, self._recorder = self._recorder, None
        if recorder is None:
            return
        try:
            with self._recorder_files:
                if error:
                    raise error
            names = " and ".join(map(str, recorder.paths)) or self._args.record
            self.notes.append(f"recorded {self._antennas} x {self.samples} samples to {names}")
        except _NothingToWrite:
            self.notes.append(f"no samples came, so {self._args.record} was not written")
        except OSError as failure:
            self.notes.append(f"the recording {self._args.record} was given up: {failure.strerror}")
