"""What the 802.11 receiver says of each preamble."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.wifi.formats.packet import Packet

DECODED, FAILED, CUT, BAD_HEADER, FAULT = "decoded", "failed", "cut", "bad header", "internal error"


class PacketReport(NamedTuple):
    """What became of one preamble."""

    time: float  # of the packet's start, in seconds from the stream's first sample
    outcome: str  # `DECODED` if it gave a frame, `FAILED`, `CUT`, `BAD_HEADER`, `FAULT`, or why it is not decoded
    packet: Packet | None  # what its headers said
    frames: list[bytes]  # the MAC frames whose FCS is right, each with that FCS
    from_pilots: int  # how many of them decode with the pilot-only channel estimate
    signal_db: float  # the L-LTF's power at an antenna, over that of samples of magnitude 1
    frequency_offset: float  # in Hz
    clock_offset: float = 0.0  # in ppm
    snr_db: float = np.nan  # the packet's power over the noise in the bandwidth, at an antenna
    passes: int = 0  # of the decoder
    selected: float = 0.0  # the share of the data that served as pilots
    channel: Complex | None = None  # (symbols, subcarriers, antennas, streams); only the first symbol unless `detailed`
    symbols: Complex | None = None  # (data elements, streams), equalised; only if `detailed`
    shed: bool = False  # a live receiver was behind, and skipped some or all of the refinement
    has_last: bool = False  # the last of `frames` is known to be the packet's last

    def is_last(self, index: int) -> bool | None:
        """Whether this one of `frames` ends its aggregate; None if that is not known."""
        return False if index < len(self.frames) - 1 else self.has_last or None

    @property
    def rate(self) -> str | None:
        """Its name, such as "12" or "MCS9". None without a header that could be used."""
        return self.packet.rate.name if self.packet else None
