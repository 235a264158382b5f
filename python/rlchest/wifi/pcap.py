"""Classic little-endian pcap files of 802.11 frames with radiotap headers."""

import math
import struct
from functools import lru_cache

from rlchest.errors import InputError
from rlchest.wifi.formats.numerology import BANDWIDTHS, check_bandwidth
from rlchest.wifi.formats.packet import Packet

_MAGIC, _LINK_TYPE, _SNAP_LENGTH = 0xA1B2C3D4, 127, 1 << 18
FILE_HEADER = struct.pack("<IHHiIII", _MAGIC, 2, 4, 0, 0, _SNAP_LENGTH, _LINK_TYPE)

# Radiotap's numbers for its fields, and the flags within them.
_TSFT, _FLAGS, _RATE, _CHANNEL, _DBM_SIGNAL, _DBM_NOISE, _MCS, _AMPDU = 0, 1, 2, 3, 5, 6, 19, 20
_FCS_AT_END, _BAD_FCS = 0x10, 0x40
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x40, 0x80, 0x100
_CLOCK_FLAGS = dict(zip(BANDWIDTHS, (0, 0x4000, 0x8000), strict=True))  # full, half and quarter rate
_MCS_KNOWN = 0x7F  # bandwidth, index, guard interval, format, code, STBC and extension streams
_SHORT_GUARD = 0x04
_LAST_KNOWN, _IS_LAST = 0x04, 0x08


def holds_time(seconds: float) -> bool:
    """Whether a record can have this Unix time."""
    return 0 <= seconds < 2**32 - 1


def record(
    mpdu: bytes,
    packet: Packet | None,
    time: float,
    *,
    epoch: float = 0.0,
    bandwidth: float = 20e6,
    frequency: float | None = None,
    signal_db: float | None = None,
    reference: int = 0,
    last: bool | None = None,
    noise_db: float | None = None,
    bad_fcs: bool = False,
) -> bytes:
    """One frame, which ends in its FCS, as it follows `FILE_HEADER`. Without a ``packet`` it has no rate.

    ``time`` is the packet's start, in seconds from the stream's; the record's own time adds ``epoch``, the Unix time of
    the stream's start. The TSFT is that of the MPDU's first bit, which follows the preamble.
    An unknown ``frequency`` (Hz) is written as 0. ``signal_db`` and ``noise_db`` go in the dBm fields.
    The frames of an aggregate share a ``reference``, and ``last`` marks its final subframe if that is known.
    """
    if not (math.isfinite(time) and holds_time(epoch + max(time, 0))):
        raise InputError(f"pcap cannot hold the time {epoch + time:g} s; it counts from 1970 to 2106")
    microseconds = max(round(time * 1e6), 0)  # a packet can start just before the stream does
    start, middle, end = _radiotap(packet, bandwidth, frequency, _level(signal_db), _level(noise_db), bad_fcs)
    preamble = packet.preamble_samples / bandwidth if packet else 0.0
    frame = start + struct.pack("<Q", max(round((time + preamble) * 1e6), 0)) + middle
    if packet and packet.aggregate:
        frame += struct.pack("<IHxx", reference % 2**32, 0 if last is None else _LAST_KNOWN | _IS_LAST * last)
    frame += end + mpdu
    seconds, fraction = divmod(round(epoch * 1e6) + microseconds, 1_000_000)
    return struct.pack("<IIII", seconds, fraction, len(frame), len(frame)) + frame


def _level(decibels: float | None) -> int | None:
    return None if decibels is None or not math.isfinite(decibels) else min(max(round(decibels), -128), 127)


def _rate_field(packet: Packet, bandwidth: float) -> dict[int, tuple[int, bytes]]:
    """In steps of 500 kbit/s, so 2.25 Mbit/s at 5 MHz is written as 2."""
    return {_RATE: (1, bytes([int(packet.rate.bit_rate(bandwidth) / 500e3)]))}


def _mcs_field(packet: Packet, bandwidth: float) -> dict[int, tuple[int, bytes]]:
    return {_MCS: (1, bytes([_MCS_KNOWN, _SHORT_GUARD * packet.short_guard, packet.rate.mcs or 0]))}


_RATE_FIELDS = {"LEGACY": _rate_field, "HT": _mcs_field}  # by format


@lru_cache(1024)
def _radiotap(
    packet: Packet | None,
    bandwidth: float,
    frequency: float | None,
    signal: int | None,
    noise: int | None,
    bad_fcs: bool,
) -> tuple[bytes, bytes, bytes]:
    """What many frames' headers share: the bytes before the TSFT, from there to the A-MPDU's status, and after that."""
    check_bandwidth(bandwidth)
    megahertz = round(frequency / 1e6) if frequency and 0 < frequency < 65535e6 else 0
    band = _BAND_2_GHZ if 2400 <= megahertz < 2500 else _BAND_5_GHZ if 4900 <= megahertz < 5950 else 0
    fields = {  # each with its alignment
        _TSFT: (8, bytes(8)),
        _FLAGS: (1, bytes([_FCS_AT_END | _BAD_FCS * bad_fcs])),
        _CHANNEL: (2, struct.pack("<HH", megahertz, _OFDM | band | _CLOCK_FLAGS[bandwidth])),
    }
    if packet:
        fields |= _RATE_FIELDS[packet.rate.format.name](packet, bandwidth)
    for field, level in ((_DBM_SIGNAL, signal), (_DBM_NOISE, noise)):
        if level is not None:
            fields[field] = 1, struct.pack("b", level)
    if packet and packet.aggregate:
        fields[_AMPDU] = 4, bytes(8)

    body, status = b"", None
    for field, (alignment, value) in sorted(fields.items()):
        body += bytes(-len(body) % alignment) + value
        status = len(body) - len(value) if field == _AMPDU else status
    start = struct.pack("<xxHI", 8 + len(body), sum(1 << field for field in fields))
    return start, body[8:status], body[status + 8 :] if status else b""
