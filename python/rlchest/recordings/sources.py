"""Where a recording's stored samples come from: byte ranges of a file, or a pipe."""

import lzma
import os
import select
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

from rlchest.errors import InputError
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.segments import Segment

Annotation = tuple[int, int, str]  # first sample, count, label
Span = tuple[int, int]  # offset and length, in bytes

_PIPE_READ_BYTES = 1 << 16  # what a pipe holds on Linux
_PIPE_BACKLOG_BYTES = 32 << 20  # how far one pipe may run ahead of the reader
_LONGEST_WAIT = 0.1  # seconds. A signal does not interrupt a wait if it comes just before it, or to another thread.
_DAMAGE = (
    OSError,
    EOFError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    NotImplementedError,  # a zip file's version
    UnicodeDecodeError,  # a zip member's name
    RecursionError,  # a chain of tar headers
)


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn the errors of the decompressors, and of the disk, into one line."""
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        cause = str(error).partition("\n")[0] or "it ends too soon"
        raise InputError(f"{name} is damaged ({cause}); copy it again") from None


class FileBytes:
    """The `size` bytes that `spans` pick from a seekable file, which others may share."""

    def __init__(self, file: IO[bytes], spans: Iterable[Span], size: int) -> None:
        self.size = size
        self._file = file
        self._spans = iter(spans)
        self._offset = self._left = 0

    @classmethod
    def of_span(cls, file: IO[bytes], offset: int, length: int) -> "FileBytes":
        return cls(file, [(offset, length)], length)

    def take(self, count: int) -> bytes:
        pieces = []
        while count:
            while not self._left:
                self._offset, self._left = next(self._spans)
            self._file.seek(self._offset)
            piece = self._file.read(min(count, self._left))
            if not piece:
                raise EOFError("it became shorter while it was read")
            pieces.append(piece)
            self._offset += len(piece)
            self._left -= len(piece)
            count -= len(piece)
        return b"".join(pieces)


class PipeBytes:
    """The bytes that have arrived on a descriptor and are not yet taken."""

    size = None

    def __init__(self, descriptor: int, check_start: Callable[[bytes], None]) -> None:
        self.arrived = bytearray()
        self.ended = False
        self._descriptor = descriptor
        self._check_start: Callable[[bytes], None] | None = check_start

    def fileno(self) -> int:
        return self._descriptor

    def receive(self) -> None:
        piece = os.read(self._descriptor, _PIPE_READ_BYTES)
        if self._check_start:
            self._check_start(piece)
            self._check_start = None
        self.arrived += piece
        self.ended = not piece

    def take(self, count: int) -> bytearray:
        taken = self.arrived[:count]
        del self.arrived[:count]
        return taken


def await_pipes(pipes: Sequence[PipeBytes], unit: int, count: int, timeout: float | None = None) -> int:
    """Wait until every pipe holds `unit` bytes or one ends; return how many units all hold, up to `count`.

    While one pipe is empty the others are drained, or a sender that fills them in turn would never reach it.
    It also returns, with 0, after `timeout` seconds in which nothing came.
    """
    while True:
        held = min(len(pipe.arrived) for pipe in pipes) // unit
        if held >= count or any(pipe.ended and len(pipe.arrived) < unit for pipe in pipes):
            return min(held, count)
        hungry = [pipe for pipe in pipes if not pipe.ended and len(pipe.arrived) < _PIPE_BACKLOG_BYTES]
        ready = select.select(hungry, [], [], 0 if held else _LONGEST_WAIT if timeout is None else timeout)[0]
        if not ready and (held or timeout is not None):
            return held
        for pipe in ready:
            pipe.receive()


class Metadata(NamedTuple):
    """The SigMF metadata file of a source."""

    name: str
    open: Callable[[ExitStack], IO[bytes]]
    first_index: int  # the number that it gives the first sample
    on_disk: bool  # and not in an archive, so that `name` is its path
    dataset: str | None  # the path of its .sigmf-data, if that holds the samples and nothing else


@dataclass
class Source:
    """One run of interleaved samples, with what its file says of them. None is what the file does not say."""

    name: str
    stored: FileBytes | PipeBytes
    datatype: Datatype | None = None
    channels: int | None = None
    sample_rate: float | None = None
    frequency: float | None = None
    segments: list[Segment] = field(default_factory=list)
    link: dict[str, Any] | None = None
    annotations: Callable[[], Iterable[Annotation]] = tuple
    notes: list[str] = field(default_factory=list)
    is_raw: bool = False
    metadata: Metadata | None = None
