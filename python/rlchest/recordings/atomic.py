"""Output files that get their final names only when finished. A partial file never replaces an older one."""

import io
import itertools
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from rlchest.errors import InputError

_DESCRIPTOR_NAMES = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_WRITE = os.O_WRONLY | getattr(os, "O_BINARY", 0)
_LONGEST_NAME = 255  # bytes, on the usual file systems


def is_stream(path: str | Path) -> bool:
    """Whether `path` is ``-``, a device, a FIFO or an open descriptor, which can only be written in place."""
    if str(path) == "-" or os.path.abspath(path).startswith(_DESCRIPTOR_NAMES):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


class OutputFiles:
    """Files that belong together, written under temporary names until `keep` or `discard` is called.

    ``visible`` files grow as ``NAME.partial.EXT``, so that a killed process leaves them where its user will look.
    Others grow under hidden names. A symlink is followed, and an existing file keeps its mode. ``-`` is standard
    output; it, devices and FIFOs are written in place. A name that cannot be written is refused at once.

    Attributes:
        files: open for writing. A write to a file reaches the system at once, and wholly or not at all.
        paths: where they are now.
    """

    def __init__(self, *names: str | Path, visible: bool = False) -> None:
        self._names, self._visible = [str(name) for name in names], visible
        self._stored = [n for n, name in enumerate(names) if not is_stream(name)]
        self.files: list[BinaryIO] = []
        self.paths = self._partial_names() if visible else list(map(_hidden_name, self._names))
        try:
            for name, path in zip(self._names, self.paths, strict=True):
                with _refusing(name):
                    self.files.append(_open(name, path))
        except BaseException:
            self.discard()
            raise

    @property
    def displaced(self) -> bool:
        """After `keep`, whether they have ``.partial`` names so as not to replace older files."""
        return self.paths != self._names

    def keep(self, whole: bool) -> None:
        """Close them and give them their names. Unless they are ``whole``, they replace no file that has content.

        They then all stay beside those, as ``NAME.partial.EXT``, ``NAME.partial-2.EXT`` and so on.
        """
        self._close()
        names = [Path(self._names[n]) for n in self._stored]
        if whole or not any(name.is_file() and name.stat().st_size for name in names):
            self._move(self._names)
        elif not self._visible:
            self._move(self._partial_names())

    def reopen(self) -> None:
        """Go on writing after `keep`."""
        for n, (name, path) in enumerate(zip(self._names, self.paths, strict=True)):
            with _refusing(path):
                stored = n in self._stored
                self.files[n] = (
                    _UnbufferedFile(os.open(path, _WRITE | os.O_APPEND), name) if stored else _open(name, path)
                )

    def discard(self) -> None:
        with suppress(OSError):
            self._close()
        for n in self._stored:
            if n < len(self.files):
                Path(self.paths[n]).unlink(missing_ok=True)

    def _close(self) -> None:
        with ExitStack() as closing:
            for name, file in zip(self._names, self.files, strict=False):
                closing.callback(file.flush if name == "-" else file.close)

    def _move(self, paths: list[str]) -> None:
        for n in reversed(self._stored):  # the first file, which describes the others, appears last
            with _refusing(paths[n]):
                os.replace(os.path.realpath(self.paths[n]), os.path.realpath(paths[n]))
            self.paths[n] = paths[n]

    def _partial_names(self) -> list[str]:
        paths = self._names[:]
        for number in itertools.count(1):
            for n in self._stored:
                paths[n] = _marked_name(self._names[n], ".partial" + f"-{number}" * (number > 1))
            if not any(os.path.lexists(paths[n]) for n in self._stored):
                break
        return paths


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """A file that takes its place when the block ends without an exception."""
    output = OutputFiles(path)
    try:
        yield output.files[0]
        output.keep(whole=True)
    except BaseException:
        output.discard()
        raise


class _UnbufferedFile(io.FileIO):
    """If the disk fills during a write, the partial record is removed from the file's end."""

    def __init__(self, descriptor: int, name: str) -> None:
        super().__init__(descriptor, "wb")
        self.name = name

    def write(self, data: Any) -> int:
        view, written = memoryview(data), 0
        view = view.cast("B") if view.nbytes else memoryview(b"")
        try:
            while written < len(view):
                written += super().write(view[written:])
        except OSError as error:
            if written and self.tell() == os.fstat(self.fileno()).st_size:
                self.truncate(self.seek(-written, os.SEEK_CUR))
            raise OSError(error.errno, error.strerror, self.name) from None
        return written


def _open(name: str, path: str) -> BinaryIO:
    if name == "-":
        return sys.stdout.buffer
    if is_stream(name):
        return open(os.open(name, _WRITE | os.O_APPEND), "wb")
    mode = _mode_to_keep(name, Path(os.path.realpath(name)))
    descriptor = os.open(path, _WRITE | os.O_CREAT | os.O_EXCL, 0o666 if mode is None else mode)
    if mode is not None:
        with suppress(OSError):  # FAT and some network shares have no modes
            os.chmod(path, mode)
    return _UnbufferedFile(descriptor, name)


def _hidden_name(name: str) -> str:
    target = Path(os.path.realpath(name))
    return name if is_stream(name) else str(target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.part")


def _marked_name(name: str, mark: str) -> str:
    """The name with ``mark`` before its extension, beside a symlink's target, which may be on another disk."""
    path = Path(os.path.realpath(name) if os.path.islink(name) else name)
    stem = os.fsencode(path.stem)[: _LONGEST_NAME - len(os.fsencode(mark + path.suffix))]
    return str(path.parent / (os.fsdecode(stem) + mark + path.suffix))


def _mode_to_keep(path: str | Path, target: Path) -> int | None:
    if target.is_dir() or str(path).endswith(os.sep):
        raise InputError(f"cannot write '{path}': it names a folder; name a file in it")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}; create it first")
    try:
        mode = stat.S_IMODE(target.stat().st_mode)
    except FileNotFoundError:
        return None
    if not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only; remove it or choose another name")
    return mode


@contextmanager
def _refusing(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
