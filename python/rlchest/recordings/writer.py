"""Writes a recording: a SigMF pair, or raw samples."""

import errno
import json
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rlchest import __version__
from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.recordings import archives
from rlchest.recordings.atomic import OutputFiles, is_stream
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.limits import MAX_METADATA_BYTES, MAX_SAMPLE_RATE, checked_channels, checked_rate
from rlchest.recordings.segments import Segment
from rlchest.recordings.sigmf_files import COLLECTION, DATA, META
from rlchest.recordings.sigmf_meta import LINK_KEY, AnnotationSpool, date_text, start_of

_SIGMF_VERSION = "1.2.0"
_EXTENSION = {"name": "rlchest", "version": "1.0.0", "optional": True}
_READ_ONLY_ENDINGS = (".wav", ".npy", COLLECTION, *archives.ENDINGS)
_STEP_SAMPLES = 1 << 15  # interleaved at a time, so that the transposition stays in the L2 cache
_MAX_LABEL_CHARACTERS = 1 << 16
MAX_SEGMENTS = 50_000  # more would pass `MAX_METADATA_BYTES`
_STORAGE_KEYS = {  # they describe the files that the samples came from, and would be wrong for a copy
    *("datatype", "num_channels", "sample_rate", "version", "sha512", "offset", "dataset", "metadata_only"),
    *("collection", "trailing_bytes", "header_bytes", "sample_start"),
}
_FREED_SHARE, _MAX_FREED_BYTES = 0.1, 256 << 20  # of a recording that has filled its disk


class RecordingWriter:
    """A context manager whose files appear only if it ends without an exception.

    ``REC``, ``REC.sigmf-meta`` or ``REC.sigmf-data`` gives a SigMF pair, in cf32_le unless `datatype` says
    otherwise. A raw extension such as ``.ci16``, a FIFO, a device or ``-`` (standard output) gives the
    interleaved samples alone.

    A ``capture`` holds samples that cannot be recorded again. It grows as a valid ``REC.partial``, and is kept after an
    exception as a partial result. If it has no samples, it leaves no file.

    Attributes:
        paths: the files that it makes; of a pair, the metadata first.
        has_metadata: false for raw samples, which keep no segments or annotations.
        samples: written so far, on each channel.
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
        capture: bool = False,
    ) -> None:
        self.channels = checked_channels(channels, "the number of antennas")
        self.samples = self.clipped = 0
        self._capture, self._whole = capture, True
        self._datatype = _datatype_for(str(path), datatype)
        self._data_name, self._meta_name = _names(str(path))
        self.has_metadata = self._meta_name is not None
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
        self._segments = [Segment(0, None, frequency)]
        self._sections: dict[str, Any] = {"global": _stated(fields)}
        self._inherited_captures: dict[int, dict[str, Any]] = {}
        if len(json.dumps(self._sections, indent=2)) > MAX_METADATA_BYTES:
            raise InputError(f"the metadata is over {MAX_METADATA_BYTES >> 20} MiB; shorten the description")

    def __enter__(self) -> "RecordingWriter":
        if self._data_name == "-" and sys.stdout.isatty():
            raise InputError("standard output is a terminal; pipe the samples on, or name a file")
        self._output = OutputFiles(*filter(None, (self._meta_name, self._data_name)), visible=self._capture)
        self._data = self._output.files[-1]
        self._spool = AnnotationSpool()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        with closing(self._spool):
            if self._capture and self.samples:
                self._finish_capture(self._whole and failure is None)
            elif self._capture or failure:
                self._output.discard()
            else:
                try:
                    self._write_metadata()  # before either file moves into place, so that a full disk spoils neither
                    self._keep(self._whole)
                except BaseException:
                    self._output.discard()
                    raise

    def mark_partial(self) -> None:
        """Do not replace an older recording of the same name. `paths` gives the actual names once the context exits."""
        self._whole = False

    def write(self, samples: Complex) -> None:
        """Append samples shaped (channels, n).

        If a ``capture`` fills its disk, its last tenth is deleted, to leave room for what was decoded from it.
        """
        samples = np.atleast_2d(samples)
        if samples.ndim != 2 or len(samples) != self.channels:
            raise ValueError(f"expected samples shaped ({self.channels}, n), not {samples.shape}")
        if self._capture and not self.samples and self._meta_name and not is_stream(self._meta_name):
            self._write_metadata(provisional=True)
        step = _STEP_SAMPLES // self.channels
        for start in range(0, samples.shape[1], step):
            stored, clipped = self._datatype.encode(samples[:, start : start + step].T)
            try:
                self._data.write(stored)
            except OSError as error:
                if self._capture and error.errno in (errno.ENOSPC, errno.EDQUOT) and not is_stream(self._data_name):
                    self._free_some_room()
                raise
            self.samples, self.clipped = self.samples + min(step, samples.shape[1] - start), self.clipped + clipped
        self._data.flush()  # the reader of a pipe should not wait for the next burst to get this one's end

    def start_segment(self, segment: Segment) -> None:
        """Note a date, a retuning or a gap. Give them in order; one at the same sample replaces the last."""
        if segment.sample == self._segments[-1].sample:
            self._segments[-1] = segment
        elif len(self._segments) < MAX_SEGMENTS:
            self._segments.append(segment)

    def annotate(self, start: int, count: int, label: str) -> None:
        """Mark `count` samples from `start`, in any order. A raw file has no place for it."""
        if start < 0 or count < 0:
            raise ValueError(f"an annotation cannot have start {start} and count {count}")
        place = {"core:sample_start": int(start), "core:sample_count": int(count)}
        self.add_annotation(place | {"core:label": label[:_MAX_LABEL_CHARACTERS]})

    def add_annotation(self, entry: object) -> None:
        """As `annotate`, for a whole SigMF annotation."""
        if self._meta_name:
            self._spool.add(entry)

    def inherit(self, sections: dict[str, Any], first_index: int) -> None:
        """Keep what the samples' earlier metadata says, but for how they were stored and for its annotations.

        ``first_index`` is the number that it gives their first sample.
        """
        sections = dict(sections)
        captures = sections.pop("captures", None)
        self._sections = sections | {"global": self._sections["global"] | _portable(sections["global"])}
        for capture in captures if isinstance(captures, list) else [captures]:
            if (start := start_of(capture)) is not None:
                implied = {"core:global_index": start} if first_index else {}  # its default is the start, which moves
                self._inherited_captures[start - first_index] = implied | _portable(capture)

    def _finish_capture(self, whole: bool) -> None:
        try:
            self._write_metadata()
        except (OSError, InputError):
            with suppress(OSError):
                self._write_metadata(provisional=True)
            self._keep(False)
            raise
        self._keep(whole)

    def _keep(self, whole: bool) -> None:
        self._output.keep(whole)
        self.paths = [Path(path) for path in self._output.paths if path != "-"]

    def _free_some_room(self) -> None:
        size = self.channels * self._datatype.size
        self.samples -= min(int(_FREED_SHARE * self.samples), _MAX_FREED_BYTES // size)
        self._data.truncate(self._data.seek(self.samples * size))

    def _write_metadata(self, provisional: bool = False) -> None:
        """A ``provisional`` one has only the first segment and no annotations, so it stays valid as the file grows."""
        if not self._meta_name:
            return
        file, rewritten = self._output.files[0], not is_stream(self._meta_name)
        if rewritten:
            file.seek(0)  # without truncating, which could lose its place on a full disk
        later = [] if provisional else [each for each in self._segments[1:] if each.sample < self.samples]
        entries = (
            _capture_entry(each, self._inherited_captures.get(each.sample, {})) for each in (self._segments[0], *later)
        )
        head, captures = (
            json.dumps(self._sections, indent=2).removesuffix("\n}"),
            ",\n    ".join(map(json.dumps, entries)),
        )
        file.write(f'{head},\n  "captures": [\n    {captures}\n  ],\n  "annotations": ['.encode())
        if not provisional:
            self._spool.write(file)
        file.write(b"\n  ]\n}\n")
        file.flush()
        if rewritten:
            file.truncate()


def _capture_entry(segment: Segment, inherited: dict[str, Any]) -> dict[str, Any]:
    entry = {
        "core:sample_start": segment.sample,
        "core:global_index": segment.sample + segment.skipped if segment.skipped else None,
        "core:frequency": None if segment.frequency is None else float(segment.frequency),
        "core:datetime": None if segment.date is None else date_text(segment.date),
    }
    return _stated(entry) | inherited | _stated({"core:frequency": entry["core:frequency"]})  # a flag may correct it


def _portable(fields: Any) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key.lower().removeprefix("core:") not in _STORAGE_KEYS}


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
