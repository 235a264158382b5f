"""Decodes one packet on the grid receiver."""

import copy
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.errors import choose
from rlchest.estimation.own import OwnEstimator
from rlchest.grid.estimators import GRID_ESTIMATORS, GridEstimator, from_own
from rlchest.grid.fit import Spectrum
from rlchest.grid.frame import GridFrame, Settings
from rlchest.grid.layout import Grid
from rlchest.grid.loop import GridLoop
from rlchest.grid.sta import spectral_temporal_averaging
from rlchest.grid.symbols import unverified
from rlchest.wifi.demodulation import Demodulated, demodulate
from rlchest.wifi.fields import HT_CYCLIC_SHIFTS, LEGACY_CYCLIC_SHIFTS, data_layout
from rlchest.wifi.finder import RawPacket
from rlchest.wifi.payload import PayloadDecoder
from rlchest.wifi.rates import FFT_SIZE, TRAINING_SAMPLES, Packet

ESTIMATORS = {**GRID_ESTIMATORS, "sta": GridEstimator(start=spectral_temporal_averaging)}
DECODED, FAILED, BAD_HEADER = "decoded", "failed", "bad header"
_EXTRINSIC_SCALE = np.float32(0.8)  # a max-log decoder overstates its LLRs
_PILOT_ONLY_PASSES, _LEAST_PASSES, _SYMBOLS_A_PASS = 4, 16, 8  # a long packet is won a stretch at a time
_PATIENCE, _PROGRESS = 3, 0.2  # it is given up once so many passes have not added this many symbols' worth of bits
_FIRST_DOPPLER = 2.0**-8  # where the search starts, in cycles a symbol: 490 Hz at 10 MHz
_MOST_MAP_BITS = 8  # in an element


class PacketReport(NamedTuple):
    """What became of one preamble."""

    time: float  # of the packet's start, in seconds from the stream's first sample
    outcome: str  # `DECODED` if it gave a frame, `FAILED`, `BAD_HEADER`, or the name of a format that is not decoded
    packet: Packet | None  # what its headers said
    frames: list[bytes]  # the MAC frames whose FCS is right, each with that FCS
    from_pilots: int  # how many of them pilots alone give
    signal_db: float  # the L-LTF's power at an antenna, over that of samples of magnitude 1
    frequency_offset: float  # in Hz
    clock_offset: float = 0.0  # in parts a million
    snr_db: float = np.nan  # the packet's power over the noise in the bandwidth, at an antenna
    passes: int = 0  # of the decoder
    selected: float = 0.0  # the share of the data that served as pilots
    channel: Complex | None = None  # (symbols, subcarriers, antennas, streams); only the first symbol unless `detailed`
    symbols: Complex | None = None  # (data elements, streams), equalised; only if `detailed`

    @property
    def rate(self) -> str | None:
        """Its name, such as "12" or "MCS9". None without a header that could be used."""
        return self.packet.rate.name if self.packet else None


def grid_estimator(estimator: str | OwnEstimator) -> GridEstimator:
    return from_own(estimator) if callable(estimator) else ESTIMATORS[choose("estimator", estimator, ESTIMATORS)]


def decode_packet(
    raw: RawPacket, bandwidth: float = 20e6, estimator: str | OwnEstimator = "em", *, detailed: bool = False
) -> PacketReport:
    """With ``detailed``, the estimate also learns from the verified packet, and the report has it and the symbols."""
    packet = raw.header
    time = (raw.detection.position - TRAINING_SAMPLES) / bandwidth
    report = PacketReport(time, BAD_HEADER, None, [], 0, raw.signal_db, raw.detection.offset * bandwidth)
    if not isinstance(packet, Packet):
        return report._replace(outcome=packet.name) if packet else report
    if packet.rate.streams > len(raw.samples):
        return report._replace(outcome="more streams than antennas", packet=packet)
    if packet.rate.streams > 1 and estimator == "sta":
        return report._replace(outcome="two streams with sta", packet=packet)

    (frame, (_, carrier_offset, clock_offset)), rules = open_packet(raw, packet), grid_estimator(estimator)
    with_pilots = copy.copy(frame)
    loop, decoder = run_loop(frame, packet, rules, verified=detailed)
    if detailed:
        loop.final_frames()

    frames, alone = decoder.payload.frames, decoder.at_first
    if estimator in ("ls", "lmmse"):
        alone = len(frames)
    elif frames and (rules.start or (alone < len(frames) and packet.rate.streams * packet.rate.constellation.bits > 2)):
        # Beyond QPSK the detector gains from the decoder even with pilots alone, so the first pass does not tell.
        alone = min(len(run_loop(with_pilots, packet, ESTIMATORS["lmmse"])[1].payload.frames), len(frames))
    channel = frame.estimate.channel
    return report._replace(
        outcome=DECODED if frames else FAILED,
        packet=packet,
        frames=frames,
        from_pilots=alone,
        frequency_offset=carrier_offset * bandwidth,
        clock_offset=1e6 * clock_offset,
        snr_db=measured_snr_db(frame),
        passes=int(loop.passes[0]),
        selected=frame.used,
        channel=frame.whitening.undo(channel if detailed else channel[:, :, :1]),
        symbols=frame.equalised() if detailed else None,
    )


def open_packet(raw: RawPacket, packet: Packet) -> tuple[GridFrame, Demodulated]:
    """The packet on the grid receiver, with the estimate of its pilots."""
    # The detection lies amid the echoes, and amid the antennas' cyclic shifts, which do not move a symbol's edges.
    early = packet.guard / 2 + LEGACY_CYCLIC_SHIFTS[packet.rate.streams - 1] / 2
    demodulated = demodulate(raw.samples, data_layout(packet), early, raw.detection.offset)
    # An HT packet's data may leave by other antennas, or with other delays, than its headers.
    start = None if packet.rate.ht else raw.prior._replace(doppler=Spectrum(0.0, _FIRST_DOPPLER))
    return GridFrame(grid_settings(packet), demodulated.received, start), demodulated


def run_loop(
    frame: GridFrame, packet: Packet, estimator: GridEstimator, passes: int = 0, *, verified: bool = False
) -> tuple[GridLoop, "LoopDecoder"]:
    """By default the passes follow the packet's length. With ``verified`` the loop's final frames may be asked for."""
    usual = _LEAST_PASSES + packet.symbols // _SYMBOLS_A_PASS if estimator.update else _PILOT_ONLY_PASSES
    decoder = LoopDecoder(packet, verified)
    return GridLoop([frame], estimator, decoder, passes or usual), decoder


def measured_snr_db(frame: GridFrame) -> float:
    """A packet's power over the noise in the whole bandwidth."""
    return frame.snr_db(frame.grid.streams) + 10 * math.log10(
        frame.grid.streams * (frame.grid.subcarriers - 1) / FFT_SIZE
    )


@lru_cache(32)
def grid_settings(packet: Packet) -> Settings:
    layout, (streams, constellation) = data_layout(packet), (packet.rate.streams, packet.rate.constellation)
    grid = Grid(layout.pilots, layout.data)
    grid = grid if streams == 1 else grid.with_stream_delays(np.array(HT_CYCLIC_SHIFTS) / FFT_SIZE)
    return Settings(
        grid, constellation, "map" if streams * constellation.bits <= _MOST_MAP_BITS else "mmse-pic", "common"
    )


class LoopDecoder:
    """A packet's `PayloadDecoder` in the loop. It also ends the loop when passes have stopped gaining anything."""

    def __init__(self, packet: Packet, verified: bool) -> None:
        self.payload, self._verified, self._symbols = PayloadDecoder(packet), verified, packet.symbols
        self.at_first = 0  # frames after the first pass
        self._best: list[float] = []  # after each pass, the most symbols' worth of bits that have been reliable

    def __call__(self, llr: Real, _: Index) -> tuple[Real, Mask]:
        extrinsic, done = self.payload.soft_try(llr)
        self.at_first = self.at_first if self._best else len(self.payload.frames)
        if extrinsic is None:
            return self.payload.certain_llr()[None] if self._verified else llr, np.array([True])
        extrinsic = unverified(_EXTRINSIC_SCALE * extrinsic)
        # Bits on which the detector and the decoder agree; an estimate that is wrong makes each sure of itself alone.
        agreement = float(np.mean(np.tanh(0.5 * extrinsic) * np.tanh(0.5 * llr))) * self._symbols
        self._best.append(max([agreement, *self._best[-1:]]))
        done = len(self._best) > _PATIENCE + 1 and self._best[-1] < self._best[-1 - _PATIENCE] + _PROGRESS
        return extrinsic, np.array([done])
