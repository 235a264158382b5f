"""The layout of any packet's data, and of its signal fields before they are read. The arrays are shared."""

from functools import lru_cache

import numpy as np

from rlchest.arrays import Bits, Complex
from rlchest.runtime.cache import cached_arrays
from rlchest.wifi.first_pass.training import TrainedGrid
from rlchest.wifi.formats.legacy import signal_layout
from rlchest.wifi.formats.numerology import Layout, Numerology
from rlchest.wifi.formats.packet import Format, Packet

_MIN_TEMPLATE_SYMBOLS = 512  # 1500 bytes at the lowest rate


@lru_cache(2)
def header_layout(symbols: int) -> tuple[Layout, TrainedGrid]:
    """The L-LTF, and as data SIGNAL alone or with the two symbols after it."""
    layout = signal_layout(np.zeros(0, np.complex64), symbols).frozen()
    return layout, TrainedGrid(layout.pilots, layout.data)


@cached_arrays
def _layout_template(
    packet_format: Format, numerology: Numerology, streams: int, guard: int, symbols: int
) -> tuple[Layout, TrainedGrid]:
    layout = packet_format.layout(numerology, streams, guard, symbols).frozen()
    return layout, TrainedGrid(layout.pilots, layout.data)


@cached_arrays
def plain_layout(packet: Packet) -> tuple[Layout, TrainedGrid]:
    """As `data_layout`, but a signal field in it is all ones. Packets of any length then share one long template."""
    rate, symbols = packet.rate, max(1 << (packet.symbols - 1).bit_length(), _MIN_TEMPLATE_SYMBOLS)
    layout, grid = _layout_template(rate.format, rate.numerology, packet.space_time_streams, packet.guard, symbols)
    rows = grid.training + packet.symbols
    return layout.first(rows), grid.first(rows)


@cached_arrays
def data_layout(packet: Packet) -> Layout:
    """The packet's data, and the known symbols that have met the same channel."""
    layout = plain_layout(packet)[0]
    if signal := packet.rate.format.signal_signs(packet):
        layout, (row, signs) = layout._replace(pilots=layout.pilots.copy()), signal
        layout.pilots[row, :, 0] *= signs
    return layout.frozen()


def filled_layout(packet: Packet, coded_bits: Bits) -> Complex:
    """Everything sent on `data_layout`, pilots and data: (symbols, subcarriers, streams)."""
    layout = data_layout(packet)
    grid = layout.pilots.copy()
    grid[layout.data] = packet.rate.constellation.map(coded_bits).reshape(-1, packet.rate.streams)
    return grid


def training_rows(packet: Packet) -> slice:
    """Of `data_layout`: the long training field, without any signal field after it."""
    signal = packet.rate.format.signal_signs(packet)
    return slice(signal[0] if signal else len(data_layout(packet).starts) - packet.symbols)
