"""SigMF annotations of 802.11 packets, for viewers such as inspectrum and IQEngine."""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any, NamedTuple, Protocol

from rlchest import __version__
from rlchest.errors import InputError
from rlchest.recordings import Recording, RecordingWriter
from rlchest.recordings.atomic import OutputFiles, is_stream
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.segments import SegmentClock
from rlchest.recordings.sigmf_meta import AnnotationSpool, Fields, annotation_entries, read_sections, start_of
from rlchest.recordings.sources import Metadata, reporting_damage
from rlchest.sensing.packet_log import Entry
from rlchest.wifi.formats.legacy import LEGACY_PREAMBLE_SAMPLES, NUMEROLOGY, TRAINING_SAMPLES
from rlchest.wifi.report import PacketReport

GENERATOR = "gr-rlchest wifi"  # followed by the version
_COMMENT = {
    "number": "packet {}",
    "format": "{}",
    "length": "{} bytes",
    "transmitter": "from {}",
    "receiver": "to {}",
    "snr_db": "SNR {:.1f} dB",
    "evm_db": "EVM {:.1f} dB",
    "cause": "{}",
}


class Annotated(Protocol):
    """A recording that is being written."""

    def add_annotation(self, entry: object) -> None: ...

    def finish(self, whole: bool) -> list[str]: ...


class Heir(Annotated, Protocol):
    def inherit(self, sections: dict[str, Any], first_index: int) -> None: ...


class Numbering(NamedTuple):
    """How a recording's metadata places its samples."""

    first_index: int = 0
    centres: SegmentClock | None = None  # if its centre frequencies may differ from those of the log


def packet_extent(report: PacketReport, bandwidth: float) -> tuple[float, float]:
    """Its duration in seconds and its occupied width in Hz; those of the legacy preamble if no header says more."""
    packet = report.packet
    numerology = packet.rate.numerology if packet else NUMEROLOGY
    tones = int(numerology.tones_in_use[-1] - numerology.tones_in_use[0]) + 1
    return (packet.samples if packet else LEGACY_PREAMBLE_SAMPLES) / bandwidth, tones * bandwidth / numerology.fft_size


def rate_text(report: PacketReport, bandwidth: float) -> str:
    """Such as "MCS9" or "12 Mb/s", and empty without a header."""
    rate = report.rate or ""
    return f"{int(rate) * bandwidth / 20e6:g} Mb/s" if rate.isdigit() else rate


class PacketAnnotations:
    """A `PacketOutput`. ``length`` gives the recording's samples so far, past which no annotation reaches."""

    def __init__(
        self,
        target: Annotated,
        *,
        sample_rate: float,
        bandwidth: float,
        length: Callable[[], int],
        numbering: Numbering | None = None,
    ) -> None:
        self._target, self._rate, self._bandwidth, self._length = target, sample_rate, bandwidth, length
        self._numbering = numbering or Numbering()

    def add(self, report: PacketReport, entry: Entry) -> None:
        (duration, width), (first_index, centres) = packet_extent(report, self._bandwidth), self._numbering
        start, end = (
            min(max(round(time * self._rate), 0), self._length()) for time in (report.time, report.time + duration)
        )
        margin = TRAINING_SAMPLES / self._bandwidth
        centre = (centres.at(report.time, margin).frequency if centres else entry["centre_frequency"]) or 0.0
        # Viewers draw a box only from a count and both edges, and subtract the capture's frequency from those.
        annotation = {
            "core:sample_start": first_index + start,
            "core:sample_count": end - start,
            "core:freq_lower_edge": centre - width / 2,
            "core:freq_upper_edge": centre + width / 2,
            "core:label": f"{rate_text(report, self._bandwidth)} {report.outcome}".strip(),
            "core:comment": ", ".join(
                form.format(entry[key]) for key, form in _COMMENT.items() if entry[key] is not None
            ),
            "core:generator": f"{GENERATOR} {__version__}",
        }
        self._target.add_annotation(annotation)

    def flush(self) -> None:
        """They are written at the end, in order."""

    def finish(self, whole: bool) -> list[str]:
        return self._target.finish(whole)


def pair_names(name: str) -> tuple[str, str]:
    """The metadata and the dataset of the SigMF recording ``name``."""
    if name == "-" or is_stream(name) or Datatype.of_extension(name):
        raise InputError(f"{name} has no place for annotations; give --annotate a name without an extension")
    meta, data = map(str, RecordingWriter(name, channels=1, sample_rate=1).paths)  # it opens nothing yet
    return meta, data


def shares_samples(name: str, recording: Recording) -> bool:
    """Whether an `AnnotatedPair` can serve, so that the samples need not be saved."""
    metadata = recording.metadata[0]
    return len(recording.metadata) == 1 and metadata is not None and bool(metadata.dataset or _is_own(name, metadata))


def carry_over(recording: Recording, copy: Heir) -> None:
    """Give a copy of the samples the metadata of the first SigMF input, and the annotations of all."""
    for number, metadata in enumerate(filter(None, recording.metadata)):
        if not number:
            copy.inherit(_sections(metadata), metadata.first_index)
        for entry in _foreign_annotations(metadata):
            if (start := start_of(entry)) is not None and start >= metadata.first_index > 0:
                _put(entry, "sample_start", start - metadata.first_index)
            copy.add_annotation(entry)


class AnnotatedPair:
    """New metadata for the dataset of a recording that `shares_samples`.

    Under another name it also states the format, the ``sample_rate`` and the ``frequency`` with which the samples were
    read. Under the recording's own name only the annotations change.
    """

    def __init__(self, name: str, recording: Recording, sample_rate: float, frequency: float | None) -> None:
        metadata = recording.metadata[0]
        assert metadata
        self._sections, self._dataset, centres = _sections(metadata), metadata.dataset or "", None
        if _is_own(name, metadata):
            self._names, centres = [metadata.name], SegmentClock(sample_rate, recording.frequency)
            for segment in recording.segments:
                centres.add(segment)
        else:
            meta, data = pair_names(name)
            self._names = [meta] if os.path.exists(data) and os.path.samefile(data, self._dataset) else [meta, data]
            self._state_reading(recording, sample_rate, frequency)
        self.numbering, self._spool = Numbering(metadata.first_index, centres), AnnotationSpool()
        for entry in _foreign_annotations(metadata):
            self._spool.add(entry)
        self._output, self._added = OutputFiles(*self._names), 0

    def _state_reading(self, recording: Recording, sample_rate: float, frequency: float | None) -> None:
        fields = self._sections["global"]
        if Fields(fields, "").get("datatype") != recording.datatype:
            _put(fields, "datatype", recording.datatype)
        if (Fields(fields, "").get("num_channels") or 1) != recording.channels:
            _put(fields, "num_channels", recording.channels)
        _put(fields, "sample_rate", sample_rate)
        if frequency:
            listed = self._sections.get("captures") or {"core:sample_start": 0}
            self._sections["captures"] = captures = listed if isinstance(listed, list) else [listed]
            for capture in captures:
                if isinstance(capture, dict):
                    _put(capture, "frequency", frequency)

    def add_annotation(self, entry: object) -> None:
        self._spool.add(entry)
        self._added += 1

    def finish(self, whole: bool) -> list[str]:
        output, meta = self._output, self._names[0]
        with closing(self._spool):
            # A partial metadata file would have no dataset of its name.
            if not whole and (not self._added or (len(self._names) == 1 and os.path.exists(meta))):
                output.discard()
                return [f"{meta} is left as it was" if os.path.exists(meta) else f"{meta} was not written"]
            try:
                self._write()
                output.keep(whole)
            except BaseException:
                output.discard()
                raise
        content = f"the annotations of {self._added} packet{'s' * (self._added > 1)}"
        return [f"{meta} is left as it was; " * output.displaced + f"wrote {content} to {output.paths[0]}"]

    def _write(self) -> None:
        file, head = self._output.files[0], json.dumps(self._sections, indent=2).removesuffix("\n}")
        file.write(f'{head},\n  "annotations": ['.encode())
        self._spool.write(file)
        file.write(b"\n  ]\n}\n")
        if len(self._names) == 1:
            return
        link = f"{self._output.paths[1]}.link"
        try:
            os.link(os.path.realpath(self._dataset), link)
        except OSError:  # another disk, or one without hard links
            with open(self._dataset, "rb") as samples:
                shutil.copyfileobj(samples, self._output.files[1])
        else:
            os.replace(link, self._output.paths[1])


def _is_own(name: str, metadata: Metadata) -> bool:
    return metadata.on_disk and os.path.realpath(metadata.name) in map(os.path.realpath, (name, pair_names(name)[0]))


def _sections(metadata: Metadata) -> dict[str, Any]:
    with reporting_damage(metadata.name), ExitStack() as files:
        return read_sections(metadata.open(files), metadata.name, None)


def _foreign_annotations(metadata: Metadata) -> Iterator[Any]:
    """All but those of an earlier run."""
    with reporting_damage(metadata.name), ExitStack() as files:
        for entry in annotation_entries(metadata.open(files), metadata.name):
            if entry is not None and not str(Fields(entry, "").get("generator")).startswith(f"{GENERATOR} "):
                yield entry


def _put(fields: dict[str, Any], key: str, value: object) -> None:
    """Set a core key, in place of any other spelling of it."""
    for spelt in [each for each in fields if each.strip().lower().removeprefix("core:") == key]:
        if spelt != f"core:{key}":
            del fields[spelt]
    fields[f"core:{key}"] = value
