"""The frame check sequence (9.2.4.8), and aggregates (A-MPDUs, 9.7)."""

import zlib
from collections.abc import Iterator, Sequence
from functools import cache

from rlchest.errors import InputError

FCS_BYTES = DELIMITER_BYTES = 4
MAX_SUBFRAME_BYTES = 4095
_SIGNATURE = 0x4E


def append_fcs(frame: bytes) -> bytes:
    return bytes(frame) + zlib.crc32(frame).to_bytes(FCS_BYTES, "little")


def fcs_passes(mpdu: bytes) -> bool:
    """Four zero bytes, the FCS of nothing, are not a frame."""
    return len(mpdu) > FCS_BYTES and zlib.crc32(mpdu[:-FCS_BYTES]) == int.from_bytes(mpdu[-FCS_BYTES:], "little")


def crc8(value: int, bits: int) -> int:
    """The CRC of HT-SIG and of delimiters, x^8 + x^2 + x + 1 (19.3.9.4.4). In both numbers bit 0 is the first sent."""
    register = 0xFF
    for n in range(bits):
        register = register >> 1 ^ (0xE0 if (register ^ value >> n) & 1 else 0)
    return register ^ 0xFF


@cache
def _delimiter(field: int) -> bytes:
    """``field`` is four reserved bits, then the MPDU's length."""
    return field.to_bytes(2, "little") + bytes([crc8(field, 16), _SIGNATURE])


def aggregate(mpdus: Sequence[bytes]) -> bytes:
    """The PSDU of an A-MPDU. Each MPDU ends in its FCS; an empty one makes a padding delimiter."""
    psdu = bytearray()
    for mpdu in mpdus:
        if len(mpdu) > MAX_SUBFRAME_BYTES:
            raise InputError(f"a frame in an aggregate holds up to {MAX_SUBFRAME_BYTES} bytes, not {len(mpdu)}")
        psdu += bytes(-len(psdu) % 4) + _delimiter(len(mpdu) << 4) + bytes(mpdu)
    return bytes(psdu)


def subframes(psdu: bytes, start: int = 0, end: int | None = None) -> Iterator[tuple[int, bytes]]:
    """Each good subframe within ``psdu[start:end]``: where its delimiter is, and its MPDU, empty for padding.

    After a bad delimiter or FCS the search goes on four bytes later: a delimiter can pass by chance, so only
    the FCS confirms its length.
    """
    end = len(psdu) if end is None else end
    at = start + -start % 4
    while at + DELIMITER_BYTES <= end:
        body = at + DELIMITER_BYTES
        if psdu[body - 1] == _SIGNATURE:
            field = psdu[at] | psdu[at + 1] << 8
            stop = body + (field >> 4)
            if stop <= end and psdu[at:body] == _delimiter(field) and (stop == body or fcs_passes(psdu[body:stop])):
                yield at, psdu[body:stop]
                body = stop + -stop % 4
        at = body
