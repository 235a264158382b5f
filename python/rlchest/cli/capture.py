"""What ``rx`` and ``wifi`` do with samples before a receiver has them: count, ``--record`` and ``--swap-iq``."""

import argparse
import os
from contextlib import ExitStack
from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.cli.link_args import count
from rlchest.cli.outputs import refuse_overwriting
from rlchest.errors import InputError
from rlchest.recordings import RecordingWriter
from rlchest.transfer.diagnosis import Excerpt


def add_capture_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--swap-iq", action="store_true", help="undo a swap of I and Q, or a mirrored spectrum")
    parser.add_argument("--threads", type=count, metavar="N", help="that decode (default: one a core, up to 4)")
    parser.add_argument("--json", action="store_true", help="print the account as JSON")
    parser.add_argument("--record", metavar="REC", help="also save the samples, as SigMF")


def check_outputs(args: argparse.Namespace) -> None:
    if args.json and args.output == "-":
        raise InputError("--json and -o - both need standard output; give -o a file")
    if args.record == "-":
        raise InputError("--record cannot go to standard output; name a recording")
    if args.record is not None:
        written = RecordingWriter(args.record, channels=1, sample_rate=1).paths  # it opens nothing yet
        if os.path.realpath(args.output) in map(os.path.realpath, written):
            raise InputError(f"--record and -o both write {args.output}; choose another name for one")
        if not (folder := written[0].parent).is_dir():
            raise InputError(f"cannot write {args.record}: there is no folder {folder}; create it first")


def protect_inputs(args: argparse.Namespace, *others: str | None) -> None:
    """Call it with the recordings open. ``others`` are further files that the command reads."""
    refuse_overwriting(args.output, [*args.recordings, *others], as_recording=False)
    if args.record is not None:
        refuse_overwriting(args.record, [*args.recordings, *others], as_recording=True, flag="--record")


class _NoSamples(Exception):
    """Leaves an older recording as it is."""


class Capture:
    """Give `tap` the samples inside a ``with``, and then call `finish`. Without that, nothing is recorded."""

    def __init__(self, args: argparse.Namespace, antennas: int, excerpt_samples: int) -> None:
        self._args, self._antennas = args, antennas
        self._recorder: RecordingWriter | None = None
        self._files = ExitStack()
        self._latest: Complex | None = None
        self.excerpt = Excerpt(excerpt_samples, antennas)
        self.decoding = False  # set it at the first frame, after which no diagnosis will need the excerpt
        self.samples, self.notes = 0, list[str]()

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._files.__exit__(*exception)

    def record(self, sample_rate: float, frequency: float | None, link: dict[str, Any] | None = None) -> None:
        """Begin ``--record``, if it is given."""
        if self._args.record is not None:
            writer = RecordingWriter(
                self._args.record, channels=self._antennas, sample_rate=sample_rate, link=link, frequency=frequency
            )
            self._recorder = self._files.enter_context(writer)

    def tap(self, samples: Complex) -> Complex:
        """It may keep (antennas, n) ``samples``. Returns those for the receiver."""
        self.samples, self._latest = self.samples + samples.shape[1], samples
        if self._recorder:
            try:
                self._recorder.write(samples)
            except OSError as error:
                self._close_recorder(error)
        samples = np.conj(samples) if self._args.swap_iq else samples
        if not self.decoding:
            self.excerpt.hear(samples)
        return samples

    def finish(self, whole: bool) -> None:
        """Complete the recording. Unless the run's result is ``whole``, it replaces no older one."""
        if self._recorder and not whole:
            self._recorder.mark_partial()
        self._close_recorder(None if self.samples else _NoSamples())

    def status(self, results: str) -> str:
        """For the status line."""
        if self._latest is None:
            return "no samples yet"
        with np.errstate(all="ignore"):
            level = 10 * np.log10(np.mean(abs(self._latest[:, -4096:]) ** 2))
        return f"{self.samples / 1e6:.1f} MS at {level:.0f} dBFS, {results}"

    def _close_recorder(self, error: Exception | None) -> None:
        """A recording that fails, as on a full disk, must not cost the result."""
        recorder, self._recorder = self._recorder, None
        if recorder is None:
            return
        try:
            with self._files:
                if error:
                    raise error
            names = " and ".join(map(str, recorder.paths)) or self._args.record
            self.notes.append(f"recorded {self._antennas} x {self.samples} samples to {names}")
        except _NoSamples:
            self.notes.append(f"no samples came, so {self._args.record} was not written")
        except OSError as failure:
            self.notes.append(f"the recording {self._args.record} was given up: {failure.strerror}")
