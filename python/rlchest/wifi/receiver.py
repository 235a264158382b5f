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
from rlchest.grid.first_pass import first_pass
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
from rlchest.wifi.rates import FFT_SIZE, TRAINING_SAMPLES, Packet, Rate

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
    shed: bool = False  # it needed more than the first pass, and a live receiver that was behind gave it no more

    @property
    def rate(self) -> str | None:
        """Its name, such as "12" or "MCS9". None without a header that could be used."""
        return self.packet.rate.name if self.packet else None


def grid_estimator(estimator: str | OwnEstimator) -> GridEstimator:
    if callable(estimator):
        return from_own(estimator)
    return ESTIMATORS.get(estimator) or ESTIMATORS[choose("estimator", estimator, ESTIMATORS)]


def decode_packet(
    raw: RawPacket,
    bandwidth: float = 20e6,
    estimator: str | OwnEstimator = "em",
    *,
    detailed: bool = False,
    refine: bool = True,
) -> PacketReport:
    """With ``detailed``, the estimate also learns from the verified packet, and the report has it and the symbols.

    Without ``refine``, a packet gets only the first pass, whatever the estimator.
    """
    packet = raw.header
    time = (raw.detection.position - TRAINING_SAMPLES) / bandwidth
    report = PacketReport(time, BAD_HEADER, None, [], 0, raw.signal_db, raw.detection.offset * bandwidth)
    if not isinstance(packet, Packet):
        return report._replace(outcome=packet.name) if packet else report
    if packet.rate.streams > len(raw.samples):
        return report._replace(outcome="more streams than antennas", packet=packet)
    if packet.rate.streams > 1 and estimator == "sta":
        return report._replace(outcome="two streams with sta", packet=packet)

    received, carrier_offset, clock_offset = demodulate_packet(raw, packet)
    report = report._replace(
        packet=packet, frequency_offset=carrier_offset * bandwidth, clock_offset=1e6 * clock_offset
    )
    payload = PayloadDecoder(packet)
    # An estimator with a start of its own is judged by that.
    if not (refine and grid_estimator(estimator).start):
        layout, rate = data_layout(packet), packet.rate
        first = first_pass(received, layout.pilots, layout.data, rate.constellation, _detector(rate))
        done = payload.first_try(first.llr) and not detailed
        if done or not refine:
            frames = payload.frames
            return report._replace(
                outcome=DECODED if frames else FAILED,
                frames=frames,
                from_pilots=len(frames),
                snr_db=10 * math.log10(first.snr) + _spreading_db(rate.streams, len(layout.tones)),
                passes=1,
                channel=first.channel[None],
                shed=not payload.ok,
            )
    return _refined(report, open_packet(raw, packet, received), payload, estimator, detailed)


def _refined(
    report: PacketReport, frame: GridFrame, payload: PayloadDecoder, estimator: str | OwnEstimator, detailed: bool
) -> PacketReport:
    """The loop, with what the first pass has left in ``payload``."""
    packet, rules, with_pilots = payload.packet, grid_estimator(estimator), copy.copy(frame)
    loop, decoder = run_loop(frame, packet, rules, verified=detailed, payload=payload)
    if detailed:
        loop.final_frames()

    frames, alone = payload.frames, decoder.at_first
    if estimator in ("ls", "lmmse"):
        alone = len(frames)
    elif frames and (rules.start or (alone < len(frames) and packet.rate.streams * packet.rate.constellation.bits > 2)):
        # Beyond QPSK the detector gains from the decoder even with pilots alone, so the first pass does not tell.
        again = len(run_loop(with_pilots, packet, ESTIMATORS["lmmse"])[1].payload.frames)
        alone = min(again if rules.start else max(again, alone), len(frames))
    channel = frame.estimate.channel
    return report._replace(
        outcome=DECODED if frames else FAILED,
        frames=frames,
        from_pilots=alone,
        snr_db=measured_snr_db(frame),
        passes=int(loop.passes[0]),
        selected=frame.used,
        channel=frame.whitening.undo(channel if detailed else channel[:, :, :1]),
        symbols=frame.equalised() if detailed else None,
    )


def demodulate_packet(raw: RawPacket, packet: Packet) -> Demodulated:
    # The detection lies amid the echoes, and amid the antennas' cyclic shifts, which do not move a symbol's edges.
    early = packet.guard / 2 + LEGACY_CYCLIC_SHIFTS[packet.rate.streams - 1] / 2
    return demodulate(raw.samples, data_layout(packet), early, raw.detection.offset)


def open_packet(raw: RawPacket, packet: Packet, received: Complex) -> GridFrame:
    """The packet's (antennas, symbols, subcarriers) on the grid receiver, with the estimate of its pilots."""
    # An HT packet's data may leave by other antennas, or with other delays, than its headers.
    start = None if packet.rate.ht else raw.opening.prior(Spectrum(0.0, _FIRST_DOPPLER))
    return GridFrame(grid_settings(packet), received.transpose(1, 2, 0), start)


def run_loop(
    frame: GridFrame,
    packet: Packet,
    estimator: GridEstimator,
    passes: int = 0,
    *,
    verified: bool = False,
    payload: PayloadDecoder | None = None,
) -> tuple[GridLoop, "LoopDecoder"]:
    """By default the passes follow the packet's length. With ``verified`` the loop's final frames may be asked for."""
    usual = _LEAST_PASSES + packet.symbols // _SYMBOLS_A_PASS if estimator.update else _PILOT_ONLY_PASSES
    decoder = LoopDecoder(payload or PayloadDecoder(packet), verified)
    return GridLoop([frame], estimator, decoder, passes or usual), decoder


def measured_snr_db(frame: GridFrame) -> float:
    """A packet's power over the noise in the whole bandwidth."""
    return frame.snr_db(frame.grid.streams) + _spreading_db(frame.grid.streams, frame.grid.subcarriers)


def _spreading_db(streams: int, subcarriers: int) -> float:
    """From the SNR of one stream on an element to that of the packet."""
    return 10 * math.log10(streams * (subcarriers - 1) / FFT_SIZE)


def _detector(rate: Rate) -> str:
    return "map" if rate.streams * rate.constellation.bits <= _MOST_MAP_BITS else "mmse-pic"


@lru_cache(32)
def grid_settings(packet: Packet) -> Settings:
    layout, (streams, constellation) = data_layout(packet), (packet.rate.streams, packet.rate.constellation)
    grid = Grid(layout.pilots, layout.data)
    grid = grid if streams == 1 else grid.with_stream_delays(np.array(HT_CYCLIC_SHIFTS) / FFT_SIZE)
    return Settings(grid, constellation, _detector(packet.rate), "common")


class LoopDecoder:
    """A packet's `PayloadDecoder` in the loop. It also ends the loop when passes have stopped gaining anything."""

    def __init__(self, payload: PayloadDecoder, verified: bool) -> None:
        self.payload, self._verified, self._symbols = payload, verified, payload.packet.symbols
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
