"""802.11n's HT-mixed format (clause 19), at 20 MHz and with one or two streams. Its other modes are only named."""

from functools import lru_cache

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation
from rlchest.wifi.formats import legacy
from rlchest.wifi.formats.legacy import GUARD, PILOT_POLARITY, SYMBOL_SAMPLES
from rlchest.wifi.formats.numerology import Field, Layout, Numerology, signs
from rlchest.wifi.formats.packet import Format, Packet, Rate, Unsupported
from rlchest.wifi.mac import crc8

NUMEROLOGY = Numerology(
    fft_size=64,
    guard=16,
    short_guard=8,
    tones=np.arange(-28, 29),
    pilot_tones=legacy.NUMEROLOGY.pilot_tones,
    long_training=signs(f"++{legacy.LONG_SIGNS}--"),  # 19.3.9.4.6
    interleaver_columns=13,
    interleaver_rotation=11,
)
SIGNAL_BITS = 48
QBPSK = Constellation(1j * CONSTELLATIONS["bpsk"].points, symmetry=2)  # of HT-SIG's data tones
_P_MATRIX = np.array([[1, -1], [1, 1]])  # (stream, HT-LTF)
_PILOTS = {1: np.array([[1, 1, 1, -1]]), 2: np.array([[1, 1, -1, -1], [1, -1, -1, 1]])}  # (stream, pilot), 19.3.11.10
_SCHEMES = [  # by MCS, for each count of streams (19.5)
    ("bpsk", "1/2"),
    ("qpsk", "1/2"),
    ("qpsk", "3/4"),
    ("16qam", "1/2"),
    ("16qam", "3/4"),
    ("64qam", "2/3"),
    ("64qam", "3/4"),
    ("64qam", "5/6"),
]
_PARTS = {  # of HT-SIG before its CRC: the first bit and the width (19.3.9.4.3)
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
_CHECKED_BITS = 34


class HighThroughput(Format):
    name, label, max_bytes = "HT", "HT", 65535
    legacy_shifts, cyclic_shifts = (0, -4), (0, -8)  # -200 ns and -400 ns (19.3.9.3.2, 19.3.9.4.2)

    def __init__(self) -> None:
        self.rates = [Rate(f"MCS{mcs}", self, NUMEROLOGY, *_SCHEMES[mcs % 8], 1 + mcs // 8, mcs) for mcs in range(16)]

    def preamble_samples(self, streams: int) -> int:
        """Two symbols of HT-SIG, the HT-STF and an HT-LTF for each stream follow L-SIG."""
        return legacy.LEGACY_PREAMBLE_SAMPLES + SYMBOL_SAMPLES * (3 + streams)

    def pilots(self, streams: int, symbols: Index) -> Real:
        """The pattern moves on by a tone each symbol. L-SIG and HT-SIG have used the first three polarities."""
        pattern = _PILOTS[streams].T[(symbols[:, None] + np.arange(4)) % 4]
        return PILOT_POLARITY[(symbols + 3) % len(PILOT_POLARITY), None, None] * pattern

    def layout(self, numerology: Numerology, streams: int, guard: int, symbols: int) -> Layout:
        training = numerology.long_training[:, None] * _P_MATRIX[:streams, :streams].T[:, None]
        symbol, data_start = np.arange(symbols), self.preamble_samples(streams) - legacy.TRAINING_SAMPLES
        starts = GUARD + SYMBOL_SAMPLES * np.arange(-streams, 0), guard + (numerology.fft_size + guard) * symbol
        return Layout.of(numerology, training, self.pilots(streams, symbol), data_start + np.concatenate(starts))

    def fields(self, packet: Packet, grid: Complex) -> list[Field]:
        streams, numerology = packet.space_time_streams, packet.rate.numerology
        shifts = self.cyclic_shifts[:streams]
        return [
            *legacy.preamble_fields(signal_layout(packet).pilots, self.legacy_shifts[:streams]),
            Field(legacy.SHORT_TRAINING[None, :, None], legacy.NUMEROLOGY, shifts, GUARD, SYMBOL_SAMPLES),
            Field(grid[:streams], numerology, shifts, GUARD, SYMBOL_SAMPLES),
            Field(grid[streams:], numerology, shifts, packet.guard, packet.symbol_samples),
        ]


HT = HighThroughput()


def signal_layout(packet: Packet) -> Layout:
    """The L-LTF, L-SIG and HT-SIG, all as pilots."""
    ht_signal = QBPSK.points[legacy.encode_field(signal_field(packet), SIGNAL_BITS)]
    return legacy.signal_layout(np.concatenate([legacy.signal_points(legacy.covering_signal(packet)), ht_signal]), 0)


def signal_field(packet: Packet) -> int:
    parts = {
        "mcs": packet.rate.mcs or 0,
        "length": packet.length,
        "smoothing": packet.smoothing,
        "not_sounding": not packet.sounding,
        "reserved": 1,
        "aggregate": packet.aggregate,
        "short_guard": packet.short_guard,
    }
    field = sum(int(value) << _PARTS[name][0] for name, value in parts.items())
    return field | crc8(field, _CHECKED_BITS) << _CHECKED_BITS


@lru_cache(1024)
def parse_signal(field: int) -> Packet | Unsupported | None:
    """None if the CRC or the tail is wrong."""
    parts = {name: field >> first & (1 << width) - 1 for name, (first, width) in _PARTS.items()}
    if field >> _CHECKED_BITS != crc8(field, _CHECKED_BITS):
        return None
    obstacles = {
        "40 MHz": parts["wide"],
        "STBC": parts["stbc"],
        "LDPC": parts["ldpc"],
        "MCS above 15": parts["mcs"] >= len(HT.rates),
        "extension streams": parts["extension_streams"],
        "sounding with no data": not parts["length"],
    }
    if any(obstacles.values()):
        streams = 1 + parts["mcs"] // 8 if parts["mcs"] < 32 else 1
        return Unsupported(tuple(name for name, present in obstacles.items() if present), streams)
    return Packet(
        HT.rates[parts["mcs"]],
        parts["length"],
        short_guard=bool(parts["short_guard"]),
        aggregate=bool(parts["aggregate"]),
        smoothing=bool(parts["smoothing"]),
        sounding=not parts["not_sounding"],
    )


def decode_signal(llr: Real) -> Packet | Unsupported | None:
    """From the 96 LLRs of HT-SIG, whose bits are on the imaginary axis."""
    return parse_signal(legacy.decode_field(llr, SIGNAL_BITS))


def recognise(signal: Packet, llr: Real, energy: Real, bandwidth: float) -> Packet | Unsupported | None:
    """Both symbols after L-SIG are rotated, and their CRC holds."""
    real, imag = energy.sum(axis=0)
    return decode_signal(llr[..., 1].ravel()) if imag > real else None


def recognise_greenfield(llr: Real) -> Unsupported | None:
    """HT-SIG in the place of L-SIG (19.3.9.5), from the LLRs of the two symbols after the training."""
    if header := decode_signal(llr[..., 1].ravel()):
        others = header if isinstance(header, Unsupported) else Unsupported((), header.rate.streams)
        return others._replace(obstacles=("greenfield", *others.obstacles))
    return None
