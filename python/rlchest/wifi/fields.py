"""What each OFDM symbol of a packet holds: training sequences, pilots, and the places of the data.

Tones are in order of frequency, with DC as a null. Every element has unit mean energy. A transmitter spreads a
fixed power over the tones and streams in use, so the channel that an HT layout sees is weaker than the legacy
one by ``sqrt(52 / (56 * streams))``. The cyclic shifts count as part of the channel.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation
from rlchest.runtime.cache import cached_arrays
from rlchest.wifi.first_pass.trained_grid import TrainedGrid
from rlchest.wifi.headers import HT_SIGNAL_BITS, SIGNAL_BITS, encode_field, ht_signal_field, signal_field
from rlchest.wifi.rates import (
    FFT_SIZE,
    GUARD,
    HT_RATES,
    LEGACY_RATES,
    MAX_LEGACY_BYTES,
    SYMBOL_SAMPLES,
    TRAINING_SAMPLES,
    Packet,
    Rate,
    ht_preamble_samples,
)
from rlchest.wifi.scrambler import PERIOD, scrambler_bits


def _signs(text: str) -> Complex:
    return np.array(["-0+".index(sign) - 1 for sign in text], np.complex64)


LEGACY_TONES, HT_TONES = np.arange(-26, 27), np.arange(-28, 29)
PILOT_TONES = np.array([-21, -7, 7, 21])
LEGACY_DATA, HT_DATA = (~np.isin(tones, [0, *PILOT_TONES]) for tones in (LEGACY_TONES, HT_TONES))

SHORT_TRAINING = np.zeros(len(LEGACY_TONES), np.complex64)  # on every fourth tone, with the energy of 52
SHORT_TRAINING[2::4] = np.sqrt(13 / 6) * (1 + 1j) * _signs("+-+--+0--++++")
_LONG_SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
LONG_TRAINING, HT_LONG_TRAINING = _signs(_LONG_SIGNS), _signs(f"++{_LONG_SIGNS}--")
P_MATRIX = np.array([[1, -1], [1, 1]])  # (stream, HT-LTF)

PILOT_POLARITY = 1 - 2 * scrambler_bits(PERIOD).astype(np.int8)  # by symbol, from SIGNAL on
_PILOT_VALUES = {1: np.array([[1, 1, 1, -1]]), 2: np.array([[1, 1, -1, -1], [1, -1, -1, 1]])}  # (stream, pilot)

# By stream, in samples. They are advances: -200 ns before the HT-STF, and -400 ns from it on.
LEGACY_CYCLIC_SHIFTS, HT_CYCLIC_SHIFTS = (0, -4), (0, -8)

QBPSK = Constellation(1j * CONSTELLATIONS["bpsk"].points, symmetry=2)  # of HT-SIG's data tones
LONG_TRAINING_GUARD = 2 * GUARD
SIGNAL_SYMBOL = 2  # its row in a legacy layout
_MIN_STOCK = 512  # data symbols in a shared layout: 1500 bytes at the lowest rate


class Layout(NamedTuple):
    """Consecutive OFDM symbols of a packet. The arrays are shared, and cannot be written."""

    pilots: Complex  # (symbols, subcarriers, streams), 0 where nothing is known
    data: Mask  # (symbols, subcarriers)
    starts: Index  # (symbols,): the first sample after each guard interval, counted from the start of the L-LTF
    tones: Index  # (subcarriers,)


def cyclic_shift_response(tones: Index, shifts: tuple[int, ...]) -> Complex:
    """What the shifts multiply each stream by: (subcarriers, streams)."""
    return np.exp(-2j * np.pi * np.outer(tones, shifts) / FFT_SIZE).astype(np.complex64)


def pilot_values(rate: Rate, symbols: Index) -> Real:
    """Of these data symbols: (symbols, pilot tones, streams). SIGNAL and HT-SIG have used the first polarities."""
    if not rate.ht:
        return PILOT_POLARITY[(symbols + 1) % PERIOD, None, None] * _PILOT_VALUES[1].T
    pattern = _PILOT_VALUES[rate.streams].T[(symbols[:, None] + np.arange(4)) % 4]  # it moves on each symbol
    return PILOT_POLARITY[(symbols + 3) % PERIOD, None, None] * pattern


def _frozen(layout: Layout) -> Layout:
    for array in layout:
        array.flags.writeable = False
    return layout


def _legacy_symbols(count: int) -> Layout:
    """The L-LTF, then ``count`` symbols with unknown data."""
    pilots = np.zeros((2 + count, len(LEGACY_TONES), 1), np.complex64)
    data = np.zeros(pilots.shape[:2], bool)
    pilots[:2, :, 0], data[2:] = LONG_TRAINING, LEGACY_DATA
    pilots[2:, PILOT_TONES - LEGACY_TONES[0]] = pilot_values(LEGACY_RATES[6], np.arange(count) - 1)
    training = LONG_TRAINING_GUARD + FFT_SIZE * np.arange(2)
    starts = np.concatenate([training, TRAINING_SAMPLES + GUARD + SYMBOL_SAMPLES * np.arange(count)])
    return Layout(pilots, data, starts, LEGACY_TONES)


def _fill(layout: Layout, first: int, values: Complex) -> None:
    """Make pilots of a header's data tones, from symbol ``first`` on."""
    rows = values.reshape(-1, LEGACY_DATA.sum())
    layout.pilots[first : first + len(rows), LEGACY_DATA, 0] = rows
    layout.data[first : first + len(rows)] = False


@lru_cache(MAX_LEGACY_BYTES)
def signal_signs(packet: Packet) -> Real:
    """SIGNAL on its data tones, and 1 on the others."""
    signs = np.ones(len(LEGACY_TONES), np.float32)
    signs[LEGACY_DATA] = CONSTELLATIONS["bpsk"].points.real[encode_field(signal_field(packet), SIGNAL_BITS)]
    return signs


@lru_cache(2)
def header_layout(symbols: int) -> tuple[Layout, TrainedGrid]:
    """The L-LTF, and as data SIGNAL alone or with the two symbols after it."""
    layout = _frozen(_legacy_symbols(symbols))
    return layout, TrainedGrid(layout.pilots, layout.data)


@cached_arrays
def legacy_layout(packet: Packet) -> Layout:
    """The L-LTF, SIGNAL as pilots, and the data; or for an HT packet, HT-SIG as pilots in place of the data."""
    layout = _legacy_symbols(3 if packet.rate.ht else 1 + packet.symbols)
    _fill(layout, SIGNAL_SYMBOL, signal_signs(packet)[LEGACY_DATA])
    if packet.rate.ht:
        _fill(layout, 3, QBPSK.points[encode_field(ht_signal_field(packet), HT_SIGNAL_BITS)])
    return _frozen(layout)


def _ht_symbols(streams: int, guard: int, count: int) -> Layout:
    """The HT-LTFs, then ``count`` symbols with unknown data."""
    symbol = np.arange(count)
    pilots = np.zeros((streams + count, len(HT_TONES), streams), np.complex64)
    data = np.zeros(pilots.shape[:2], bool)
    pilots[:streams] = HT_LONG_TRAINING[:, None] * P_MATRIX[:streams, :streams].T[:, None]
    data[streams:] = HT_DATA
    pilots[streams:, PILOT_TONES - HT_TONES[0]] = pilot_values(HT_RATES[8 * (streams - 1)], symbol)
    data_start = ht_preamble_samples(streams) - TRAINING_SAMPLES
    training = data_start + GUARD + SYMBOL_SAMPLES * np.arange(-streams, 0)
    return Layout(pilots, data, np.concatenate([training, data_start + guard + (FFT_SIZE + guard) * symbol]), HT_TONES)


@cached_arrays
def _stock(ht_streams: int, guard: int, count: int) -> tuple[Layout, TrainedGrid]:
    layout = _ht_symbols(ht_streams, guard, count) if ht_streams else _legacy_symbols(1 + count)
    if not ht_streams:
        _fill(layout, SIGNAL_SYMBOL, np.ones(LEGACY_DATA.sum()))
    return _frozen(layout), TrainedGrid(layout.pilots, layout.data)


@cached_arrays
def plain_layout(packet: Packet) -> tuple[Layout, TrainedGrid]:
    """As `data_layout`, but SIGNAL is all ones. Packets of any length then share the start of one long layout."""
    count = max(1 << (packet.symbols - 1).bit_length(), _MIN_STOCK)
    layout, grid = _stock(packet.rate.streams * packet.rate.ht, packet.guard, count)
    rows = grid.training + packet.symbols
    return Layout(layout.pilots[:rows], layout.data[:rows], layout.starts[:rows], layout.tones), grid.first(rows)


def ht_layout(packet: Packet) -> Layout:
    """The HT-LTFs and the data of an HT packet."""
    return plain_layout(packet)[0]


def data_layout(packet: Packet) -> Layout:
    """Whichever layout holds the packet's data."""
    return ht_layout(packet) if packet.rate.ht else legacy_layout(packet)
