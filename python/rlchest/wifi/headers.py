"""The SIGNAL (L-SIG) and HT-SIG fields. In a field held as a number, bit 0 is the first sent."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Bits, Real
from rlchest.coding.viterbi import TAIL_BITS, UNKNOWN, encode, viterbi
from rlchest.errors import InputError
from rlchest.wifi.interleaver import symbol_order
from rlchest.wifi.mac import crc8
from rlchest.wifi.rates import (
    HT_RATES,
    LEGACY_PREAMBLE_SAMPLES,
    LEGACY_RATES,
    MAX_LEGACY_BYTES,
    SYMBOL_SAMPLES,
    Packet,
)

SIGNAL_BITS, HT_SIGNAL_BITS = 24, 48
HEADER_RATE = LEGACY_RATES[6]
TOO_FEW_ANTENNAS = "more streams than antennas"
_RATE_CODES = {6: 0b1011, 9: 0b1111, 12: 0b1010, 18: 0b1110, 24: 0b1001, 36: 0b1101, 48: 0b1000, 54: 0b1100}
_RATE_OF_CODE = {code: LEGACY_RATES[mbps] for mbps, code in _RATE_CODES.items()}
# Each part of HT-SIG before its CRC: the first bit and the width.
_HT_PARTS = {
    "mcs": (0, 7),
    "wide": (7, 1),
    "length": (8, 16),
    "smoothing": (24, 1),
    "not_sounding": (25, 1),
    "reserved": (26, 1),
    "aggregate": (27, 1),
    "stbc": (28, 2),
    "ldpc": (30, 1),
    "short_guard": (31, 1),
    "extension_streams": (32, 2),
}
_HT_CHECKED_BITS = 34
_SPARE_SYMBOLS = 2  # transmitters round the length in SIGNAL in different ways
_MIN_AGREEMENT = 0.6  # of a repeated SIGNAL's LLRs: 0.9 at an SNR of 0 dB, where data gives 0 +- 0.17
_KNOWN_TAIL = np.array([UNKNOWN] * (HT_SIGNAL_BITS - TAIL_BITS) + [0] * TAIL_BITS, np.uint8)


class Unsupported(NamedTuple):
    """A valid header of a format that is not decoded."""

    obstacles: tuple[str, ...]
    streams: int = 1  # if the header says

    def name(self, antennas: int) -> str:
        return " + ".join(self.obstacles + (TOO_FEW_ANTENNAS,) * (self.streams > antennas))


def legacy_view(packet: Packet) -> Packet:
    """What SIGNAL says. For an HT packet that is a 6 Mbit/s packet that lasts as long."""
    if not packet.rate.ht:
        return packet
    length = 3 * -(-(packet.samples - LEGACY_PREAMBLE_SAMPLES) // SYMBOL_SAMPLES) - 3
    # The standard allows no packet too long for SIGNAL to cover. HT-SIG still describes one, so it can be received.
    return Packet(HEADER_RATE, min(length, MAX_LEGACY_BYTES))


def may_be_ht(signal: Packet) -> bool:
    """Whether HT-SIG could follow this SIGNAL."""
    return signal.rate is HEADER_RATE and signal.symbols >= 4


def fits_signal(packet: Packet, signal: Packet) -> bool:
    """Whether an HT packet ends within the time that its SIGNAL reserves, which may be longer (TXOP protection)."""
    return legacy_view(packet).symbols <= signal.symbols + _SPARE_SYMBOLS


def signal_field(packet: Packet) -> int:
    legacy = legacy_view(packet)
    field = _RATE_CODES[int(legacy.rate.name)] | legacy.reserved_bit << 4 | int(legacy.length) << 5
    return field | (field.bit_count() & 1) << 17


@lru_cache(1024)
def parse_signal(field: int) -> Packet | None:
    """None if the rate, length, parity or tail is wrong."""
    rate, length = _RATE_OF_CODE.get(field & 0b1111), field >> 5 & MAX_LEGACY_BYTES
    if rate is None or not length or field.bit_count() & 1 or field >> 18:
        return None
    return Packet(rate, length, reserved_bit=bool(field >> 4 & 1))


def ht_signal_field(packet: Packet) -> int:
    if packet.rate.mcs is None:
        raise InputError(f"a packet at {packet.rate.name} Mbit/s has no HT-SIG; use a rate from MCS0 to MCS15")
    parts = {
        "mcs": packet.rate.mcs,
        "length": packet.length,
        "smoothing": packet.smoothing,
        "not_sounding": not packet.sounding,
        "reserved": 1,
        "aggregate": packet.aggregate,
        "short_guard": packet.short_guard,
    }
    field = sum(int(value) << _HT_PARTS[name][0] for name, value in parts.items())
    return field | crc8(field, _HT_CHECKED_BITS) << _HT_CHECKED_BITS


@lru_cache(1024)
def parse_ht_signal(field: int) -> Packet | Unsupported | None:
    """None if the CRC or the tail is wrong."""
    parts = {name: field >> first & (1 << width) - 1 for name, (first, width) in _HT_PARTS.items()}
    if field >> _HT_CHECKED_BITS != crc8(field, _HT_CHECKED_BITS):
        return None
    obstacles = {
        "40 MHz": parts["wide"],
        "STBC": parts["stbc"],
        "LDPC": parts["ldpc"],
        "MCS above 15": parts["mcs"] >= len(HT_RATES),
        "extension streams": parts["extension_streams"],
        "sounding with no data": not parts["length"],
    }
    if any(obstacles.values()):
        streams = 1 + parts["mcs"] // 8 if parts["mcs"] < 32 else 1
        return Unsupported(tuple(name for name, present in obstacles.items() if present), streams)
    return Packet(
        HT_RATES[parts["mcs"]],
        parts["length"],
        short_guard=bool(parts["short_guard"]),
        aggregate=bool(parts["aggregate"]),
        smoothing=bool(parts["smoothing"]),
        sounding=not parts["not_sounding"],
    )


def encode_field(field: int, bits: int) -> Bits:
    """The ``2 * bits`` coded bits of a header, by symbol and then data tone."""
    octets = np.frombuffer(field.to_bytes(bits // 8, "little"), np.uint8)
    return encode(np.unpackbits(octets, bitorder="little"), symbol_order(HEADER_RATE))


def decode_field(llr: Real, bits: int) -> int:
    """The likeliest header, given its ``2 * bits`` LLRs. Taking the tail as known protects the last bits."""
    decided = viterbi(llr, symbol_order(HEADER_RATE), _KNOWN_TAIL[-bits:]).bits
    return int.from_bytes(np.packbits(decided, bitorder="little").tobytes(), "little")


def decode_signal(llr: Real) -> Packet | None:
    """From the 48 LLRs of SIGNAL."""
    return parse_signal(decode_field(llr, SIGNAL_BITS))


def decode_ht_signal(llr: Real) -> Packet | Unsupported | None:
    """From the 96 LLRs of HT-SIG, whose bits are on the imaginary axis."""
    return parse_ht_signal(decode_field(llr, HT_SIGNAL_BITS))


def repeats_signal(signal: Packet, llr: Real) -> bool:
    """Whether these 48 LLRs are SIGNAL again: the RL-SIG of HE, EHT and 802.11bd."""
    field = signal_field(signal)
    agreement = (2.0 * encode_field(field, SIGNAL_BITS) - 1) @ llr
    return bool(agreement > _MIN_AGREEMENT * abs(llr).sum()) and decode_field(llr, SIGNAL_BITS) == field
