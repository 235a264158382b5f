"""What ``rx`` and ``wifi`` do alike: from a source to an output that keeps what was decoded, however the run ends."""

import argparse
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, BinaryIO

import numpy as np

from rlchest.arrays import Complex
from rlchest.cli.session.console import print_json
from rlchest.cli.session.source import Push, Source
from rlchest.diagnosis.samples import Excerpt
from rlchest.errors import note
from rlchest.flowgraphs.signals import Stop
from rlchest.recordings import RecordingWriter
from rlchest.recordings.atomic import OutputFiles
from rlchest.recordings.segments import Segment, SegmentClock

_MAX_PENDING_GAPS = 4096  # of a live input, between two packets


class Recorder:
    """It does nothing without a ``path``."""

    def __init__(self, path: str | None) -> None:
        self._path, self._notes = path, list[str]()
        self._writer: RecordingWriter | None = None
        self._finishing = threading.Lock()  # annotations come from another thread than samples

    def start(self, antennas: int, sample_rate: float, frequency: float | None, link: dict[str, Any] | None) -> None:
        if self._path is not None:
            self._writer = RecordingWriter(
                self._path, channels=antennas, sample_rate=sample_rate, link=link, frequency=frequency, capture=True
            ).__enter__()

    def inherit(self, sections: dict[str, Any], first_index: int) -> None:
        if self._writer:
            self._writer.inherit(sections, first_index)

    def add_annotation(self, entry: object) -> None:
        with self._finishing:
            if self._writer:
                self._writer.add_annotation(entry)

    def mark(self, segment: Segment) -> None:
        if self._writer:
            self._writer.start_segment(segment)

    def write(self, samples: Complex) -> None:
        try:
            if self._writer:
                self._writer.write(samples)
        except OSError as error:
            self._notes.append(f"the recording {self._path} was ended early: {error.strerror}")
            self.finish(whole=False)

    def finish(self, whole: bool) -> list[str]:
        """Unless the run's result is ``whole``, it replaces no older recording. Returns what to tell the user."""
        with self._finishing:
            writer, self._writer = self._writer, None
        if writer is None:
            return self._notes
        if not whole:
            writer.mark_partial()
        try:
            writer.__exit__(None)
        except OSError as error:
            self._notes.append(f"the recording {self._path} lacks some of its metadata: {error.strerror}")
        if writer.samples:
            names = " and ".join(map(str, writer.paths)) or self._path
            self._notes.append(f"recorded {writer.channels} x {writer.samples} samples to {names}")
        return self._notes


class Session:
    """A subclass supplies the receiver and its results. Call `run`, and then `report`."""

    min_pooled_samples: int  # over all antennas; a shorter recording is done before processes would have started
    link: dict[str, Any] | None = None  # for the metadata of ``--record``

    def __init__(self, args: argparse.Namespace, source: Source, excerpt_samples: int, notes: list[str]) -> None:
        self.args, self.source, self.notes = args, source, notes
        self.excerpt, self.samples = Excerpt(excerpt_samples, source.antennas), 0
        self._has_other_results = False
        self.unsuitable: str | None = None  # why the recording cannot hold the signal, which is then not read
        self.output_path: str | None = None
        self._output_name = os.devnull if args.output is None else args.output
        self._recorder, self._latest = Recorder(args.record), np.zeros((1, 0), np.complex64)
        self.recorders = [self._recorder]  # all get the samples; a subclass starts and finishes those that it adds
        short = source.length is not None and source.length * source.antennas < self.min_pooled_samples
        self.threads: int | None = args.threads or (1 if short else None)

    @property
    def frames(self) -> int:
        """Written so far."""
        raise NotImplementedError

    def preparing(self) -> AbstractContextManager[object]:
        """Start the process pool, and whatever else may fail before the source is opened."""
        raise NotImplementedError

    def receiving(self, file: BinaryIO) -> AbstractContextManager[Push]:
        """The receiver, which has written all its frames when the context exits."""
        raise NotImplementedError

    def is_whole(self, read_all: bool) -> bool:
        """Whether the result may replace an older file."""
        raise NotImplementedError

    def progress(self) -> str:
        raise NotImplementedError

    def account(self) -> dict[str, Any]:
        """The keys of ``--json`` that are the command's own."""
        raise NotImplementedError

    def summary(self, account: dict[str, Any]) -> Iterator[str]:
        raise NotImplementedError

    def likely_cause(self) -> str | None:
        """Why no frame came, or why many were lost."""
        raise NotImplementedError

    def has_output(self) -> bool:
        return bool(self.frames)

    def finish_other_outputs(self, whole: bool) -> list[str]:
        """Returns what to tell the user."""
        return []

    def has_enough(self) -> bool:
        return False

    def run(self, stop: Stop) -> None:
        if self.unsuitable:
            return OutputFiles(self._output_name).discard()
        try:
            with self.preparing(), self._outputs() as file:
                self.source.open()
                rate, frequency = self.source.sample_rate, self.source.frequency
                self.clock = SegmentClock(rate, frequency, _MAX_PENDING_GAPS if self.source.live else None)
                self._recorder.start(self.source.antennas, rate, frequency, self.link)
                with self.receiving(file) as self._push:
                    read_all = self.source.feed(self, stop)
                self._read_all = read_all
        except BaseException:
            if self.output_path or self._has_other_results:
                self._show()
            raise
        if not (read_all or self.source.live):
            self.notes.append(f"interrupted after {self.samples} samples")

    def report(self) -> None:
        if not self.frames:  # at once, since the search for the cause takes a while
            unwritten = self.args.output not in ("-", None) and not self.output_path
            note("no frame found" + f", so {self.args.output} was not written" * unwritten)
        if cause := self.unsuitable or (not self.samples and self.source.why_no_samples()) or self.likely_cause():
            self.notes.append(f"likely cause{' of the losses' * bool(self.frames)}: {cause}")
        account = self._show()
        if self.args.json:
            print_json(account)

    def push(self, samples: Complex) -> None:
        """It may keep the samples."""
        self.samples, self._latest = self.samples + samples.shape[1], samples
        for recorder in self.recorders:
            recorder.write(samples)
        samples = np.conj(samples) if self.args.swap_iq else samples
        if not self.frames:  # so losses that begin later are judged by the start
            self.excerpt.hear(samples)
        self._push(samples)

    def mark(self, segment: Segment) -> None:
        segment = self.clock.add(segment)
        for recorder in self.recorders:
            recorder.mark(segment)

    def status(self) -> str:
        if not self.samples:
            return "no samples yet"
        with np.errstate(all="ignore"):
            level = 10 * np.log10(np.mean(abs(self._latest[:, -4096:]) ** 2))
        return f"{self.samples / 1e6:.1f} MS at {level:.0f} dBFS, {self.progress()}"

    @contextmanager
    def _outputs(self) -> Iterator[BinaryIO]:
        output, self._read_all = OutputFiles(self._output_name, visible=True), False
        try:
            yield output.files[0]
        finally:
            whole = bool(self.frames) and self.is_whole(self._read_all)
            with ExitStack() as finishing:  # each is kept, whichever of the others fails
                finishing.callback(self._settle, output, whole)
                finishing.callback(lambda: self.notes.extend(self._recorder.finish(whole and self._read_all)))
                self.notes += (others := self.finish_other_outputs(whole))
                self._has_other_results = bool(others and self.frames)

    def _settle(self, output: OutputFiles, whole: bool) -> None:
        if self.args.output is None or not self.has_output():
            return output.discard()
        output.keep(whole)
        (self.output_path,) = output.paths
        if output.displaced:
            self.notes.append(f"{self.args.output} is left as it was, and the partial result is in {self.output_path}")

    def _show(self) -> dict[str, Any]:
        account = self.account()
        notes = self.source.notes + account.pop("notes", []) + self.notes
        account |= {"overflows": self.source.overflows, "output": self.output_path, "notes": notes}
        for text in (*notes, *self.summary(account)):
            note(text)
        return account

    @property
    def output_name(self) -> str | None:
        return "standard output" if self.output_path == "-" else self.output_path
