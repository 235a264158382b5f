"""The multi-antenna recording source and sink."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.endpoints import POLL, Chunk, Intake, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.errors import InputError, printable
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.links.settings import settings_of
from rlchest.recordings import Recording, RecordingWriter, open_recording
from rlchest.recordings.atomic import is_stream

_PARAMETERS = {"--format": "the format", "--channels": "the antenna count", "--rate": "the sample rate"}


class RecordingSource(Outlet):
    """Plays an open recording once. An idle pipe does not keep its flowgraph from stopping."""

    def __init__(self, recording: Recording, vector: bool | None = None) -> None:
        recording.require_complex()
        self._recording, self._ports = recording, Ports.of(recording.channels, vector)
        self.samples_read, self.never_waits = 0, recording.samples is not None
        super().__init__(
            Faults("rlchest recording source"), self._ports.signature, self._read(), self._ports.buffer_items
        )

    def _read(self) -> Iterator[Chunk | None]:
        while True:
            if not self._recording.ready(POLL):
                yield None
            elif (samples := self._recording.read_some()).size:
                self.samples_read += samples.shape[1]
                yield Chunk(self._ports.items(samples))
            else:
                return


class recording_source(RecordingSource):
    """Plays whatever ``gr-rlchest rx`` reads; several paths are one antenna each.

    ``sample_rate``, ``antennas`` and ``datatype`` win over the recording's header or name, with a note. The first
    two default to the link's, and then a recording that differs is refused, as is one of another link.
    """

    @explains_wrong_types
    def __init__(
        self,
        path: str | Path | Sequence[str | Path],
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        antennas: int | None = None,
        datatype: str | None = None,
        repeat: bool = False,
        vector: bool | None = None,
    ) -> None:
        link = load_link(link)
        self._paths = [path] if isinstance(path, str | Path) else list(path)
        self._open = partial(
            open_recording,
            self._paths,
            datatype=datatype or None,
            channels=antennas or None,
            sample_rate=sample_rate or None,
            expected_channels=link.rx_antennas,
        )
        self._repeat = repeat
        if repeat and any(map(is_stream, self._paths)):
            raise InputError("a pipe cannot be repeated; name a file, or turn repeat off")
        with ExitStack() as on_refusal:
            recording = on_refusal.enter_context(self._open())
            _require_fit(recording, link, sample_rate or link.sample_rate, antennas or link.rx_antennas)
            super().__init__(recording, vector)
            on_refusal.pop_all()
        for text in recording.notes:
            for flag, parameter in _PARAMETERS.items():
                text = text.replace(f" {flag}", f" {parameter}")
            print(f"{self.faults.name}: {printable(text)}", file=sys.stderr)

    def _read(self) -> Iterator[Chunk | None]:
        while True:
            with self._recording:
                yield from super()._read()
            if not (self._repeat and self.samples_read):
                return
            self._recording = self._open()


def _require_fit(recording: Recording, link: Link, sample_rate: float, antennas: int) -> None:
    if recording.channels != antennas:
        raise InputError(
            f"the recording has {recording.channels} antennas, not {antennas}; "
            "give that number to this block and to the receiver"
        )
    if recording.sample_rate and abs(recording.sample_rate / sample_rate - 1) > 1e-6:
        raise InputError(
            f"the recording has {recording.sample_rate:.10g} samples a second, not {sample_rate:.10g}; "
            "give that rate to this block and to the receiver"
        )
    stored = _on_the_air(load_link(recording.link)) if recording.link else {}
    for key, value in stored.items():
        if value != (ours := _on_the_air(link).get(key)):
            raise InputError(f"the recording's link has {key} = {value}, not {ours}; give the link that made it")


def _on_the_air(link: Link) -> dict[str, Any]:
    """The fields that a receiver cannot choose. The others' meanings start with a label such as "receiver:"."""
    meanings = {field.name: field.metadata["meaning"] for field in settings_of(link)}
    own = ["name", "rx_antennas", "snr", *(key for key in meanings if ":" in meanings[key].split()[0])]
    return {key: value for key, value in link.to_dict().items() if key not in own}


class RecordingSink(Intake):
    """Writes to an open `RecordingWriter`, with an annotation from each ``tx_sob`` tag to its ``tx_eob``."""

    def __init__(self, writer: RecordingWriter, antennas: int, vector: bool | None = None) -> None:
        self._writer, self._ports = writer, Ports.of(antennas, vector)
        self._burst_start = self.samples_written = self.bursts = 0
        self.keeps_segments = writer.has_metadata
        super().__init__(Faults("rlchest recording sink"), self._ports.signature, self._write)

    def describe(self) -> str:
        clipped = f", {self._writer.clipped} of them clipped" if self._writer.clipped else ""
        names = " and ".join(map(str, self._writer.paths)) or "standard output"
        return f"{names} ({self._ports.antennas} x {self.samples_written} samples{clipped})"

    def _write(self, inputs: Sequence[Any]) -> None:
        self._writer.write(np.asarray(self._ports.rows(inputs)))
        for item, key, _ in self.tags(len(inputs[0]), "tx_sob", "tx_eob"):
            if key == "tx_sob":
                self._burst_start = self.samples_written + item
            else:
                length = self.samples_written + item + 1 - self._burst_start
                self._writer.annotate(self._burst_start, length, f"burst {self.bursts}")
                self.bursts += 1
        self.samples_written += len(inputs[0])


class recording_sink(RecordingSink):
    """Writes SigMF with the link in its metadata, or raw samples if ``path`` ends in .cf32, .ci16, .ci8 or .cu8.

    The files grow as ``NAME.partial``, and take their names when the flowgraph ends or is stopped. ``antennas``
    defaults to the link's receive antennas.
    """

    @explains_wrong_types
    def __init__(
        self,
        path: str | Path,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        antennas: int | None = None,
        datatype: str | None = None,
        frequency: float | None = None,
        vector: bool | None = None,
    ) -> None:
        link = load_link(link)
        writer = RecordingWriter(
            path,
            channels=antennas or link.rx_antennas,
            sample_rate=sample_rate or link.sample_rate,
            link=link.to_dict(),
            datatype=datatype or None,
            frequency=frequency,
            capture=True,
        )
        super().__init__(writer, writer.channels, vector)
        self._open = False

    def started(self) -> None:
        if self.samples_written:
            raise InputError("the recording was completed when the flowgraph stopped; make a new sink for a new one")
        self._writer.__enter__()
        self._open = True

    def stopped(self) -> None:
        if self._open:
            self._open = False
            error = self.faults.error
            self._writer.__exit__(type(error) if error else None, error, None)
