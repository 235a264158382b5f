"""A line for every preamble, as a table or as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any, Protocol

from rlchest.recordings.atomic import OutputFiles
from rlchest.recordings.segments import Moment
from rlchest.wifi.report import PacketReport

Entry = Mapping[str, Any]
COLUMNS = {  # of the table: each entry's title, and the format of its values
    "number": ("no.", ">6d"),
    "time": ("time (s)", ">12.6f"),
    "format": ("format", "<6s"),
    "rate": ("rate", "<5s"),
    "length": ("bytes", ">5d"),
    "transmitter": ("transmitter", "<17s"),
    "receiver": ("receiver", "<17s"),
    "snr_db": ("SNR", ">5.1f"),
    "evm_db": ("EVM", ">5.1f"),
    "outcome": ("outcome", "<7s"),
}
_MEASURED = "signal_db", "noise_db", "snr_db", "evm_db", "frequency_offset", "clock_offset"


class PacketOutput(Protocol):
    """A file that gets every packet of a stream, in order."""

    def add(self, report: PacketReport, entry: Entry) -> None: ...

    def flush(self) -> None:
        """No more packets have come for now."""

    def finish(self, whole: bool) -> list[str]:
        """Unless the result is ``whole``, it replaces no older file. Returns what to tell the user."""


def describe(report: PacketReport, number: int, moment: Moment) -> dict[str, Any]:
    """A packet's entry in the log, with None for what is not known. Addresses come only from a frame that is right."""
    measured = {name: float(getattr(report, name)) for name in _MEASURED}
    return {
        "number": number,
        "time": moment.elapsed,
        "date": None if moment.epoch is None else moment.epoch + moment.elapsed,
        "centre_frequency": moment.frequency,
        "format": report.format,
        "rate": report.rate,
        "length": report.packet.length if report.packet else None,
        "transmitter": report.transmitter,
        "receiver": report.receiver,
        **{name: value if math.isfinite(value) else None for name, value in measured.items()},
        "frames": len(report.frames),
        "outcome": report.outcome,
        "cause": report.cause,
    }


def table_line(entry: Entry) -> str:
    cells = (
        _padded("-", form) if entry[name] is None else format(entry[name], form) for name, (_, form) in COLUMNS.items()
    )
    return "  ".join([*cells, entry["cause"] or ""]).rstrip()


def _padded(text: str, form: str) -> str:
    return format(text, form[:-1].partition(".")[0])


def saved(output: OutputFiles, name: str, whole: bool, content: str) -> list[str]:
    """Keep a file, and say where it is."""
    output.keep(whole)
    if output.displaced:
        return [f"{name} is left as it was, and {content} is in {output.paths[0]}"]
    return [] if name == "-" else [f"wrote {content} to {name}"]


class PacketLog:
    """A `PacketOutput`. ``-`` is standard output."""

    def __init__(self, path: str, as_json: bool) -> None:
        self._path, self._as_json, self._lines = path, as_json, 0
        self._output = OutputFiles(path, visible=True)

    def add(self, report: PacketReport, entry: Entry) -> None:
        line = json.dumps(entry, allow_nan=False) if self._as_json else table_line(entry)
        if not (self._lines or self._as_json):
            line = "  ".join([*(_padded(*column) for column in COLUMNS.values()), "cause"]) + f"\n{line}"
        self._output.files[0].write(f"{line}\n".encode())
        self._lines += 1

    def flush(self) -> None:
        self._output.files[0].flush()

    def finish(self, whole: bool) -> list[str]:
        if not self._lines:
            self._output.discard()
            return []
        return saved(self._output, self._path, whole, f"the log of {self._lines} packet{'s' * (self._lines > 1)}")
