"""Reads a truncated zip archive. Its central directory is lost, so the members' own headers are scanned."""

import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

_HEADER = struct.Struct("<4s2xHH8xIIHH")  # mark, flags, method, packed and full size, lengths of name and extras
_MARK, _DESCRIPTOR_MARK, _ZIP64_MARK = b"PK\x03\x04", b"PK\x07\x08", b"\x01\x00\x10\x00"
_ENCRYPTED, _SIZES_FOLLOW = 0x1, 0x8
_STEP = 1 << 16


class CutZipMember(NamedTuple):
    start: int
    method: int
    packed: int
    size: int  # of what can still be unpacked

    def open(self, file: IO[bytes]) -> IO[bytes]:
        described = zipfile.ZipInfo()
        described.CRC = None  # type: ignore[assignment]  # so that none is checked
        described.compress_type, described.compress_size, described.file_size = self[1:]
        file.seek(self.start)
        return zipfile.ZipExtFile(file, "r", described)  # type: ignore[return-value]


def members_of(file: IO[bytes]) -> Iterator[tuple[str, CutZipMember]]:
    """Each member's name and position, up to the truncation or a member that is neither stored nor deflated."""
    end = os.fstat(file.fileno()).st_size
    while len(header := file.read(_HEADER.size)) == _HEADER.size:
        mark, flags, method, packed, size, name_length, extras_length = _HEADER.unpack(header)
        name, extras = file.read(name_length).decode(errors="replace"), file.read(extras_length)
        start, (_, wide, sizes) = file.tell(), extras.partition(_ZIP64_MARK)
        if mark != _MARK or flags & _ENCRYPTED:
            return
        if method == zipfile.ZIP_DEFLATED:
            packed, size = _inflated(file)
        elif method == zipfile.ZIP_STORED and (not flags & _SIZES_FOLLOW or name.endswith("/")):
            packed = size = min(int.from_bytes(sizes[:8], "little") if wide else size, end - start)
        else:
            return
        yield name, CutZipMember(start, method, packed, size)
        file.seek(start + packed)
        if flags & _SIZES_FOLLOW:
            file.seek(4 * (file.read(4) == _DESCRIPTOR_MARK) + (16 if wide else 8), os.SEEK_CUR)


def _inflated(file: IO[bytes]) -> tuple[int, int]:
    """The packed and full size of the deflated stream that starts here, as far as it goes."""
    inflater, start, size = zlib.decompressobj(-zlib.MAX_WBITS), file.tell(), 0
    while not inflater.eof and (packed := inflater.unconsumed_tail or file.read(_STEP)):
        size += len(inflater.decompress(packed, _STEP))
    return file.tell() - start - len(inflater.unused_data), size + len(inflater.flush())
