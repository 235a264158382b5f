"""A frame is the grid of one packet's training and data. Its headers are assumed known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NoReturn

import numpy as np

from rlchest.arrays import Bits, Complex, Real
from rlchest.coding.code import Decoded
from rlchest.errors import InputError
from rlchest.grid.estimators.table import GridEstimator
from rlchest.grid.frame import GridFrame
from rlchest.links.link import Link, Reception, Truth
from rlchest.links.oracle import Oracle
from rlchest.links.settings import setting
from rlchest.wifi.formats.ht import HT
from rlchest.wifi.formats.layouts import data_layout
from rlchest.wifi.formats.legacy import LEGACY
from rlchest.wifi.formats.numerology import BANDWIDTHS, Layout
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.loop import LoopDecoder
from rlchest.wifi.mac import FCS_BYTES, append_fcs
from rlchest.wifi.payload import PayloadDecoder, encode_payload
from rlchest.wifi.receiver import ESTIMATORS, grid_estimator, grid_settings, measured_snr_db, power_share
from rlchest.wifi.search.finder import check_rates
from rlchest.wifi.transmitter import EXAMPLE_SEED


class PacketCode:
    """A `Code` whose message is a MAC frame without its FCS."""

    def __init__(self, packet: Packet) -> None:
        self._packet = packet
        self.message_bits, self.coded_bits = 8 * (packet.length - FCS_BYTES), packet.symbols * packet.rate.coded_bits

    def encode(self, messages: Bits) -> Bits:
        frames = np.packbits(np.asarray(messages, np.uint8), axis=1)
        return np.array([encode_payload(self._packet, append_fcs(frame.tobytes()), EXAMPLE_SEED) for frame in frames])

    def decode(self, llr: Real, *, soft: bool = False) -> Decoded:
        decoders = [PayloadDecoder(self._packet) for _ in llr]
        extrinsic, ok = map(
            np.concatenate, zip(*(each(row[None]) for each, row in zip(decoders, llr, strict=True)), strict=True)
        )
        return Decoded(np.array([message_of(each) for each in decoders]), ok, extrinsic if soft else None)


def message_of(decoder: PayloadDecoder) -> Bits:
    return np.unpackbits(np.frombuffer(decoder.psdu[:-FCS_BYTES], np.uint8))


@dataclass(frozen=True, kw_only=True)
class WifiLink(Link):
    family: ClassVar[str] = "wifi"
    estimators: ClassVar[tuple[str, ...]] = tuple(ESTIMATORS)

    tx_antennas: int = setting(1, "transmit antennas, and streams; 2 needs ht", within=(1, 2))
    rx_antennas: int = setting(1, "receive antennas", within=(1, 16))
    symbol_rate: float = setting(10e6, "the bandwidth in Hz: 20e6, 10e6 or 5e6", within=(5e6, 20e6))
    modulation: str = setting("qpsk", "the constellation", among=("bpsk", "qpsk", "16qam", "64qam"))
    code_rate: str = setting("1/2", "the convolutional code's rate", among=("1/2", "2/3", "3/4", "5/6"))
    blocks: int = setting(1, "a packet is one block", within=(1, 1))
    estimator: str = setting("em", "receiver: the channel estimator")
    passes: int = setting(0, "receiver: the most detector-decoder passes; 0 follows the length", within=(0, 256))
    length: int = setting(500, "bytes in a packet, with its FCS", within=(FCS_BYTES + 1, LEGACY.max_bytes))
    ht: bool = setting(False, "802.11n's HT-mixed format")
    short_guard: bool = setting(False, "ht: the short guard interval")
    level: float = setting(0.0, "channel: the packets' power in dB, over all antennas", within=(-400, 400))

    def _validate(self) -> None:
        if self.symbol_rate not in BANDWIDTHS:
            raise InputError(
                f"802.11 has no bandwidth of {self.symbol_rate:g} Hz; set symbol_rate to 20e6, 10e6 or 5e6"
            )
        if self.estimator_name == "sta" and self.tx_antennas > 1:
            raise InputError("sta follows one stream; choose another estimator, or set tx_antennas to 1")
        self.packet  # noqa: B018 - making it checks the rate

    @cached_property
    def packet(self) -> Packet:
        if self.tx_antennas > 1 and not self.ht:
            raise InputError("two streams need 802.11n's format; set ht=true")
        wanted = self.tx_antennas, self.modulation
        rates = [rate for rate in (HT if self.ht else LEGACY).rates if (rate.streams, rate.modulation) == wanted]
        for rate in rates:
            if rate.code_rate == self.code_rate:
                return Packet(rate, self.length, self.short_guard)
        others = " or ".join(rate.code_rate for rate in rates)
        raise InputError(f"this format has no {self.modulation} at rate {self.code_rate}; set code_rate to {others}")

    @property
    def layout(self) -> Layout:
        return data_layout(self.packet)

    @property
    def slots(self) -> int:
        return self.layout.data.size

    @cached_property
    def block_code(self) -> PacketCode:
        return PacketCode(self.packet)

    @property
    def waveform(self) -> NoReturn:
        raise InputError(
            f"{self.name} is a link for sweep and channel only; on the air, use 'gr-rlchest wifi' or the Wi-Fi blocks"
        )

    @property
    def sample_rate(self) -> float:
        return self.symbol_rate

    @property
    def burst_samples(self) -> int:
        return self.packet.samples

    @property
    def signal_level(self) -> float:
        return float(10 ** (self.level / 20))

    def check_sample_rate(self, sample_rate: float) -> None:
        check_rates(self.symbol_rate, sample_rate)

    def sample_noise_var(self, snr_db: float) -> float:
        return float(10 ** ((self.level - snr_db) / 10))

    def noise_var(self, snr_db: float) -> float:
        """The SNR is a packet's power at an antenna over the noise in the bandwidth, of which its tones fill a part."""
        return float(power_share(self.packet) * 10 ** (-snr_db / 10))

    def insert_pilots(self, symbols: Complex) -> Complex:
        frames = np.repeat(self.layout.pilots[None], len(symbols), axis=0)
        frames[:, self.layout.data] = symbols.reshape(len(symbols), -1, self.tx_antennas)
        return frames.reshape(len(symbols), self.slots, self.tx_antennas)

    def _is_frame_length(self, slots: int) -> bool:
        return slots == self.slots

    def _receive(self, received: Complex, truth: Truth | None, early_exit: bool) -> Reception:
        settings, oracle = grid_settings(self.packet), truth and Oracle(self.estimator, truth)
        estimator = GridEstimator() if oracle else grid_estimator(self.own_estimator or self.estimator)
        settings, results = replace(settings, noise_var=oracle.noise_var) if oracle else settings, []
        for n, slots in enumerate(received):
            frame = GridFrame(settings, slots.reshape(*self.layout.data.shape, -1))
            if oracle:
                oracle.start(frame, n)
            decoder = LoopDecoder(PayloadDecoder(self.packet), verified=True)
            loop = decoder.run(frame, estimator, self.passes)
            snapshots = loop.final_frames()[0].snapshot(), loop.first_estimates[0]
            # A null subcarrier's channel is never seen, so it is left out.
            channels = [each(self.tx_antennas)[:, self.layout.tones != 0] for each in snapshots]
            by_slot = [each.reshape(-1, *each.shape[2:]) for each in channels]
            measured = frame.used, measured_snr_db(frame, self.packet), frame.hit
            results.append(([message_of(decoder.payload)], [decoder.payload.ok], *by_slot, *measured))
        *fields, hit = map(np.array, zip(*results, strict=True))
        return Reception(*fields).with_hit(hit)
