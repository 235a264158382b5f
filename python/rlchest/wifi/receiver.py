"""Decodes one packet on the grid receiver."""

import copy
import math
from dataclasses import replace
from functools import lru_cache
from time import monotonic
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import choose
from rlchest.estimation.own import OwnEstimator
from rlchest.grid.estimators import GRID_ESTIMATORS, GridEstimator, from_own
from rlchest.grid.first_pass import FirstPass, first_pass
from rlchest.grid.fit import Spectrum
from rlchest.grid.frame import GridFrame, Settings
from rlchest.grid.layout import Grid
from rlchest.grid.loop import GridLoop
from rlchest.grid.sta import spectral_temporal_averaging
from rlchest.wifi.demodulation import Demodulated, demodulate, without_pulses
from rlchest.wifi.fields import (
    HT_CYCLIC_SHIFTS,
    LEGACY_CYCLIC_SHIFTS,
    SIGNAL_SYMBOL,
    data_layout,
    plain_layout,
    signal_signs,
)
from rlchest.wifi.finder import RawPacket
from rlchest.wifi.loop import LoopDecoder
from rlchest.wifi.motion import only_fades
from rlchest.wifi.payload import PayloadDecoder
from rlchest.wifi.rates import FFT_SIZE, TRAINING_SAMPLES, Packet, Rate

ESTIMATORS = {**GRID_ESTIMATORS, "sta": GridEstimator(start=spectral_temporal_averaging)}
DECODED, FAILED, BAD_HEADER = "decoded", "failed", "bad header"
PATIENCE = 0.1  # seconds that a live packet may wait for the loop, and again that the loop may go on past that
_FIRST_DOPPLER = 2.0**-8  # where the search starts, in cycles a symbol: 490 Hz at 10 MHz
_REFIT_WIDENING = 2.5  # fitting again for every smaller change took 18% longer on the highway, with the same errors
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
    shed: bool = False  # a live receiver was behind, and gave it less than its full effort

    @property
    def rate(self) -> str | None:
        """Its name, such as "12" or "MCS9". None without a header that could be used."""
        return self.packet.rate.name if self.packet else None


def grid_estimator(estimator: str | OwnEstimator) -> GridEstimator:
    if callable(estimator):
        return from_own(estimator)
    return ESTIMATORS.get(estimator) or ESTIMATORS[choose("estimator", estimator, ESTIMATORS)]


def decode_packet(
    raw: RawPacket, bandwidth: float = 20e6, estimator: str | OwnEstimator = "em", *, detailed: bool = False
) -> PacketReport:
    """With ``detailed``, the estimate also learns from the verified packet, and the report has it and the symbols.

    A packet that is past its deadline gets only the first pass, whatever the estimator.
    """
    packet, (position, carrier_offset, _) = raw.header, raw.detection
    time = (position - TRAINING_SAMPLES) / bandwidth
    if not isinstance(packet, Packet):
        outcome = packet.name if packet else BAD_HEADER
        return PacketReport(time, outcome, None, [], 0, raw.signal_db, carrier_offset * bandwidth)
    rate, rules = packet.rate, grid_estimator(estimator)
    if rate.streams > len(raw.samples) or (rate.streams > 1 and estimator == "sta"):
        outcome = "more streams than antennas" if rate.streams > len(raw.samples) else "two streams with sta"
        return PacketReport(time, outcome, packet, [], 0, raw.signal_db, carrier_offset * bandwidth)

    payload, late = PayloadDecoder(packet), monotonic() > raw.deadline
    received, carrier_offset, clock_offset, _ = demodulated = demodulate_packet(raw, packet)
    measured = raw.signal_db, carrier_offset * bandwidth, 1e6 * clock_offset
    if late or not rules.start:  # an estimator with a start of its own is judged by that
        first = _first_pass(packet, received)
        done = payload.first_try(first.llr) and not (detailed or rules.start)
        if done or late:
            frames, snr_db = payload.frames, 10 * math.log10(first.snr) + _spreading_db(rate.streams, received.shape[2])
            found = DECODED if frames else FAILED, packet, frames, len(frames)
            return PacketReport(time, *found, *measured, snr_db, 1, channel=first.channel[None], shed=not done)
    report = PacketReport(time, FAILED, packet, [], 0, *measured)
    return _refined(report, raw, demodulated, payload, estimator, detailed)


def _first_pass(packet: Packet, received: Complex) -> FirstPass:
    if not packet.rate.ht:
        received = received.copy()
        received.view(np.float32)[:, SIGNAL_SYMBOL] *= signal_signs(packet).repeat(
            2
        )  # as reals, so inf gives no warning
    return first_pass(received, plain_layout(packet)[1], packet.rate.constellation, _detector(packet.rate))


def _refined(
    report: PacketReport,
    raw: RawPacket,
    demodulated: Demodulated,
    payload: PayloadDecoder,
    estimator: str | OwnEstimator,
    detailed: bool,
) -> PacketReport:
    """The loop, on what the first pass has left in ``payload``."""
    packet, rules, deadline = payload.packet, grid_estimator(estimator), raw.deadline + PATIENCE
    if (blanked := without_pulses(raw.samples)) is not None:
        demodulated = demodulate_packet(raw._replace(samples=blanked), packet)
    smooth = packet.rate.streams == 1 and only_fades(demodulated.turns)
    frame = open_packet(raw, packet, demodulated.received, common_phase=not smooth)
    with_pilots = copy.copy(frame)
    loop = (decoder := LoopDecoder(payload, detailed, deadline=deadline)).run(frame, rules)
    passes, shed = int(loop.passes[0]), decoder.cut_short
    if rules.update and not shed and decoder.may_be_locked(frame):
        frame = open_packet(raw, packet, demodulated.received)
        retry = LoopDecoder(payload, detailed, deadline=deadline, cautious=True)
        loop = retry.run(frame, rules)
        passes, shed = passes + int(loop.passes[0]), retry.cut_short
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
        passes=passes,
        selected=frame.used,
        channel=frame.whitening.undo(channel if detailed else channel[:, :, :1]),
        symbols=frame.equalised() if detailed else None,
        shed=shed,
    )


def demodulate_packet(raw: RawPacket, packet: Packet) -> Demodulated:
    # The detection lies amid the echoes, and amid the antennas' cyclic shifts, which do not move a symbol's edges.
    early = packet.guard / 2 + LEGACY_CYCLIC_SHIFTS[packet.rate.streams - 1] / 2
    return demodulate(raw.samples, plain_layout(packet)[0], early, raw.detection.offset)


def open_packet(raw: RawPacket, packet: Packet, received: Complex, *, common_phase: bool = True) -> GridFrame:
    """The packet's (antennas, symbols, subcarriers) on the grid receiver, with the estimate of its pilots."""
    # An HT packet's data may leave by other antennas, or with other delays, than its headers.
    start = None if packet.rate.ht else raw.opening.prior(Spectrum(0.0, _FIRST_DOPPLER))
    settings = grid_settings(packet) if common_phase else replace(grid_settings(packet), phase_tracking="off")
    return GridFrame(settings, received.transpose(1, 2, 0), start)


def run_loop(
    frame: GridFrame, packet: Packet, estimator: GridEstimator, passes: int = 0, *, verified: bool = False
) -> tuple[GridLoop, LoopDecoder]:
    """By default the passes follow the packet's length. With ``verified`` the loop's final frames may be asked for."""
    decoder = LoopDecoder(PayloadDecoder(packet), verified)
    return decoder.run(frame, estimator, passes), decoder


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
    return Settings(grid, constellation, _detector(packet.rate), "common", refit_widening=_REFIT_WIDENING)
