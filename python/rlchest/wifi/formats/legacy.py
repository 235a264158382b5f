"""The format of 802.11a, g and p (clause 17). Every later format starts with its preamble and its SIGNAL, as L-SIG."""

from functools import lru_cache

import numpy as np

from rlchest.arrays import Bits, Complex, Index, Real
from rlchest.coding.viterbi import TAIL_BITS, UNKNOWN
from rlchest.errors import InputError
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.wifi.formats.numerology import Field, Layout, Numerology, signs
from rlchest.wifi.formats.packet import Format, Packet, Rate
from rlchest.wifi.scrambler import PERIOD, scrambler_bits

FFT_SIZE, GUARD = 64, 16  # 17.3.2.4
SYMBOL_SAMPLES = FFT_SIZE + GUARD
TRAINING_SAMPLES = 160  # of the L-STF, and of the L-LTF
LEGACY_PREAMBLE_SAMPLES = 2 * TRAINING_SAMPLES + SYMBOL_SAMPLES  # with SIGNAL
SIGNAL_BITS = 24

LONG_SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"  # 17.3.3
NUMEROLOGY = Numerology(
    FFT_SIZE, GUARD, GUARD, np.arange(-26, 27), np.array([-21, -7, 7, 21]), signs(LONG_SIGNS), interleaver_columns=16
)
SHORT_TRAINING = np.zeros(len(NUMEROLOGY.tones), np.complex64)  # on every fourth tone, with the energy of 52
SHORT_TRAINING[2::4] = np.sqrt(13 / 6) * (1 + 1j) * signs("+-+--+0--++++")
PILOT_POLARITY = 1 - 2 * scrambler_bits(PERIOD).astype(np.int8)  # by symbol, from SIGNAL on (17.3.5.10)
_PILOTS = np.array([[1], [1], [1], [-1]])
_SIGNAL_ROW = 2  # in a layout, after the two periods of the L-LTF
_SCHEMES = {  # by Mbit/s: the modulation, the code's rate and SIGNAL's RATE bits (17.3.2.3, 17.3.4.2)
    6: ("bpsk", "1/2", 0b1011),
    9: ("bpsk", "3/4", 0b1111),
    12: ("qpsk", "1/2", 0b1010),
    18: ("qpsk", "3/4", 0b1110),
    24: ("16qam", "1/2", 0b1001),
    36: ("16qam", "3/4", 0b1101),
    48: ("64qam", "2/3", 0b1000),
    54: ("64qam", "3/4", 0b1100),
}


class Legacy(Format):
    name, label, max_bytes, shares_header_channel = "LEGACY", "legacy", 4095, True

    def __init__(self) -> None:
        self.rates = [Rate(str(mbps), self, NUMEROLOGY, *scheme[:2]) for mbps, scheme in _SCHEMES.items()]

    def check(self, packet: Packet) -> None:
        super().check(packet)
        if packet.short_guard or packet.aggregate or packet.sounding or not packet.smoothing:
            raise InputError("the short guard interval, aggregates and beamforming need an HT rate, MCS0 to MCS15")

    def preamble_samples(self, streams: int) -> int:
        return LEGACY_PREAMBLE_SAMPLES

    def pilots(self, streams: int, symbols: Index) -> Real:
        return PILOT_POLARITY[(symbols + 1) % PERIOD, None, None] * _PILOTS

    def layout(self, numerology: Numerology, streams: int, guard: int, symbols: int) -> Layout:
        return signal_layout(np.ones(NUMEROLOGY.data_tones), symbols)

    def fields(self, packet: Packet, grid: Complex) -> list[Field]:
        return preamble_fields(grid, self.legacy_shifts)

    def signal_signs(self, packet: Packet) -> tuple[int, Complex]:
        return _SIGNAL_ROW, _signal_signs(packet)


LEGACY = Legacy()
LEGACY_RATES = dict(zip(_SCHEMES, LEGACY.rates, strict=True))
HEADER_RATE = LEGACY_RATES[6]  # that of every signal field
_RATE_OF_BITS = {scheme[2]: LEGACY_RATES[mbps] for mbps, scheme in _SCHEMES.items()}


def signal_layout(known: Complex, unknown: int) -> Layout:
    """The L-LTF, then symbols whose data tones hold the ``known`` values, then so many whose data is unknown."""
    rows = known.reshape(-1, NUMEROLOGY.data_tones)
    symbol, training = np.arange(len(rows) + unknown), np.tile(NUMEROLOGY.long_training[:, None], (2, 1, 1))
    starts = np.concatenate([2 * GUARD + FFT_SIZE * np.arange(2), TRAINING_SAMPLES + GUARD + SYMBOL_SAMPLES * symbol])
    layout = Layout.of(NUMEROLOGY, training, LEGACY.pilots(1, symbol - 1), starts)
    layout.pilots[_SIGNAL_ROW : _SIGNAL_ROW + len(rows), NUMEROLOGY.is_data, 0] = rows
    layout.data[: _SIGNAL_ROW + len(rows)] = False
    return layout


def preamble_fields(grid: Complex, shifts: tuple[int, ...]) -> list[Field]:
    """The L-STF, and then what is sent on a `signal_layout`."""
    return [
        Field(SHORT_TRAINING[None, :, None], NUMEROLOGY, shifts, 0, TRAINING_SAMPLES),
        Field(grid[:1], NUMEROLOGY, shifts, 2 * GUARD, TRAINING_SAMPLES),
        Field(grid[_SIGNAL_ROW:], NUMEROLOGY, shifts, GUARD, SYMBOL_SAMPLES),
    ]


def covering_signal(packet: Packet) -> Packet:
    """What L-SIG says of a later format's packet: that it is one at 6 Mbit/s that lasts as long (19.3.9.3.5)."""
    length = 3 * -(-(packet.samples - LEGACY_PREAMBLE_SAMPLES) // SYMBOL_SAMPLES) - 3
    # The standard allows no packet too long for L-SIG to cover. HT-SIG still describes one, so it can be received.
    return Packet(HEADER_RATE, min(length, LEGACY.max_bytes))


def signal_field(packet: Packet) -> int:
    """SIGNAL of a legacy packet (17.3.4)."""
    field = _SCHEMES[int(packet.rate.name)][2] | packet.reserved_bit << 4 | int(packet.length) << 5
    return field | (field.bit_count() & 1) << 17


@lru_cache(1024)
def parse_signal(field: int) -> Packet | None:
    """None if the rate, length, parity or tail is wrong."""
    rate, length = _RATE_OF_BITS.get(field & 0b1111), field >> 5 & LEGACY.max_bytes
    if rate is None or not length or field.bit_count() & 1 or field >> 18:
        return None
    return Packet(rate, length, reserved_bit=bool(field >> 4 & 1))


def decode_signal(llr: Real) -> Packet | None:
    """From the 48 LLRs of SIGNAL."""
    return parse_signal(decode_field(llr, SIGNAL_BITS))


def signal_points(packet: Packet) -> Real:
    """SIGNAL on its data tones."""
    return CONSTELLATIONS["bpsk"].points.real[encode_field(signal_field(packet), SIGNAL_BITS)]


@lru_cache(LEGACY.max_bytes)
def _signal_signs(packet: Packet) -> Complex:
    values = np.ones(len(NUMEROLOGY.tones), np.complex64)
    values[NUMEROLOGY.is_data] = signal_points(packet)
    return values


def encode_field(field: int, bits: int) -> Bits:
    """The ``2 * bits`` coded bits of any signal field, by symbol and then data tone."""
    octets = np.frombuffer(field.to_bytes(bits // 8, "little"), np.uint8)
    return HEADER_RATE.code.encode(np.unpackbits(octets, bitorder="little"))


def decode_field(llr: Real, bits: int) -> int:
    """The likeliest field, given its ``2 * bits`` LLRs. Taking the tail as known protects the last bits."""
    decided = HEADER_RATE.code.decode(llr, _known_tail(bits)).bits
    return int.from_bytes(np.packbits(decided, bitorder="little").tobytes(), "little")


@lru_cache
def _known_tail(bits: int) -> Bits:
    return np.array([UNKNOWN] * (bits - TAIL_BITS) + [0] * TAIL_BITS, np.uint8)
