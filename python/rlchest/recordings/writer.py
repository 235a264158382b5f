"""Writes a recording: a SigMF pair, or raw samples."""

import json
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rlchest import __version__
from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.recordings import archives
from rlchest.recordings.atomic import is_stream, mark_partial, writing
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.limits import MAX_METADATA_BYTES, MAX_SAMPLE_RATE, checked_channels, checked_rate
from rlchest.recordings.sigmf_files import COLLECTION, DATA, META
from rlchest.recordings.sigmf_meta import LINK_KEY

_SIGMF_VERSION = "1.2.0"
_EXTENSION = {"name": "rlchest", "version": "1.0.0", "optional": True}
_READ_ONLY_ENDINGS = (".wav", ".npy", COLLECTION, *archives.ENDINGS)
_STEP_SAMPLES = 1 << 15  # interleaved at a time, so that the transposition stays in the L2 cache
_MAX_LABEL_CHARACTERS = 1 << 16


class RecordingWriter:
    """A context manager whose files appear only if it ends without an exception.

    ``REC``, ``REC.sigmf-meta`` or ``REC.sigmf-data`` gives a SigMF pair, in cf32_le unless `datatype` says
    otherwise. A raw extension such as ``.ci16``, a FIFO, a device or ``-`` (standard output) gives the
    interleaved samples alone.

    Attributes:
        paths: the files that it makes; of a pair, the metadata first.
        clipped: samples so far, over all channels, that an integer format could not hold.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        channels: int,
        sample_rate: float,
        link: dict[str, Any] | None = None,
        datatype: str | None = None,
        frequency: float | None = None,
        description: str | None = None,
    ) -> None:
        self.channels = checked_channels(channels, "the number of antennas")
        self.clipped = 0
        self._datatype = _datatype_for(str(path), datatype)
        self._data_name, self._meta_name = _names(str(path))
        self.paths = [Path(name) for name in (self._meta_name, self._data_name) if name not in (None, "-")]
        if frequency is not None and not abs(frequency) <= MAX_SAMPLE_RATE:
            raise InputError(f"the frequency is {frequency}; give it in Hz, such as 915e6")
        fields = {
            "core:datatype": self._datatype.name,
            "core:num_channels": self.channels,
            "core:sample_rate": checked_rate(sample_rate, "the sample rate"),
            "core:version": _SIGMF_VERSION,
            "core:recorder": f"gr-rlchest {__version__}",
            "core:description": description,
            "core:extensions": None if link is None else [_EXTENSION],
            LINK_KEY: link,
        }
        capture = {"core:sample_start": 0, "core:frequency": None if frequency is None else float(frequency)}
        head = json.dumps({"global": _stated(fields), "captures": [_stated(capture)]}, indent=2)
        if len(head) > MAX_METADATA_BYTES:
            raise InputError(f"the metadata is over {MAX_METADATA_BYTES >> 20} MiB; shorten the description")
        self._head = head.removesuffix("\n}")

    def __enter__(self) -> "RecordingWriter":
        if self._data_name == "-" and sys.stdout.isatty():
            raise InputError("standard output is a terminal; pipe the samples on, or name a file")
        with ExitStack() as files:
            self._outputs = []
            if self._meta_name:
                files.enter_context(_reporting_spool_faults())
                self._outputs.append(files.enter_context(writing(self._meta_name)))
                self._meta = self._outputs[-1].file
                # SigMF wants annotations sorted. SQLite's nameless database sorts on disk, in level memory.
                self._spool = files.enter_context(closing(sqlite3.connect("", check_same_thread=False)))
                self._spool.execute("CREATE TABLE annotations (start, count, label)")
            self._outputs.append(files.enter_context(writing(self._data_name)))
            self._data = self._outputs[-1].file
            if self._meta_name:
                files.push(self._finish_metadata)
            self._files = files.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._files.__exit__(*exception)

    def mark_partial(self) -> None:
        """Have it go beside an older recording of its name, and not replace that. It updates `paths`."""
        if mark_partial(self._outputs):
            self.paths = [Path(output.path) for output in self._outputs if output.path]

    def write(self, samples: Complex) -> None:
        """Append samples shaped (channels, n)."""
        samples = np.atleast_2d(samples)
        if samples.ndim != 2 or len(samples) != self.channels:
            raise ValueError(f"expected samples shaped ({self.channels}, n), not {samples.shape}")
        step = _STEP_SAMPLES // self.channels
        for start in range(0, samples.shape[1], step):
            stored, clipped = self._datatype.encode(samples[:, start : start + step].T)
            self._data.write(stored)
            self.clipped += clipped
        self._data.flush()  # the reader of a pipe should not wait for the next burst to get this one's end

    def annotate(self, start: int, count: int, label: str) -> None:
        """Mark `count` samples from `start`, in any order. A raw file has no place for it."""
        if start < 0 or count < 0:
            raise ValueError(f"an annotation cannot have start {start} and count {count}")
        if self._meta_name:
            row = (int(start), int(count), json.dumps(label[:_MAX_LABEL_CHARACTERS]))
            self._spool.execute("INSERT INTO annotations VALUES (?, ?, ?)", row)

    def _finish_metadata(self, failure: type[BaseException] | None, *_: Any) -> None:
        """Runs before either file moves into place, so that a full disk spoils neither."""
        if failure:
            return
        self._meta.write(f'{self._head},\n  "annotations": ['.encode())
        separator = ""
        for start, count, label in self._spool.execute("SELECT * FROM annotations ORDER BY start, rowid"):
            entry = f'{{"core:sample_start": {start}, "core:sample_count": {count}, "core:label": {label}}}'
            self._meta.write(f"{separator}\n    {entry}".encode())
            separator = ","
        self._meta.write(b"\n  ]\n}\n")
        self._meta.flush()


@contextmanager
def _reporting_spool_faults() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot store the annotations: {error}; set TMPDIR to a folder with room") from None


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _datatype_for(path: str, name: str | None) -> Datatype:
    implied = Datatype.of_extension(path)
    datatype = Datatype.named(name) if name else implied or Datatype.named("cf32")
    if implied not in (None, datatype):
        raise InputError(f"the extension of {path} does not name {datatype.name}; change it, or drop --format")
    if datatype.spare_bits:
        raise InputError(f"{datatype.name} is only read; choose cf32, ci16, ci8 or cu8")
    if not datatype.is_complex:
        raise InputError(f"{datatype.name} is real and the samples are complex; choose cf32, ci16, ci8 or cu8")
    return datatype


def _names(path: str) -> tuple[str, str | None]:
    """The file for the samples, and the one for the metadata."""
    if Datatype.of_extension(path) or (is_stream(path) and not path.endswith((META, DATA))):
        return path, None
    if path.lower().endswith(_READ_ONLY_ENDINGS):
        raise InputError(
            f"cannot write {path}: that format is only read; leave the extension out for SigMF, "
            "or use .cf32, .ci16, .ci8 or .cu8"
        )
    base = path[: -len(META)] if path.lower().endswith((META, DATA)) else path
    if base.rpartition("/")[2] in ("", ".", ".."):
        raise InputError(f"cannot write '{path}': it names a folder; add a name for the recording")
    return base + DATA, base + META
