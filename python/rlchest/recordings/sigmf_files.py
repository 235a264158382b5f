"""SigMF recordings: a pair of metadata and dataset, a collection of pairs, or an archive of either."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import PurePath
from typing import Any

from rlchest.errors import InputError
from rlchest.recordings.archives import Archive, Disk
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.limits import MAX_SAMPLE_RATE, checked_channels, checked_rate
from rlchest.recordings.segments import Segment
from rlchest.recordings.sigmf_meta import LINK_KEY, Fields, read_annotations, read_sections, unix_time
from rlchest.recordings.sources import Annotation, FileBytes, Metadata, Source, Span, reporting_damage

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


def sibling(name: str, ending: str) -> str:
    """The other file of a pair, in capitals if this one's extension is."""
    base, own = os.path.splitext(name)
    return base + (ending.upper() if own.isupper() else ending)


def only_recording(holder: str, names: Iterable[str]) -> str:
    """The one collection among `names`, or else the one metadata file."""
    # macOS puts a "._" file beside each one that it archives.
    visible = sorted(name for name in names if not PurePath(name).name.startswith("._"))
    for ending in (COLLECTION, META):
        found = [name for name in visible if name.lower().endswith(ending)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{holder} holds {len(found)} recordings, such as {PurePath(found[0]).name!r}; "
                "name the files that you mean, one an antenna (unpack an archive first)"
            )
    raise InputError(f"{holder} holds no {META} file; name a recording")


def open_archive(archive: Archive, files: ExitStack) -> list[Source]:
    try:
        name = only_recording(archive.path, archive.members)
        is_collection = name.lower().endswith(COLLECTION)
        sources = open_collection(archive, name, files) if is_collection else [open_pair(archive, name, files)]
    except InputError as error:
        if archive.cut:
            raise InputError(f"{archive.path} is cut ({str(error).partition(';')[0]}); copy it again") from None
        raise
    if archive.cut:
        sources[0].notes.append(f"{archive.path} is cut; the samples that it still holds are read")
    return sources


def open_collection(place: Disk | Archive, name: str, files: ExitStack) -> list[Source]:
    """The streams of a collection are antennas, in the order listed."""
    origin = place.describe(name)
    streams = Fields(_sections(place, name, {"collection"}).get("collection"), origin).get("streams")
    if not isinstance(streams, list) or not streams:
        raise InputError(f"{origin} lists no core:streams; name its recordings instead")
    checked_channels(len(streams), f"the number of streams in {origin}")
    sources = []
    for stream in streams:
        if isinstance(stream, list) and stream:
            stream = stream[0]
        base = _file_name(Fields(stream, origin).get("name") if isinstance(stream, dict) else stream)
        base = base.removesuffix(META)
        # In an archive each recording may have a folder of its own.
        candidates = [_beside(name, base + META), _beside(name, f"{base}/{base}{META}")]
        meta = next((path for path in candidates if place.size(path) is not None), None)
        if meta is None:
            raise InputError(f"{origin} lists {base!r}, which is missing; put {base + META!r} beside it")
        sources.append(open_pair(place, meta, files))
    return sources


def open_pair(place: Disk | Archive, meta: str, files: ExitStack) -> Source:
    origin = place.describe(meta)
    sections = _sections(place, meta, {"global", "captures"})
    if not isinstance(sections.get("global"), dict):
        raise InputError(f'{origin} has no "global" object, so it is not SigMF metadata; check the file')
    fields = Fields(sections["global"], origin)
    listed = sections.get("captures")
    captures = [Fields(entry, origin) for entry in (listed if isinstance(listed, list) else [listed])]
    data, size = _dataset(place, meta, fields)

    def annotations() -> Iterator[Annotation]:
        with reporting_damage(origin), ExitStack() as own:
            yield from read_annotations(place.open(meta, own), origin, fields.count("offset"))

    datatype, channels = _layout(fields, captures)
    spans = _spans(fields, captures, size, (datatype.size if datatype else 0) * (channels or 1))
    stored = FileBytes(place.open(data, files), spans, sum(length for _, length in spans))
    source = Source(place.describe(data), stored, datatype, channels, annotations=annotations)
    _add_description(source, fields, captures)
    on_disk = isinstance(place, Disk)
    plain = on_disk and fields.get("dataset") is None and stored.size == size
    first_index = _first_index(fields, (_index(capture, "sample_start", None) or 0 for capture in captures))
    source.metadata = Metadata(origin, partial(place.open, meta), first_index, on_disk, data if plain else None)
    return source


def _sections(place: Disk | Archive, name: str, wanted: set[str]) -> dict[str, Any]:
    with ExitStack() as own:
        return read_sections(place.open(name, own), place.describe(name), wanted)


def _file_name(value: object) -> str:
    """Metadata may only point at its own folder, so any path in front of the name is dropped."""
    return str(value).replace("\\", "/").rpartition("/")[2]


def _beside(path: str, name: str) -> str:
    return os.path.join(os.path.dirname(path), name)


def _dataset(place: Disk | Archive, meta: str, fields: Fields) -> tuple[str, int]:
    candidates = [sibling(meta, DATA)]
    if fields.get("dataset") is not None:
        candidates.insert(0, _beside(meta, _file_name(fields.get("dataset"))))
    for name in candidates:
        if (size := place.size(name)) is not None:
            return name, size
    raise InputError(f"{fields.origin} has no samples; put {_file_name(candidates[0])!r} beside it")


def _layout(fields: Fields, captures: Sequence[Fields]) -> tuple[Datatype | None, int | None]:
    name, channels = fields.get("datatype"), fields.number("num_channels")
    try:
        datatype = None if name is None else Datatype.named(str(name)[:40])
    except InputError as error:
        raise InputError(f"core:datatype in {fields.origin}: {error}") from None
    if channels is not None:
        return datatype, checked_channels(channels, f"core:num_channels in {fields.origin}")
    # Headers between captures are placed by the default of one channel, so --channels may not change it.
    return datatype, 1 if any(capture.count("header_bytes") for capture in captures[1:]) else None


def _spans(fields: Fields, captures: Sequence[Fields], size: int, stride: int) -> list[Span]:
    """The dataset without the headers in front of captures, and without its trailing bytes."""
    end = size - fields.count("trailing_bytes")
    headers = sorted(
        (capture.count("sample_start"), length) for capture in captures if (length := capture.count("header_bytes"))
    )
    first_index = _first_index(fields, (capture.count("sample_start") for capture in captures)) if headers else 0
    spans, offset, sample = [], 0, first_index
    for start, length in headers:
        if start > sample and not stride:
            raise InputError(f"{fields.origin} has no core:datatype; add it")
        spans.append((offset, (start - sample) * stride))
        offset, sample = offset + (start - sample) * stride + length, start
    spans.append((offset, end - offset))
    return [(offset, min(length, end - offset)) for offset, length in spans if offset < end]


def _add_description(source: Source, fields: Fields, captures: Sequence[Fields]) -> None:
    """Rate, frequency, date and link. The samples can be read without them, so a bad one costs only a note."""
    # Early versions of SigMF kept the rate in the captures.
    rates = (rate for holder in (fields, *captures) if (rate := holder.number("sample_rate")) is not None)
    if (rate := next(rates, None)) is not None:
        try:
            source.sample_rate = checked_rate(rate, "core:sample_rate")
        except InputError:
            source.notes.append(f"core:sample_rate in {fields.origin} is {rate!r:.40}, which is no rate; give --rate")

    source.segments = _segments(fields, captures, source.notes)
    frequencies = [segment.frequency for segment in source.segments if segment.frequency is not None]
    source.frequency = frequencies[0] if frequencies else None
    if len(set(frequencies)) > 1:
        source.notes.append(f"the radio was retuned during {source.name}; its captures are read as one")

    link = fields.get(LINK_KEY)
    if isinstance(link, dict):
        source.link = link
    elif link is not None:
        source.notes.append(f"{LINK_KEY} in {fields.origin} is not an object, and is ignored; give --link")


def _segments(fields: Fields, captures: Sequence[Fields], notes: list[str]) -> list[Segment]:
    """In order, and counted from the dataset's first sample. A later capture without a usable start is left out."""
    found, bad_dates = [], []
    for number, capture in enumerate(captures):
        hertz, text = capture.number("frequency"), capture.get("datetime")
        frequency = float(hertz) if type(hertz) in (int, float) and abs(hertz) <= MAX_SAMPLE_RATE else None
        if (date := unix_time(text)) is None and text is not None:
            bad_dates.append(text)
        if (start := _index(capture, "sample_start", None if number else 0)) is not None:
            found.append(Segment(start, date, frequency, (_index(capture, "global_index", None) or start) - start))
    if bad_dates:
        notes.append(f"core:datetime in {fields.origin} is {bad_dates[0]!r:.40}, which is no date")
    found.sort(key=lambda segment: segment.sample)
    origin = _first_index(fields, [segment.sample for segment in found])
    return [each._replace(sample=each.sample - origin, skipped=each.skipped - found[0].skipped) for each in found]


def _index(fields: Fields, key: str, default: int | None) -> int | None:
    with suppress(InputError):
        if 0 <= (index := fields.count(key, -1)) < 1 << 63:
            return index
    return default


def _first_index(fields: Fields, starts: Iterable[int]) -> int:
    """The number of the dataset's first sample. Some tools give an offset, but count captures from 0."""
    offset = _index(fields, "offset", None) or 0
    return offset if all(start >= offset for start in starts) else 0
