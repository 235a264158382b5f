"""File to recording, and recording to recording."""

import select
from collections.abc import Callable, Iterator
from dataclasses import asdict
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from rlchest.blocks.base.endpoints import POLL, Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.channel import fading_channel
from rlchest.blocks.recording import RecordingSink, RecordingSource
from rlchest.blocks.transmitter import transmitter
from rlchest.flowgraphs.running import chain, run
from rlchest.links.link import Link
from rlchest.recordings import Recording, RecordingWriter
from rlchest.recordings.segments import gaps_of
from rlchest.simulation.channels.radio import Impairments

Progress = Callable[[int], None]  # gets the bytes or samples read so far
_READ = 1 << 14


def pieces_of(file: BufferedIOBase) -> Iterator[bytes | None]:
    """A file's bytes as they come, with None for each `POLL` that a pipe stays idle."""
    piped = not file.seekable()
    while True:
        if piped and not select.select([file], [], [], POLL)[0]:
            yield None
        elif data := file.read1(_READ):
            yield data
        else:
            return


class ByteSource(Outlet):
    """Reads a file or pipe to its end. The stock File Source refuses an empty file."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._file, self.bytes_read = file, 0
        super().__init__(Faults("file source"), [np.uint8], self._read(), _READ)

    def _read(self) -> Iterator[Chunk | None]:
        for data in pieces_of(self._file):
            self.bytes_read += len(data or b"")
            yield Chunk([np.frombuffer(data, np.uint8)]) if data else None


def send_file(
    file: BufferedIOBase,
    link: Link,
    output: str | Path,
    *,
    transfer: int | None = None,
    sample_rate: float | None = None,
    datatype: str | None = None,
    progress: Progress = lambda _: None,
) -> RecordingSink:
    source, modulator = ByteSource(file), transmitter(link, sample_rate, transfer=transfer)
    source.faults = modulator.faults  # so that a read error is not taken for the file's end
    rate = sample_rate or link.sample_rate
    with RecordingWriter(
        output, channels=link.tx_antennas, sample_rate=rate, link=link.to_dict(), datatype=datatype
    ) as writer:
        sink = RecordingSink(writer, link.tx_antennas)
        run(chain(source, modulator, sink), [source, modulator, sink], lambda: progress(source.bytes_read))
    return sink


def impair_recording(
    recording: Recording,
    link: Link,
    impairments: Impairments,
    output: str | Path,
    *,
    output_rate: float | None = None,
    datatype: str | None = None,
    progress: Progress = lambda _: None,
) -> RecordingSink:
    source = RecordingSource(recording)
    channel = fading_channel(link, recording.sample_rate, output_rate=output_rate, **asdict(impairments))
    radio = channel.radio
    radio.add_gaps(gaps_of(recording.segments, recording.sample_rate or link.sample_rate))
    with RecordingWriter(
        output,
        channels=radio.antennas,
        sample_rate=radio.output_rate,
        link=link.to_dict(),
        datatype=datatype,
        frequency=recording.frequency,
    ) as writer:
        for segment in recording.segments:
            sample = segment.sample and radio.output_index(segment.sample)
            if sample and segment.date is not None:  # the segment begins later, as its signal does
                segment = segment._replace(date=segment.date + impairments.delay * radio.stretch / radio.output_rate)
            writer.start_segment(segment._replace(sample=sample, skipped=int(segment.skipped * radio.stretch)))
        for start, count, label in recording.iter_annotations():
            writer.annotate(radio.output_index(start), int(count * radio.stretch), label)
        sink = RecordingSink(writer, radio.antennas)
        run(chain(source, channel, sink), [source, channel, sink], lambda: progress(source.samples_read))
    return sink
