"""Reads 802.11 frames from pcap and pcapng files, a record at a time, with what radiotap says of each."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import IO, NamedTuple

from rlchest.errors import InputError
from rlchest.wifi import mac

_PLAIN, _RADIOTAP = 105, 127  # link types
_NANOSECONDS = 10**9
_TICKS = {0xA1B2C3D4: 10**6, 0xA1B23C4D: _NANOSECONDS}  # in a second, by a classic file's magic number
_SECTION, _BYTE_ORDER = b"\n\r\r\n", 0x1A2B3C4D
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6  # pcapng's blocks
_RESOLUTION, _OFFSET = 9, 14  # options of an interface
_MAX_RECORD_BYTES, _MAX_INTERFACES = 16 << 20, 1 << 16

# Radiotap's numbers for its fields, and the alignment and size of each up to the last that is read.
_FLAGS, _RATE, _CHANNEL, _EXTENDED_CHANNEL, _MCS, _AMPDU = 1, 2, 3, 18, 19, 20
_ALIGNMENTS = (8, 1, 1, 2, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1, 4, 1, 4)
_SIZES = (8, 1, 1, 4, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1, 8, 3, 8)
_LATER_FORMATS = {21: "VHT", 23: "HE"}
_FCS_AT_END, _PADDED, _BAD_FCS = 0x10, 0x20, 0x40
_HALF_CLOCK, _QUARTER_CLOCK = 0x4000, 0x8000


class CapturedFrame(NamedTuple):
    time: int  # Unix time, in nanoseconds
    mpdu: bytes  # with an FCS, which is wrong if the capture says so
    bit_rate: float | None = None  # of a frame without an MCS
    mcs: int | None = None
    short_guard: bool = False
    features: tuple[str, ...] = ()  # beyond HT-mixed at 20 MHz, such as "LDPC" or "VHT"
    bandwidth: float = 20e6  # by the half and quarter clock flags
    frequency: float | None = None
    reference: int | None = None  # shared by the frames of an A-MPDU


class _Record(NamedTuple):
    link_type: int
    time: int
    data: bytes
    length: int  # before the capture cut it


class _DamageError(Exception):
    """The next record cannot be found."""


class PcapReader:
    """The frames of a seekable file. Each iteration starts from its beginning.

    Attributes:
        skipped: the records that gave no frame, by cause.
        damage: what ended the reading before the file's end, if anything did.
    """

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name
        self.skipped = Counter[str]()
        self.damage: str | None = None

    def __iter__(self) -> Iterator[CapturedFrame]:
        """Refuses at once a file of another kind."""
        self.skipped, self.damage = Counter(), None
        return self._frames(self._records())

    def _frames(self, records: Iterator[_Record]) -> Iterator[CapturedFrame]:
        count = 0
        try:
            for record in records:
                count += 1
                if isinstance(frame := _frame(record), str):
                    self.skipped[frame] += 1
                else:
                    yield frame
        except (_DamageError, struct.error) as error:
            cause = error if isinstance(error, _DamageError) else "is damaged"
            self.damage = f"{self._name} {cause} after {count} record{'s' * (count != 1)}"

    def _records(self) -> Iterator[_Record]:
        self._file.seek(0)
        magic = self._file.read(4)
        if magic == _SECTION:
            self._file.seek(0)
            return self._blocks()
        for order, number in (("<", int.from_bytes(magic, "little")), (">", int.from_bytes(magic, "big"))):
            if number in _TICKS:
                return self._classic(order, _TICKS[number])
        if magic.startswith(b"\x1f\x8b"):
            raise InputError(f"{self._name} is compressed; unpack it with gunzip")
        raise InputError(f"{self._name} is not a pcap or pcapng file; save the capture as one, with Wireshark")

    def _take(self, count: int) -> bytes:
        if not 0 <= count <= _MAX_RECORD_BYTES:
            raise _DamageError("is damaged")
        if len(data := self._file.read(count)) < count:
            raise _DamageError("is cut short")
        return data

    def _classic(self, order: str, ticks: int) -> Iterator[_Record]:
        link_type = struct.unpack(f"{order}16xI", self._take(20))[0] & 0xFFFF
        while first := self._file.read(1):
            seconds, fraction, size, length = struct.unpack(f"{order}4I", first + self._take(15))
            time = seconds * _NANOSECONDS + fraction * _NANOSECONDS // ticks
            yield _Record(link_type, time, self._take(size), length)

    def _blocks(self) -> Iterator[_Record]:
        order, time, interfaces = "<", 0, list[tuple[int, int, int]]()
        while first := self._file.read(1):
            block = first + self._take(11)
            if block.startswith(_SECTION):
                order, interfaces = "<" if block[8:] == _BYTE_ORDER.to_bytes(4, "little") else ">", []
            kind, size = struct.unpack_from(f"{order}II", block)
            block += self._take(size - 12)
            if block[-4:] != block[4:8] or len(interfaces) > _MAX_INTERFACES:
                raise _DamageError("is damaged")
            body = block[8:-4]
            if kind == _INTERFACE:
                interfaces.append(_interface(body, order))
            elif kind in (_PACKET, _OLD_PACKET):
                number, high, low, size, length = struct.unpack_from(
                    order + ("5I" if kind == _PACKET else "H2x4I"), body
                )
                if number >= len(interfaces) or 20 + size > len(body):
                    raise _DamageError("is damaged")
                link_type, ticks, offset = interfaces[number]
                time = (high << 32 | low) * _NANOSECONDS // ticks + offset * _NANOSECONDS
                yield _Record(link_type, time, body[20 : 20 + size], length)
            elif kind == _SIMPLE_PACKET and interfaces:  # it has no time of its own
                (length,) = struct.unpack_from(f"{order}I", body)
                yield _Record(interfaces[0][0], time, body[4 : 4 + length], length)


def _interface(body: bytes, order: str) -> tuple[int, int, int]:
    """The link type, the ticks in a second, and the seconds to add."""
    (link_type,), ticks, offset, at = struct.unpack_from(f"{order}H", body), 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        if code == _RESOLUTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            ticks = 2 ** (power & 0x7F) if power & 0x80 else 10**power
        elif code == _OFFSET:
            (offset,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    return link_type, ticks, offset


def _frame(record: _Record) -> CapturedFrame | str:
    """Or why there is none."""
    link_type, time, data, length = record
    if link_type not in (_PLAIN, _RADIOTAP):
        return "not 802.11 (link type 127 or 105)"
    if len(data) < length:
        return "cut by the snap length"
    if not 0 <= time < (2**32 - 1) * _NANOSECONDS:
        return "with an impossible time"
    try:
        start, present, fields = _radiotap(data) if link_type == _RADIOTAP else (0, 0, {})
    except struct.error:
        return "with a damaged radiotap header"
    flags = fields[_FLAGS][0] if _FLAGS in fields else None
    if len(mpdu := data[start:]) <= mac.FCS_BYTES * bool((flags or 0) & _FCS_AT_END):
        return "empty"
    return _described(CapturedFrame(time, _as_sent(mpdu, flags)), present, fields)


def _radiotap(data: bytes) -> tuple[int, int, dict[int, bytes]]:
    """The header's length, its first bitmap, and the fields up to the A-MPDU's status."""
    version, length, present = struct.unpack_from("<BxHI", data)
    if version or not 8 <= length <= len(data):
        raise struct.error
    header, at, bitmap, fields = data[:length], 8, present, {}
    while bitmap >> 31:
        (bitmap,), at = struct.unpack_from("<I", header, at), at + 4
    for field, (alignment, size) in enumerate(zip(_ALIGNMENTS, _SIZES, strict=True)):
        if present >> field & 1:
            at += -at % alignment
            (fields[field],), at = struct.unpack_from(f"{size}s", header, at), at + size
    return length, present, fields


def _as_sent(mpdu: bytes, flags: int | None) -> bytes:
    """Without a driver's padding, and with an FCS. If there are no flags, only a right FCS can be recognised."""
    if flags is None:
        return mpdu if mac.fcs_passes(mpdu) else mac.append_fcs(mpdu)
    if flags & _PADDED and len(mpdu) > 1:
        header = _header_bytes(mpdu)
        if len(mpdu) >= header + -header % 4 + mac.FCS_BYTES * bool(flags & _FCS_AT_END):
            mpdu = mpdu[:header] + mpdu[header + -header % 4 :]
    if flags & _FCS_AT_END:
        return mpdu
    mpdu = mac.append_fcs(mpdu)
    return mpdu[:-1] + bytes([mpdu[-1] ^ 0xFF]) if flags & _BAD_FCS else mpdu


def _header_bytes(mpdu: bytes) -> int:
    """Of the frames whose header may be no multiple of four bytes: data, CTS and ACK (9.3). Else 0."""
    if mpdu[0] & 0x0C == 0x08:
        quality_of_service, four_addresses = bool(mpdu[0] & 0x80), mpdu[1] & 3 == 3
        return 24 + 6 * four_addresses + (6 if mpdu[1] & 0x80 else 2) * quality_of_service
    return 10 if mpdu[0] in (0xC4, 0xD4) else 0


def _described(frame: CapturedFrame, present: int, fields: dict[int, bytes]) -> CapturedFrame:
    megahertz = clock = 0
    if _CHANNEL in fields:
        megahertz, clock = struct.unpack("<HH", fields[_CHANNEL])
    elif _EXTENDED_CHANNEL in fields:
        clock, megahertz = struct.unpack("<IH2x", fields[_EXTENDED_CHANNEL])
    known, flags, index = fields.get(_MCS, bytes(3))
    features = {
        "40 MHz": known & 0x01 and flags & 0x03 == 1,
        "greenfield": known & flags & 0x08,
        "LDPC": known & flags & 0x10,
        "STBC": known & 0x20 and flags & 0x60,
    } | {name: present >> field & 1 for field, name in _LATER_FORMATS.items()}
    return frame._replace(
        bit_rate=fields.get(_RATE, b"\0")[0] * 500e3 or None,
        mcs=index if known & 0x02 else None,
        short_guard=bool(known & flags & 0x04),
        features=tuple(name for name, used in features.items() if used),
        bandwidth=10e6 if clock & _HALF_CLOCK else 5e6 if clock & _QUARTER_CLOCK else 20e6,
        frequency=megahertz * 1e6 or None,
        reference=int.from_bytes(fields[_AMPDU][:4], "little") if _AMPDU in fields else None,
    )
