"""Output files that appear only when they are finished, and that spare an older file if they are partial."""

import itertools
import os
import secrets
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rlchest.errors import InputError

_DESCRIPTOR_NAMES = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_WRITE = os.O_WRONLY | getattr(os, "O_BINARY", 0)
_LONGEST_NAME = 255  # bytes, on the usual file systems


def is_stream(path: str | Path) -> bool:
    """Whether `path` is ``-``, a device, a FIFO or an open descriptor, which can only be written in place."""
    if str(path) == "-" or os.path.abspath(path).startswith(_DESCRIPTOR_NAMES):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


class Output:
    """A ``file`` in the making. ``path`` is where it will appear; set it to None to leave nothing."""

    def __init__(self, file: BinaryIO, path: str | Path) -> None:
        self.file = file
        self.path: str | None = str(path)


@contextmanager
def writing(path: str | Path) -> Iterator[Output]:
    """An `Output` that takes its place when the block ends without an exception.

    A symlink is followed, and an existing file keeps its mode. ``-`` is standard output; it, devices and
    FIFOs are written as the bytes come. A target that cannot be written is refused before the block runs.
    """
    if str(path) == "-":
        yield Output(sys.stdout.buffer, path)
        sys.stdout.buffer.flush()
        return
    if is_stream(path):
        with _refusing(path):
            descriptor = os.open(path, _WRITE | os.O_APPEND)
        with open(descriptor, "wb") as stream:
            yield Output(stream, path)
        return

    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.part"
    with _refusing(path):
        mode = _mode_to_keep(path, target)
        descriptor = os.open(temporary, _WRITE | os.O_CREAT | os.O_EXCL, 0o666 if mode is None else mode)
    try:
        with open(descriptor, "wb") as file:
            if mode is not None:
                with suppress(OSError):  # FAT and some network shares have no modes
                    os.chmod(temporary, mode)
            yield (output := Output(file, path))
        if output.path is not None:
            with _refusing(output.path):
                os.replace(temporary, target if output.path == str(path) else output.path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """`writing`, for a result that is always whole."""
    with writing(path) as output:
        yield output.file


def mark_partial(outputs: Sequence[Output]) -> bool:
    """Keep these outputs, which belong together, from replacing any file that has content.

    If one would, all go beside their files, as ``NAME.partial.EXT``, ``NAME.partial-2.EXT`` and so on. Returns
    whether they do.
    """
    files = {output: Path(output.path) for output in outputs if output.path and not is_stream(output.path)}
    if not any(path.is_file() and path.stat().st_size for path in files.values()):
        return False
    # The bytes lie beside a symlink's target, which may be on another disk.
    files = {output: path.resolve() if path.is_symlink() else path for output, path in files.items()}
    for number in itertools.count(1):
        mark = ".partial" + f"-{number}" * (number > 1)
        for output, path in files.items():
            stem = os.fsencode(path.stem)[: _LONGEST_NAME - len(os.fsencode(mark + path.suffix))]
            output.path = str(path.with_name(os.fsdecode(stem) + mark + path.suffix))
        if not any(os.path.lexists(str(output.path)) for output in files):
            break
    return True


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
