"""SigMF metadata, read leniently: whatever departs from the specification but has only one meaning is accepted."""

import json
import math
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import IO, Any

from rlchest.errors import InputError
from rlchest.recordings.json_stream import JsonStream
from rlchest.recordings.limits import MAX_METADATA_BYTES
from rlchest.recordings.sources import Annotation

LINK_KEY = "rlchest:link"


class Fields:
    """One metadata object. Keys match in any letter case, with or without ``core:``; null is absent."""

    def __init__(self, entries: object, origin: str) -> None:
        self.origin = origin
        pairs = entries.items() if isinstance(entries, dict) else ()
        self._values = {key.strip().lower().removeprefix("core:"): value for key, value in pairs}

    def get(self, key: str) -> Any:
        value = self._values.get(key)
        return None if isinstance(value, str) and not value.strip() else value

    def number(self, key: str) -> Any:
        """The value, as a number if it is one in quotes."""
        value = self.get(key)
        if isinstance(value, str):
            with suppress(ValueError):
                return float(value)
        return value

    def count(self, key: str, default: int = 0) -> int:
        value = self.number(key)
        if value is None:
            return default
        if type(value) not in (int, float) or not 0 <= value < math.inf or value % 1:
            raise InputError(f"core:{key} in {self.origin} is {value!r:.40}; it must be a whole number")
        return int(value)


def unix_time(date: object) -> float | None:
    """Parse an ISO 8601 date, with any number of decimals. One without a zone is in UTC, as in SigMF."""
    pattern = r"([\d-]{10}[T ][\d:]{8})(?:[.,](\d+))? ?(?:Z|UTC|([+-]\d\d):?(\d\d)?Z?)?"
    with suppress(ValueError):
        if parts := re.fullmatch(pattern, str(date).strip().upper()):
            whole = datetime.fromisoformat(f"{parts[1]}{parts[3] or '+00'}:{parts[4] or '00'}").timestamp()
            return whole + float(f"0.{parts[2] or 0}")
    return None


def date_text(seconds: float) -> str | None:
    """The reverse of `unix_time`, in the one form that SigMF allows. None outside the years 1 to 9999."""
    with suppress(OverflowError):
        return (datetime(1970, 1, 1) + timedelta(seconds=seconds)).isoformat(timespec="microseconds") + "Z"
    return None


def read_sections(file: IO[bytes], origin: str, wanted: set[str] | None) -> dict[str, Any]:
    """The top-level members but the annotations. Reading stops at annotations that follow all the `wanted` ones.

    With None, all are read, and those that SigMF does not define keep their spelling.
    """
    stream = JsonStream(file, origin)
    sections: dict[str, Any] = {}
    room = MAX_METADATA_BYTES
    for spelt in stream.keys():  # noqa: SIM118
        key = spelt.strip().lower()
        if key == "annotations":
            if wanted is not None and wanted <= sections.keys():
                break
            before = stream.characters_decoded
            for _ in stream.elements():
                pass
            room += stream.characters_decoded - before
        else:
            sections[key if wanted or key in ("global", "captures") else spelt] = stream.value()
        if stream.characters_decoded > room:
            raise stream.too_large()
    return sections


def annotation_entries(file: IO[bytes], origin: str) -> Iterator[Any]:
    """As they are stored, one at a time."""
    stream = JsonStream(file, origin)
    for key in stream.keys():  # noqa: SIM118
        if key.strip().lower() == "annotations":
            yield from stream.elements()
        else:
            stream.value()


def read_annotations(file: IO[bytes], origin: str, first_index: int) -> Iterator[Annotation]:
    """Starts are counted from the dataset's first sample. An entry without a usable position is skipped."""
    for entry in annotation_entries(file, origin):
        fields = Fields(entry, origin)
        try:
            start, count = fields.count("sample_start", -1), fields.count("sample_count")
        except InputError:
            continue
        if start >= 0:
            label = fields.get("label") or fields.get("comment") or ""
            yield start - first_index if start >= first_index else start, count, str(label)


def start_of(entry: object) -> int | None:
    """The first sample of a capture or an annotation, if it has a usable one."""
    with suppress(InputError):
        if 0 <= (start := Fields(entry, "").count("sample_start", -1)) < 1 << 63:
            return start
    return None


class AnnotationSpool:
    """SigMF requires sorted annotations. SQLite's temporary database sorts them on disk, in constant memory."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("CREATE TABLE annotations (start, entry)")

    def add(self, entry: object) -> None:
        with _reporting_spool_faults():
            self._database.execute("INSERT INTO annotations VALUES (?, ?)", (start_of(entry), json.dumps(entry)))

    def write(self, file: IO[bytes]) -> None:
        """The elements of the JSON list, a line each."""
        with _reporting_spool_faults():
            rows = self._database.execute("SELECT entry FROM annotations ORDER BY start, rowid")
            for number, (entry,) in enumerate(rows):
                file.write(f"{',' * (number > 0)}\n    {entry}".encode())

    def close(self) -> None:
        self._database.close()


@contextmanager
def _reporting_spool_faults() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot store the annotations: {error}; set TMPDIR to a folder with room") from None
