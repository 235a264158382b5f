"""What the 802.11 receiver says of each preamble, and its counts over a stream."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.wifi.csi import Csi
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import format_named_by
from rlchest.wifi.mac import addresses, damaged_subframes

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
    psdu: bytes | None = None  # the decoder's last word, right or wrong; None if it has not run
    csi: Csi | None = None  # this and the next two are measured only on request
    evm_db: float = np.nan
    cause: str | None = None  # why it failed, if that is known

    def is_last(self, index: int) -> bool | None:
        """Whether this one of `frames` ends its aggregate; None if that is not known."""
        return False if index < len(self.frames) - 1 else self.has_last or None

    @property
    def rate(self) -> str | None:
        """Its name, such as "12" or "MCS9". None without a header that could be used."""
        return self.packet.rate.name if self.packet else None

    @property
    def format(self) -> str | None:
        """Such as "legacy", "HT" or "VHT". None if the headers could not be read."""
        if self.packet:
            return self.packet.rate.format.label
        return None if self.outcome in (CUT, BAD_HEADER, FAULT) else format_named_by(self.outcome)

    @property
    def receiver(self) -> str | None:
        """The address in its first frame."""
        return addresses(self.frames[0])[0] if self.frames else None

    @property
    def transmitter(self) -> str | None:
        """The address in the first of its frames that has one. An ACK or a CTS has none."""
        return next(filter(None, (addresses(frame)[1] for frame in self.frames)), None)

    @property
    def noise_db(self) -> float:
        """In the bandwidth, on the scale of `signal_db`, which includes it."""
        return self.signal_db - 10 * math.log10(1 + 10 ** (self.snr_db / 10))

    @property
    def bad_frames(self) -> list[bytes]:
        """What the decoder has made of the frames whose FCS is wrong."""
        if not (self.packet and self.psdu):
            return []
        if self.packet.aggregate:
            return list(damaged_subframes(self.psdu))
        return [] if self.frames else [self.psdu]


class Tally:
    def __init__(self) -> None:
        self.packets = self.frames = self.from_pilots = self.shed = 0
        self.outcomes = Counter({DECODED: 0, FAILED: 0, BAD_HEADER: 0})  # of packets
        self.rates: Counter[str] = Counter()  # of frames
        self.clearest_failure: PacketReport | None = None  # of the packets that were tried and gave no frame
        self._snr_sum = 0.0

    def add(self, report: PacketReport) -> None:
        self.packets, self.shed = self.packets + 1, self.shed + report.shed
        self.outcomes[report.outcome] += 1
        if report.frames:
            self.frames, self.from_pilots = self.frames + len(report.frames), self.from_pilots + report.from_pilots
            self.rates[str(report.rate)] += len(report.frames)
            self._snr_sum += report.snr_db
        elif report.outcome == FAILED and not (self.clearest_failure and self.clearest_failure.snr_db > report.snr_db):
            self.clearest_failure = report

    @property
    def snr_db(self) -> float | None:
        """The mean over the packets that were decoded."""
        return self._snr_sum / self.outcomes[DECODED] if self.frames else None

    @property
    def unsupported(self) -> dict[str, int]:
        """The packets of formats that are not decoded, by name."""
        others = DECODED, FAILED, CUT, BAD_HEADER, FAULT
        return {name: count for name, count in self.outcomes.items() if name not in others}
