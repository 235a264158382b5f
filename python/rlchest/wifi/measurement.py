"""What is measured of a packet on request: its CSI, its EVM and equalised symbols, and why it failed."""

import math
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index
from rlchest.detection.posterior import Estimate
from rlchest.grid.frame import unbiased_mmse
from rlchest.waveform.dsp.levels import peaks_are_clipped
from rlchest.wifi.csi import ChannelFit, Csi, fit_channel, least_squares
from rlchest.wifi.demodulation import LEAD, Demodulated, without_pulses
from rlchest.wifi.formats.layouts import data_layout, filled_layout, training_rows
from rlchest.wifi.formats.legacy import SYMBOL_SAMPLES, TRAINING_SAMPLES
from rlchest.wifi.formats.packet import Packet, Rate
from rlchest.wifi.payload import PayloadDecoder
from rlchest.wifi.report import PacketReport

_CODING_GAP_DB = 7.0  # from Shannon's limit, within which the convolutional code may well fail
_OVERLAPPED = 2.0  # the power of a stretch of a packet over its preamble's, which fading does not reach so soon
_STRETCH = 4 * SYMBOL_SAMPLES


class Wanted(NamedTuple):
    """What to measure. The default costs nothing."""

    csi: bool = False
    transmitters: frozenset[str] = frozenset()  # whose CSI; empty for all
    quality: bool = False  # of every packet: `evm_db` and `cause`
    symbols: bool = False

    def csi_of(self, report: PacketReport) -> bool:
        return self.csi and (not self.transmitters or report.transmitter in self.transmitters)


NOTHING = Wanted()


def with_measurements(
    report: PacketReport, payload: PayloadDecoder, demodulated: Demodulated, bandwidth: float, wanted: Wanted
) -> PacketReport:
    """For a packet that gave a frame."""
    if not (wanted.csi_of(report) or wanted.quality or wanted.symbols):
        return report
    packet, (bits, verified) = payload.packet, payload.verified_bits()
    layout, numerology, streams = data_layout(packet), packet.rate.numerology, packet.space_time_streams
    known = len(layout.starts) - packet.symbols
    rows, used = np.r_[:known, known + np.flatnonzero(verified)], numerology.long_training != 0
    sent = filled_layout(packet, bits)[rows][:, used].astype(complex)
    received = demodulated.received.transpose(1, 2, 0)[rows][:, used].astype(complex)
    # The detected time lies amid the cyclic shifts of the legacy preamble.
    shifts = packet.rate.format.cyclic_shifts[:streams], packet.rate.format.legacy_shifts[:streams]
    fit = fit_channel(received, sent, layout.starts[rows], numerology, np.subtract(shifts[0], np.mean(shifts[1])))

    is_data = layout.data[rows][:, used]
    symbols = _equalised(fit, is_data)
    report = report._replace(evm_db=_evm_db(symbols, sent[is_data]))
    if wanted.symbols and report.symbols is None:
        report = report._replace(symbols=symbols)
    if not wanted.csi_of(report):
        return report
    training = training_rows(packet)
    csi = Csi(
        numerology.tones_in_use * (bandwidth / numerology.fft_size),
        report.time + _middles(packet, layout.starts[rows], demodulated.clock_offset) / bandwidth,
        fit.channel.astype(np.complex64),
        fit.error.astype(np.float32),
        least_squares(received[training], sent[training]).astype(np.complex64),
        fit.mean_error.astype(np.float32),
    )
    return report._replace(csi=csi)


def with_cause(report: PacketReport, samples: Complex) -> PacketReport:
    """For a packet that failed. Its EVM is to the nearest points, and so is too low where many are wrong."""
    packet = report.packet
    assert packet
    if report.symbols is not None:
        points, some = packet.rate.constellation.points, report.symbols[:4096]
        report = report._replace(evm_db=_evm_db(some, points[abs(some[..., None] - points).argmin(axis=-1)]))
    return report._replace(cause=_cause(report, packet, samples[:, : packet.samples]))


def needed_snr_db(rate: Rate) -> float:
    """Under it, noise alone may explain a failure."""
    return 10 * math.log10(2 ** (rate.data_bits / rate.streams / rate.numerology.fft_size) - 1) + _CODING_GAP_DB


def _cause(report: PacketReport, packet: Packet, samples: Complex) -> str | None:
    if report.shed:
        return "not refined under load"
    if peaks_are_clipped(samples):
        return "clipped"
    power = np.sum(abs(samples.astype(complex) - samples.mean(axis=1, keepdims=True)) ** 2, axis=0)
    stretches = power[: len(power) // _STRETCH * _STRETCH].reshape(-1, _STRETCH).mean(axis=1)
    if stretches.max(initial=0) > _OVERLAPPED * power[LEAD : LEAD + TRAINING_SAMPLES].mean():
        return "a stronger signal overlaps it"
    if without_pulses(samples) is not None:
        return "pulses"
    return "too weak or too distorted for its rate" if report.snr_db < needed_snr_db(packet.rate) else None


def _middles(packet: Packet, starts: Index, clock_offset: float) -> Index:
    """Of the symbols with their guard intervals, in samples from the packet's start."""
    numerology = packet.rate.numerology
    guard = np.where(LEAD + starts < packet.preamble_samples, numerology.guard, packet.guard)
    return LEAD + starts * (1 + clock_offset) + (numerology.fft_size - guard) / 2


def _equalised(fit: ChannelFit, is_data: Index) -> Complex:
    """(data elements, streams)"""
    weights = fit.noise_var**-0.5
    received = (fit.received[is_data] * weights).astype(np.complex64)
    channel = (fit.channel[is_data] * weights[:, None]).astype(np.complex64)
    return unbiased_mmse(received[:, None], Estimate(channel, np.ones(len(channel), np.float32)))


def _evm_db(symbols: Complex, sent: Complex) -> float:
    return 10 * math.log10(np.mean(abs(symbols - sent) ** 2) + 1e-20) if sent.size else math.nan
