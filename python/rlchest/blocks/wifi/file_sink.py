"""The base of the sinks that write a file from messages."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from rlchest.blocks.base.relay import Relay
from rlchest.recordings.atomic import OutputFiles, is_stream


class Writer(Protocol):
    rows: int
    output: OutputFiles

    def finish(self, whole: bool) -> list[str]:
        """As for a `PacketOutput`. Without rows it leaves no file; with some, more may follow."""


_Writer = TypeVar("_Writer", bound=Writer)


class FileSink(Relay, Generic[_Writer]):
    """A subclass writes `hear`, and calls `writer` once it has checked the message.

    The file takes its name when the flowgraph ends. After a stop or a fault it does so only if that replaces no older
    file. A FIFO or a device is opened at once, and stays open over a stop.
    """

    def __init__(self, name: str, port: str, path: str | Path, open_writer: Callable[[], _Writer]) -> None:
        self._path, self._open_writer, self._is_stream = str(path), open_writer, is_stream(path)
        self._writer, self._has_news = open_writer() if self._is_stream else None, False
        if not self._is_stream:
            OutputFiles(path).discard()  # refuses now what could not be written later
        super().__init__(name, [], listens=[port])

    def writer(self) -> _Writer:
        self._writer, self._has_news = self._writer or self._open_writer(), True
        return self._writer

    def finish(self, ended: bool) -> None:
        """A lock looks like a stop, so a file that has gone beside an older one may still replace it later."""
        if not self._writer or (self._is_stream and not (ended or self.faults.error)):
            return
        had_news, self._has_news = self._has_news, False
        writer = self._writer
        try:
            notes = writer.finish(ended)
        finally:
            if not (writer.rows or self._is_stream):
                self._writer = None
        if had_news and writer.rows and writer.output.displaced:
            print(f"{self.faults.name}: {'; '.join(notes)}", file=sys.stderr)
