"""Traffic to send, from a capture or made up, and its packets' places in a stream of samples."""

import itertools
import math
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.wifi import mac
from rlchest.wifi.formats.legacy import LEGACY
from rlchest.wifi.formats.packet import Packet, Rate
from rlchest.wifi.formats.table import RATES, parse_rate
from rlchest.wifi.pcap_reader import CapturedFrame
from rlchest.wifi.scrambler import PERIOD
from rlchest.wifi.search.finder import check_rates
from rlchest.wifi.transmitter import SILENCE_BEFORE, as_burst, modulate

# LLC and SNAP, with the EtherType that IEEE 802 sets aside for experiments.
_SNAP = bytes.fromhex("aaaa0300000088b5")
_MIN_BYTES = 24 + len(_SNAP) + mac.FCS_BYTES
_MAX_PACKET_SAMPLES = Packet(parse_rate(6), LEGACY.max_bytes).samples  # the longest time that L-SIG can reserve
_SILENCE = 300  # samples round each packet: a microsecond under a SIFS, so that a capture's rounding delays no ACK
_DSSS_RATES = (1e6, 2e6, 5.5e6, 11e6)
_LEAD_MICROSECONDS = 50  # from the start of the stream to that of its first packet
_MAX_SECONDS = 2**31


class Transmission(NamedTuple):
    time: int  # of the packet's start, in nanoseconds
    packet: Packet
    psdu: bytes
    frames: int = 1
    bandwidth: float = 20e6
    frequency: float | None = None


def fits(rate: Rate, length: int, short_guard: bool = False) -> bool:
    """Whether a packet can hold so many bytes."""
    return length <= rate.format.max_bytes and Packet(rate, length, short_guard).samples <= _MAX_PACKET_SAMPLES


@dataclass(frozen=True)
class MadeUpTraffic:
    """Broadcast data frames with sequence numbers and random bodies, which are the same in each iteration."""

    rate: Rate
    packets: int = 800
    interval: float = 0.005  # seconds from one packet's start to the next's
    length: int = 300  # bytes, with the FCS
    transmitter: str = "02:00:00:00:00:01"
    bandwidth: float = 20e6
    frequency: float | None = None

    def __post_init__(self) -> None:
        if self.length < _MIN_BYTES or not fits(self.rate, self.length):
            most = next(size for size in range(self.rate.format.max_bytes, 0, -1) if fits(self.rate, size))
            raise InputError(f"a frame at rate {self.rate.name} has {_MIN_BYTES} to {most} bytes, not {self.length}")
        if self._address[0] & 1:
            raise InputError(f"{self.transmitter} is a group's address; a transmitter's first byte is even, as 02")
        if not 0 < self.packets * self.interval < _MAX_SECONDS:
            raise InputError("the traffic would outlast a pcap's clock; give fewer packets, or a shorter interval")

    @property
    def _address(self) -> bytes:
        return bytes.fromhex(mac.parse_address(self.transmitter).replace(":", ""))

    def __iter__(self) -> Iterator[Transmission]:
        rng, packet = np.random.default_rng(0), Packet(self.rate, self.length)
        header = b"\x08\x00\x00\x00" + b"\xff" * 6 + self._address * 2  # the transmitter's address is the BSSID too
        for number in range(self.packets):
            frame = header + struct.pack("<H", number % 4096 << 4) + _SNAP + rng.bytes(self.length - _MIN_BYTES)
            time = round(number * self.interval * 1e9)
            yield Transmission(time, packet, mac.append_fcs(frame), 1, self.bandwidth, self.frequency)


class CapturedTraffic:
    """A capture's frames as packets. Neighbours with one A-MPDU reference make one aggregate, while they fit.

    ``fallback`` is for frames whose own rate cannot be sent; by default it is MCS7 for 802.11n and later, and else
    6 Mbit/s. ``bandwidth`` and ``frequency`` replace the frames' own.

    Attributes:
        changed: the frames of the last iteration that went in another way than they came, by cause.
        too_long: those that no packet could hold.
    """

    def __init__(
        self,
        frames: Iterable[CapturedFrame],
        fallback: Rate | None = None,
        bandwidth: float | None = None,
        frequency: float | None = None,
    ) -> None:
        self._frames, self._fallback, self._bandwidth, self._frequency = frames, fallback, bandwidth, frequency
        self.changed, self.too_long = Counter[str](), 0

    def __iter__(self) -> Iterator[Transmission]:
        self.changed, self.too_long = Counter(), 0
        held: Transmission | None = None
        reference = None
        for frame in self._frames:
            if (sent := self._alone(frame)) is None:
                continue
            if held and frame.reference == reference and (both := _joined(held, sent)):
                held = both
                continue
            if held:
                yield held
            held, reference = sent, frame.reference
        if held:
            yield held

    def _alone(self, frame: CapturedFrame) -> Transmission | None:
        rate, change = self._rate(frame)
        short_guard = frame.short_guard and rate.ht
        aggregate = frame.reference is not None and rate.ht and len(frame.mpdu) <= mac.MAX_SUBFRAME_BYTES
        psdu = mac.aggregate([frame.mpdu]) if aggregate else frame.mpdu
        if not fits(rate, len(psdu), short_guard):
            self.too_long += 1
            return None
        if change:
            self.changed[change] += 1
        packet = Packet(rate, len(psdu), short_guard, aggregate)
        bandwidth, frequency = self._bandwidth or frame.bandwidth, self._frequency or frame.frequency
        return Transmission(frame.time, packet, psdu, 1, bandwidth, frequency)

    def _rate(self, frame: CapturedFrame) -> tuple[Rate, str | None]:
        """With what has changed, if anything has."""
        features = " + ".join(frame.features)
        if rate := RATES.get(f"mcs{frame.mcs}"):
            return rate, f"of {features} as plain HT at the same MCS" if features else None
        if features or frame.mcs is not None:
            rate = self._fallback or parse_rate("MCS7")
            return rate, f"of {features or 'MCS16 and above'} at {rate_label(rate)}"
        # Some drivers state a slower clock's rates as at 20 MHz. Radiotap's steps are 500 kbit/s.
        for bandwidth, rate in itertools.product((frame.bandwidth, 20e6), LEGACY.rates):
            if abs(rate.bit_rate(bandwidth) - (frame.bit_rate or 0)) < 300e3:
                return rate, None
        rate = self._fallback or parse_rate(6)
        kind = "of 802.11b" if frame.bit_rate in _DSSS_RATES else "without a known rate"
        return rate, f"{kind} at {rate_label(rate)}"


def rate_label(rate: Rate) -> str:
    return rate.name if rate.ht else f"{rate.name} Mbit/s"


def _joined(first: Transmission, second: Transmission) -> Transmission | None:
    """One aggregate of two, if they can share a packet."""
    rate, short_guard = first.packet.rate, first.packet.short_guard
    if not (first.packet.aggregate and second.packet.aggregate and second.packet.rate is rate):
        return None
    psdu = first.psdu + bytes(-len(first.psdu) % 4) + second.psdu
    if not fits(rate, len(psdu), short_guard):
        return None
    return first._replace(packet=Packet(rate, len(psdu), short_guard, True), psdu=psdu, frames=first.frames + 1)


class Slot(NamedTuple):
    """A packet with a little silence on each side. All three numbers are samples."""

    sent: Transmission
    start: int
    length: int
    pause: int  # since the end of the slot before


class Timetable:
    """Gives each packet its place in a stream. One that would overlap the one before is delayed until that has ended.

    It reads ``traffic`` once when it is made, and again in each iteration. The sample rate defaults to the bandwidth.

    Attributes:
        antennas, bandwidth: the most streams and the widest channel of any packet.
        origin: the time of the first sample, in microseconds by the traffic's clock.
        delayed, longest_delay: the packets of the last iteration that were delayed, and the most seconds.
    """

    def __init__(self, traffic: Iterable[Transmission], sample_rate: float | None = None) -> None:
        self._traffic = traffic
        self.packets = self.frames = self.origin = self.delayed = 0
        self.antennas, self.longest_delay, self.bandwidths = 1, 0.0, set[float]()
        self.frequency: float | None = None  # the first that is known
        for sent in traffic:
            if not self.packets:
                self.origin = sent.time // 1000 - _LEAD_MICROSECONDS
            self.packets, self.frames = self.packets + 1, self.frames + sent.frames
            self.antennas, self.frequency = (
                max(self.antennas, sent.packet.rate.streams),
                self.frequency or sent.frequency,
            )
            self.bandwidths.add(sent.bandwidth)
        self.bandwidth = max(self.bandwidths, default=20e6)
        self.set_sample_rate(sample_rate or self.bandwidth)

    def __iter__(self) -> Iterator[Slot]:
        self.delayed, self.longest_delay, free = 0, 0.0, 0
        for sent in self._traffic:
            stretch = self.sample_rate / sent.bandwidth
            start = round((sent.time - 1000 * self.origin) * self.sample_rate / 1e9 - SILENCE_BEFORE * stretch)
            if start < free:
                self.delayed += 1
                self.longest_delay = max(self.longest_delay, (free - start) / self.sample_rate)
                start = free
            length = math.ceil((sent.packet.samples + _SILENCE) * stretch)
            yield Slot(sent, start, length, start - free)
            free = start + length

    def set_sample_rate(self, sample_rate: float) -> None:
        """For the iterations to come, since a radio may settle on another rate than it was asked for."""
        for bandwidth in self.bandwidths:
            check_rates(bandwidth, sample_rate)
        self.sample_rate = sample_rate

    def bursts(self) -> Iterator[tuple[Slot, Complex]]:
        """Each slot with its samples, (antennas, slot.length). A packet of one stream leaves by the first antenna."""
        for slot, seed in zip(self, itertools.cycle(range(1, PERIOD + 1))):
            sent, samples = slot.sent, np.zeros((self.antennas, slot.length), np.complex64)
            burst = as_burst(modulate(sent.packet, sent.psdu, seed), sent.bandwidth / self.sample_rate)
            samples[: len(burst), : burst.shape[1]] = burst[:, : slot.length]
            yield slot, samples
