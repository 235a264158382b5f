"""Where SigMF files lie: on the disk, or in a tar or zip archive, which is never unpacked."""

import itertools
import os
import posixpath
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import IO, Any

from rlchest.errors import InputError
from rlchest.recordings import cut_zip
from rlchest.recordings.limits import MAX_ARCHIVE_MEMBERS, MAX_METADATA_BYTES

ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_COMPRESSED_MARKS = {".gz": b"\x1f\x8b", ".xz": b"\xfd7z", ".bz2": b"BZh", ".zst": b"\x28\xb5", ".zip": b"PK"}
_ZIP_MARK = b"PK\x03\x04"
_Member = tarfile.TarInfo | zipfile.ZipInfo | cut_zip.CutZipMember


def is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ")


def is_compressed(head: bytes, ending: str) -> bool:
    """The magic numbers are short enough to occur in samples, so the extension must agree."""
    return ending in _COMPRESSED_MARKS and head.startswith(_COMPRESSED_MARKS[ending])


class Disk:
    """The file system, with the methods of `Archive`."""

    def describe(self, name: str) -> str:
        return name

    def size(self, name: str) -> int | None:
        return os.path.getsize(name) if os.path.isfile(name) else None

    def open(self, name: str, files: ExitStack) -> IO[bytes]:
        return files.enter_context(open(name, "rb"))


class _BoundedTarInfo(tarfile.TarInfo):
    """`tarfile` loads a long name or an extended header whole, whatever size it claims."""

    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> "_BoundedTarInfo":
        member = super().frombuf(buf, encoding, errors)
        if member.size < 0 or (member.size > MAX_METADATA_BYTES and not member.isfile()):
            raise tarfile.ReadError(f"a header claims {member.size} bytes")
        return member


def _bytes_left(path: str, member: tarfile.TarInfo) -> int:
    """How much of a member can be read before the archive ends."""
    left = 0
    # A decompressor that has hit the truncation has lost its position, so this takes a new one.
    with tarfile.open(path) as tar, suppress(EOFError):
        file: Any = tar.fileobj
        file.seek(member.offset_data)
        while piece := file.read1(min(member.size - left, 1 << 20)):
            left += len(piece)
    return left


class Archive:
    """The regular files of a tar or zip archive. Links and devices in it are ignored.

    If it is ``cut``, its last member is as much of it as is left.
    """

    def __init__(self, path: str) -> None:
        self.path, self.cut = path, False
        with open(path, "rb") as file:
            is_zip = file.read(len(_ZIP_MARK)) == _ZIP_MARK
        listed = self._zip_members() if is_zip else self._tar_members()
        members = list(itertools.islice(listed, MAX_ARCHIVE_MEMBERS + 1))
        if len(members) > MAX_ARCHIVE_MEMBERS:
            raise InputError(f"{path} has more than {MAX_ARCHIVE_MEMBERS} members; unpack it and name one recording")
        self.members = {posixpath.normpath(name): member for name, member in members if name}

    def _tar_members(self) -> Iterator[tuple[str, _Member]]:
        try:
            tar = tarfile.open(self.path, tarinfo=_BoundedTarInfo)  # noqa: SIM115
        except tarfile.ReadError:
            raise InputError(f"{self.path} is not a tar or zip archive; check that it is whole") from None
        with tar:
            try:
                for member in tar:
                    yield member.name if member.isfile() else "", member
            except (tarfile.ReadError, EOFError):
                self.cut, member.size = True, _bytes_left(self.path, member)

    def _zip_members(self) -> Iterator[tuple[str, _Member]]:
        if not zipfile.is_zipfile(self.path):
            self.cut = True
            with open(self.path, "rb") as file:
                yield from cut_zip.members_of(file)
            return
        with zipfile.ZipFile(self.path) as archive:
            for member in archive.infolist():
                yield "" if member.is_dir() else member.filename, member

    def describe(self, name: str) -> str:
        return f"{posixpath.basename(name)!r} in {self.path}"

    def size(self, name: str) -> int | None:
        member = self.members.get(posixpath.normpath(name))
        if member is None:
            return None
        return member.file_size if isinstance(member, zipfile.ZipInfo) else member.size

    def open(self, name: str, files: ExitStack) -> IO[bytes]:
        """Each member gets its own decompressor: a shared one would rewind at every change of antenna."""
        member = self.members[posixpath.normpath(name)]
        if isinstance(member, cut_zip.CutZipMember):
            return files.enter_context(member.open(Disk().open(self.path, files)))
        if isinstance(member, zipfile.ZipInfo):
            try:
                return files.enter_context(files.enter_context(zipfile.ZipFile(self.path)).open(member))
            except RuntimeError:
                raise InputError(f"{self.path} is encrypted or oddly compressed; unpack it first") from None
        file = files.enter_context(tarfile.open(self.path)).extractfile(member)  # noqa: SIM115
        assert file is not None
        return files.enter_context(file)
