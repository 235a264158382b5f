"""A frame's addresses and check sequence (9.2.4.8), and aggregates (A-MPDUs, 9.7)."""

import re
import zlib
from collections.abc import Iterator, Sequence
from functools import cache

from rlchest.errors import InputError

FCS_BYTES = DELIMITER_BYTES = 4
MAX_SUBFRAME_BYTES = 4095
_SIGNATURE = 0x4E
_CONTROL, _EXTENSION = 1, 3  # frame types
_WITHOUT_TRANSMITTER = {0, 1, 7, 12, 13}  # control subtypes (9.3.1): reserved, the wrapper, CTS and ACK


def append_fcs(frame: bytes) -> bytes:
    return bytes(frame) + zlib.crc32(frame).to_bytes(FCS_BYTES, "little")


def fcs_passes(mpdu: bytes) -> bool:
    """Four zero bytes, the FCS of nothing, are not a frame."""
    return len(mpdu) > FCS_BYTES and zlib.crc32(mpdu[:-FCS_BYTES]) == int.from_bytes(mpdu[-FCS_BYTES:], "little")


def addresses(mpdu: bytes) -> tuple[str | None, str | None]:
    """The receiver's and the transmitter's (9.2.4.3), each None if this frame has none."""
    version, kind, subtype = mpdu[0] & 3, mpdu[0] >> 2 & 3, mpdu[0] >> 4
    if version or kind == _EXTENSION or len(mpdu) < 10 + FCS_BYTES:
        return None, None
    if len(mpdu) < 16 + FCS_BYTES or (kind == _CONTROL and subtype in _WITHOUT_TRANSMITTER):
        return mpdu[4:10].hex(":"), None
    # In a control frame the group bit of this address signals a bandwidth.
    first = mpdu[10] & 0xFE if kind == _CONTROL else mpdu[10]
    return mpdu[4:10].hex(":"), bytes([first, *mpdu[11:16]]).hex(":")


def parse_address(text: str) -> str:
    """As `addresses` writes it, from six bytes in hexadecimal with any usual separator."""
    if not (isinstance(text, str) and re.fullmatch(r"[0-9a-fA-F]{12}", digits := re.sub(r"[:.-]", "", text.strip()))):
        raise InputError(f"{text!r} is not a MAC address; write one as 02:00:00:00:00:01")
    return bytes.fromhex(digits).hex(":")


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


def damaged_subframes(psdu: bytes) -> Iterator[bytes]:
    """The MPDUs whose delimiters are right and whose FCS is wrong."""
    at = 0
    while (body := at + DELIMITER_BYTES) <= len(psdu):
        field = psdu[at] | psdu[at + 1] << 8
        mpdu = psdu[body : body + (field >> 4)]
        if psdu[body - 1] == _SIGNATURE and psdu[at:body] == _delimiter(field) and len(mpdu) == field >> 4:
            if mpdu and not fcs_passes(mpdu):
                yield mpdu
            body += len(mpdu)
        at = body + -body % 4
