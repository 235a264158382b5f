"""Decodes one packet on the grid receiver."""

import copy
import math
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import choose, warn_of_fault
from rlchest.estimation.own import OwnEstimator, raised_by_own_estimator
from rlchest.grid.estimators.sta import spectral_temporal_averaging
from rlchest.grid.estimators.table import GRID_ESTIMATORS, GridEstimator, from_own
from rlchest.grid.fit.lmmse import Spectrum
from rlchest.grid.frame import GridFrame, Settings
from rlchest.grid.layout import Grid
from rlchest.runtime.cache import cached_arrays
from rlchest.wifi.demodulation import LEAD, Demodulated, demodulate, packet_dc, without_pulses
from rlchest.wifi.extent import falls_silent, missing_samples, preamble_snr_db
from rlchest.wifi.first_pass.estimate import FirstPass, first_pass
from rlchest.wifi.formats.layouts import data_layout, plain_layout
from rlchest.wifi.formats.legacy import SYMBOL_SAMPLES, TRAINING_SAMPLES
from rlchest.wifi.formats.packet import TOO_FEW_ANTENNAS, Packet, Rate
from rlchest.wifi.loop import LoopDecoder, only_fades
from rlchest.wifi.measurement import NOTHING, Wanted, with_cause, with_measurements
from rlchest.wifi.payload import PayloadDecoder
from rlchest.wifi.report import BAD_HEADER, CUT, DECODED, FAILED, FAULT, PacketReport
from rlchest.wifi.search.finder import RawPacket

ESTIMATORS = {**GRID_ESTIMATORS, "sta": GridEstimator(start=spectral_temporal_averaging)}
PATIENCE = 0.1  # seconds that a live packet may wait for the loop, and again that the loop may go on past that
_FIRST_DOPPLER = 2.0**-8  # where the search starts, in cycles a symbol: 490 Hz at 10 MHz
_REFIT_WIDENING = 2.5  # a smaller growth of the prior's spread is not worth a new fit: it changes no errors
_MAX_MAP_BITS = 8  # in an element
_SPARE_SYMBOLS = 2  # a packet can lose less than this of its end and still decode, since the end may be all pad
_MAX_MISSING = 0.8  # of a symbol's samples; the grid receiver fills a shorter gap from the decoder


class _Options(NamedTuple):
    bandwidth: float
    estimator: str | OwnEstimator
    detailed: bool
    wanted: Wanted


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
    wanted: Wanted = NOTHING,
) -> PacketReport:
    """With ``detailed``, the estimate also learns from the verified packet, and the report has it and the symbols.

    A packet that is past its deadline gets only the first pass, whatever the estimator and whatever is ``wanted``.
    """
    position, carrier_offset, _ = raw.detection
    time, packet = (position - TRAINING_SAMPLES) / bandwidth, raw.header if isinstance(raw.header, Packet) else None
    report = PacketReport(time, FAULT, packet, [], 0, raw.signal_db, carrier_offset * bandwidth)
    try:
        if reason := _why_undecodable(raw, estimator):
            return report._replace(outcome=reason)
        assert packet
        options = _Options(bandwidth, estimator, detailed, wanted)
        end = raw.samples[:, packet.samples - _SPARE_SYMBOLS * SYMBOL_SAMPLES : packet.samples]
        if end.size and (end.item(0) or end.any()):
            report = _decode(report, raw, packet, options)
            report = report if report.frames and report.passes == 1 else _checked_for_truncation(report, raw)
        else:
            report = _decode_cut(report, raw, packet, options)
        return with_cause(report, raw.samples) if wanted.quality and report.outcome == FAILED else report
    except Exception as error:
        if raised_by_own_estimator(error):
            raise
        warn_of_fault(error, "a packet")
        return report._replace(outcome=FAULT, frames=[], from_pilots=0, csi=None)


def _why_undecodable(raw: RawPacket, estimator: str | OwnEstimator) -> str | None:
    """The outcome of a packet whose data cannot be tried."""
    header, antennas = raw.header, len(raw.samples)
    if header is None:
        return FAULT if raw.header_pass is None else CUT if missing_samples(raw.samples)[LEAD:].any() else BAD_HEADER
    if not isinstance(header, Packet):
        return header.name(antennas)
    if header.rate.streams == 1:
        return None
    max_streams = {TOO_FEW_ANTENNAS: antennas, "two streams with sta": 1 if estimator == "sta" else math.inf}
    return " + ".join(name for name, most in max_streams.items() if header.rate.streams > most)


def _checked_for_truncation(report: PacketReport, raw: RawPacket) -> PacketReport:
    """A packet that lacks samples, or whose signal stops, is reported as cut. Only its preamble shows its true SNR."""
    assert report.packet
    samples = raw.samples[:, : report.packet.samples]
    snr_db = preamble_snr_db(samples, raw.detection.offset)
    if not (missing_samples(samples)[LEAD:].any() or (not report.has_last and falls_silent(samples, snr_db))):
        return report
    outcome = DECODED if report.frames else CUT
    return report._replace(outcome=outcome, snr_db=report.snr_db if math.isnan(snr_db) else snr_db)


def _decode_cut(report: PacketReport, raw: RawPacket, packet: Packet, options: _Options) -> PacketReport:
    """A packet whose end is missing. Only an aggregate can still give frames, so nothing else is decoded."""
    snr_db, present = preamble_snr_db(raw.samples, raw.detection.offset), np.flatnonzero(raw.samples.any(axis=0))
    symbols = -(-(int(present[-1]) - packet.preamble_samples) // packet.symbol_samples)
    if packet.aggregate and symbols > 0:
        # The shortened packet ends in erased symbols, so that its tail constrains none of the bits that came.
        shortened = packet.shortened(symbols + _SPARE_SYMBOLS)
        report = _decode(report, raw._replace(samples=raw.samples[:, : shortened.samples]), shortened, options)
    # The pilots of a very weak packet are lost in the noise although it goes on.
    too_weak = snr_db < 0 and raw.samples[:, -SYMBOL_SAMPLES:].any()
    outcome = DECODED if report.frames else FAILED if too_weak else CUT
    snr_db = report.snr_db if math.isnan(snr_db) else snr_db
    return report._replace(outcome=outcome, snr_db=snr_db, has_last=False)


def _decode(report: PacketReport, raw: RawPacket, packet: Packet, options: _Options) -> PacketReport:
    """The first pass, and the loop if that leaves frames undecoded."""
    bandwidth, estimator, detailed, wanted = options
    if (short := packet.samples - raw.samples.shape[1]) > 0:
        raw = raw._replace(samples=np.pad(raw.samples, [(0, 0), (0, short)]))
    payload, rules, late = PayloadDecoder(packet), grid_estimator(estimator), monotonic() > raw.deadline
    received, carrier_offset, clock_offset, _ = demodulated = demodulate_packet(raw, packet)
    measured = report.signal_db, carrier_offset * bandwidth, 1e6 * clock_offset
    if late or not rules.start:  # a custom initial estimate skips the fast path
        first = _first_pass(packet, received)
        done = payload.first_try(first.llr) and not (detailed or rules.start)
        if done or late:
            frames, snr_db = payload.frames, 10 * math.log10(first.snr * power_share(packet))
            found = DECODED if frames else FAILED, report.packet, frames, len(frames)
            shed, channel = not done or (late and wanted.csi), first.channel[None]
            report = PacketReport(
                report.time, *found, *measured, snr_db, 1, 0.0, channel, None, shed, payload.has_last, payload.psdu
            )
            return (
                report
                if late or not any(wanted)
                else with_measurements(report, payload, demodulated, bandwidth, wanted)
            )
    report = PacketReport(report.time, FAILED, report.packet, [], 0, *measured)
    demodulated = _repaired(raw, packet) or demodulated
    report = _refined(report, raw, demodulated, payload, options)
    return with_measurements(report, payload, demodulated, bandwidth, wanted) if report.frames else report


def _first_pass(packet: Packet, received: Complex) -> FirstPass:
    if signal := packet.rate.format.signal_signs(packet):
        received, (row, signs) = received.copy(), signal
        received[:, row] *= signs
    return first_pass(received, plain_layout(packet)[1], packet.rate.constellation, _detector(packet.rate))


def _refined(
    report: PacketReport, raw: RawPacket, demodulated: Demodulated, payload: PayloadDecoder, options: _Options
) -> PacketReport:
    """The loop, on what the first pass has left in ``payload``."""
    _, estimator, detailed, wanted = options
    packet, rules, deadline = payload.packet, grid_estimator(estimator), raw.deadline + PATIENCE
    smooth = packet.space_time_streams == 1 and only_fades(demodulated.phasors)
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
        # A live packet that has no time left for this count is credited to the pilots.
        again = len(frames)
        if monotonic() < deadline:
            counter = LoopDecoder(PayloadDecoder(packet), False, deadline=deadline)
            counter.run(with_pilots, ESTIMATORS["lmmse"])
            again = again if counter.cut_short else len(counter.payload.frames)
        alone = min(again if rules.start else max(again, alone), len(frames))
    channel = frame.estimate.channel
    return report._replace(
        outcome=DECODED if frames else FAILED,
        frames=frames,
        from_pilots=alone,
        snr_db=measured_snr_db(frame, packet),
        passes=passes,
        selected=frame.used,
        channel=frame.whitening.undo(channel if detailed else channel[:, :, :1]),
        symbols=frame.equalised() if detailed or (not frames and (wanted.quality or wanted.symbols)) else None,
        shed=shed,
        has_last=payload.has_last,
        psdu=payload.psdu,
    )


def _repaired(raw: RawPacket, packet: Packet) -> Demodulated | None:
    """The packet with its pulses blanked and its missing symbols erased, or None if it has neither."""
    blanked, missing = without_pulses(raw.samples), missing_samples(raw.samples[:, : packet.samples])
    if not missing[LEAD:].any():
        return None if blanked is None else demodulate_packet(raw._replace(samples=blanked), packet)
    samples = np.array(raw.samples if blanked is None else blanked)
    dc = packet_dc(samples[:, : LEAD + TRAINING_SAMPLES], raw.detection.offset)
    samples[:, np.flatnonzero(missing)] = dc[:, None]  # a gap has no DC offset, and must not pull its estimate to 0
    demodulated = demodulate_packet(raw._replace(samples=samples), packet)
    windows = LEAD + plain_layout(packet)[0].starts[:, None] + np.arange(packet.rate.numerology.fft_size)
    demodulated.received[:, missing[windows].mean(axis=1) > _MAX_MISSING] = 0
    return demodulated


def demodulate_packet(raw: RawPacket, packet: Packet) -> Demodulated:
    # The detected time is the centre of the echoes and of the cyclic shifts, but shifts do not move a symbol's edges.
    early = packet.guard / 2 + packet.rate.format.legacy_shifts[packet.space_time_streams - 1] / 2
    return demodulate(raw.samples, plain_layout(packet)[0], early, raw.detection.offset)


def open_packet(raw: RawPacket, packet: Packet, received: Complex, *, common_phase: bool = True) -> GridFrame:
    """The packet's (antennas, symbols, subcarriers) on the grid receiver, with the estimate of its pilots."""
    headers = raw.header_pass if packet.rate.format.shares_header_channel else None
    start = headers.prior(Spectrum(0.0, _FIRST_DOPPLER)) if headers else None
    settings = grid_settings(packet) if common_phase else replace(grid_settings(packet), phase_tracking="off")
    return GridFrame(settings, received.transpose(1, 2, 0), start)


def measured_snr_db(frame: GridFrame, packet: Packet) -> float:
    """A packet's power over the noise in the whole bandwidth."""
    return frame.snr_db(frame.grid.streams) + 10 * math.log10(power_share(packet))


def power_share(packet: Packet) -> float:
    """The packet's SNR over that of one stream on one element."""
    return packet.space_time_streams * packet.rate.numerology.used_tones / packet.rate.numerology.fft_size


def _detector(rate: Rate) -> str:
    return "map" if rate.streams * rate.constellation.bits <= _MAX_MAP_BITS else "mmse-pic"


@cached_arrays
def grid_settings(packet: Packet) -> Settings:
    layout, rate = data_layout(packet), packet.rate
    grid, shifts = Grid(layout.pilots, layout.data), rate.format.cyclic_shifts[: packet.space_time_streams]
    grid = grid.with_stream_delays(np.array(shifts) / rate.numerology.fft_size) if any(shifts) else grid
    return Settings(grid, rate.constellation, _detector(rate), "common", refit_widening=_REFIT_WIDENING)
