"""``gr-rlchest info``: describe a recording from its headers, without reading the samples."""

import argparse
import json
from typing import Any

from rlchest.cli.options.recording import add_recording_arguments, recording_from
from rlchest.errors import InputError, note, printable
from rlchest.recordings import Recording

_PIPE_READ_SAMPLES = 1 << 16


def configure(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    with recording_from(args) as recording:
        facts = _facts(recording)
    for text in facts["notes"]:
        note(f"note: {text}")
    print(json.dumps(facts) if args.json else _table(facts))
    return 0


def _facts(recording: Recording) -> dict[str, Any]:
    samples = recording.samples
    if samples is None:  # a pipe's length is known only at its end
        samples = sum(iter(lambda: recording.read(_PIPE_READ_SAMPLES).shape[1], 0))
    notes = list(recording.notes)
    if recording.channels_assumed:
        notes.append("raw samples are taken as one antenna; give --channels if several are interleaved")
    try:
        annotations = sum(1 for _ in recording.iter_annotations())
    except InputError as error:
        annotations = None
        notes.append(f"the annotations cannot be read: {error}")
    return {
        "channels": recording.channels,
        "samples": samples,
        "sample_rate": recording.sample_rate,
        "datatype": recording.datatype,
        "seconds": samples / recording.sample_rate if recording.sample_rate else None,
        "frequency": recording.frequency,
        "annotations": annotations,
        "link": recording.link,
        "notes": notes,
    }


def _table(facts: dict[str, Any]) -> str:
    rate, link = facts["sample_rate"], facts["link"]
    rows = {
        "channels": facts["channels"],
        "samples": f"{facts['samples']} a channel",
        "sample rate": _with_prefix(rate, "S/s") if rate else "not stated; give --rate",
        "datatype": facts["datatype"],
        "duration": f"{facts['seconds']:.6g} s" if rate else None,
        "frequency": _with_prefix(facts["frequency"], "Hz") if facts["frequency"] else None,
        "annotations": facts["annotations"] or None,
        "link": json.dumps(link.get("name", link)).strip('"') if link else None,
    }
    return "\n".join(f"{name:<12} {printable(value)}" for name, value in rows.items() if value is not None)


def _with_prefix(value: float, unit: str) -> str:
    for scale, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= scale:
            return f"{value / scale:.10g} {prefix}{unit}"
    return f"{value:.10g} {unit}"
