"""GNU Radio's File Meta Sink: segments of samples, each with a header in front of it or in ``NAME.hdr``.

A header is a serialised PMT dictionary of 149 bytes, followed by one of stream tags that is skipped here.
"""

import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

from rlchest.errors import InputError
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.limits import MAX_SAMPLE_RATE, checked_channels
from rlchest.recordings.sources import FileBytes, Source, Span

DETACHED = ".hdr"

_HEADER_BYTES = 149
_UNFINISHED = "is cut or was not closed; it is read to its end"
# An entry is a dictionary link (a pair before GNU Radio 3.9), a pair, a symbol and its length; then the key.
_ENTRY = re.compile(rb"[\x07\x09]\x07\x02\x00([\x04-\x07])(?=strt|bytes|cplx|type|size|rx_time|rx_rate|version)")
_TRUE, _FALSE, _NIL, _TUPLE = 0x00, 0x01, 0x06, 0x0C
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
# By gr_file_types: byte, short, int, long, long long, float, double.
_COMPONENTS = {0: ("i", 8), 1: ("i", 16), 2: ("i", 32), 3: ("i", 32), 5: ("f", 32), 6: ("f", 64)}


class _Header(NamedTuple):
    length: int  # with the tags
    sample_bytes: int
    sample_rate: float
    item: tuple[int, bool, int]  # gr_file_types, whether complex, bytes


_Segments = Iterator[tuple[_Header, Span]]


def is_header(head: bytes) -> bool:
    return _ENTRY.match(head) is not None


def has_detached_header(name: str) -> bool:
    if not os.path.isfile(name + DETACHED):
        return False
    with open(name + DETACHED, "rb") as file:
        return is_header(file.read(_HEADER_BYTES))


def open_attached(name: str, file: IO[bytes], size: int) -> Source:
    def segments(notes: list[str]) -> _Segments:
        offset = 0
        while header := _header_at(file, offset):
            start = min(offset + header.length, size)
            offset = start + header.sample_bytes
            # The count is filled in when a segment ends, so a killed flowgraph leaves the last one at 0.
            if offset > size or (offset == start < size and not _header_at(file, offset)):
                notes.append(f"{name} {_UNFINISHED}")
                offset = size
            yield header, (start, offset - start)
        if offset < size:
            notes.append(f"{name} has a damaged header at byte {offset}; the rest is left out")

    return _source(name, file, segments)


def open_detached(name: str, file: IO[bytes], size: int, files: ExitStack) -> Source:
    headers = files.enter_context(open(name + DETACHED, "rb"))  # noqa: SIM115

    def segments(notes: list[str]) -> _Segments:
        """The data file holds samples alone, so it is read whole whatever the headers count."""
        offset = start = 0
        last = None
        while header := _header_at(headers, offset):
            yield header, (start, max(min(header.sample_bytes, size - start), 0))
            offset, start, last = offset + header.length, start + header.sample_bytes, header
        if last and start != size:
            notes.append(f"{name} {_UNFINISHED}")
            yield last, (start, max(size - start, 0))

    return _source(name, file, segments)


def _source(name: str, file: IO[bytes], segments: Callable[[list[str]], _Segments]) -> Source:
    """The segments are scanned once for their size and again while reading: a tag on each packet makes millions."""
    notes: list[str] = []
    first, size, rate_changes = None, 0, False
    for header, (_, length) in segments(notes):
        if first is None or not size:  # empty segments at the start predate the radio's own rx_rate
            first = header
        if length and header.item != first.item:
            raise InputError(f"the sample format changes within {name}; record it again with one format")
        rate_changes |= bool(length) and header.sample_rate != first.sample_rate
        size += length
    if first is None:
        raise InputError(f"the File Meta Sink header of {name} is damaged; copy it again")
    if rate_changes:
        notes.append(f"the sample rate changes within {name}; the first is used")

    file_type, is_complex, item_bytes = first.item
    if file_type not in _COMPONENTS:
        raise InputError(f"{name} holds File Meta Sink type {file_type}; record complex floats or shorts")
    datatype = Datatype(is_complex, *_COMPONENTS[file_type])
    channels = checked_channels(item_bytes / datatype.size, f"the vector length of {name}")
    rate = float(first.sample_rate) if 0 < first.sample_rate <= MAX_SAMPLE_RATE else None
    stored = FileBytes(file, (span for _, span in segments([])), size)
    return Source(name, stored, datatype, channels, rate, notes=notes)


def _header_at(file: IO[bytes], offset: int) -> _Header | None:
    if offset >= os.fstat(file.fileno()).st_size:
        return None
    file.seek(offset)
    text, at, fields = file.read(_HEADER_BYTES), 0, {}
    try:
        while entry := _ENTRY.match(text, at):
            end = entry.end() + entry[1][0]
            fields[text[entry.end() : end]], at = _value(text, end)
        item = (int(fields[b"type"]), bool(fields[b"cplx"]), int(fields[b"size"]))
        header = _Header(int(fields[b"strt"]), int(fields[b"bytes"]), float(fields[b"rx_rate"]), item)
        return header if text[at] == _NIL and header.length > at and header.sample_bytes >= 0 else None
    except (LookupError, TypeError, ValueError, OverflowError, struct.error):
        return None


def _value(text: bytes, at: int) -> tuple[Any, int]:
    """The serialised PMT at `at`, and where it ends."""
    tag, at = text[at], at + 1
    if tag in (_TRUE, _FALSE):
        return tag == _TRUE, at
    if tag == _TUPLE:
        (count,), at = struct.unpack_from(">I", text, at), at + 4
        values = []
        for _ in range(count):
            value, at = _value(text, at)
            values.append(value)
        return values, at
    return struct.unpack_from(_NUMBERS[tag], text, at)[0], at + struct.calcsize(_NUMBERS[tag])
