"""The messages of the 802.11 blocks (docs/reference/messages.md)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pmt

from rlchest.blocks.base.messages import pdu, to_pmt
from rlchest.wifi.formats.legacy import FFT_SIZE, LEGACY_RATES
from rlchest.wifi.formats.packet import Rate
from rlchest.wifi.mac import FCS_BYTES
from rlchest.wifi.report import PacketReport

ENCODINGS = tuple(LEGACY_RATES.values())  # by gr-ieee802-11's numbers
_LINK_TYPE = 105  # pcap's number for 802.11 frames with nothing before them
_LEGACY_EDGE = 26  # the highest tone of the L-LTF


def frame_pdus(report: PacketReport, number: int, bandwidth: float, frequency: float) -> Iterator[Any]:
    """Each frame without its FCS. The dictionary has gr-ieee802-11's entries, in its types, and then ours."""
    packet, channel = report.packet, report.channel
    if not report.frames or packet is None or channel is None:
        return
    tones = np.r_[-_LEGACY_EDGE:0, 1 : _LEGACY_EDGE + 1] + channel.shape[1] // 2
    entries = {
        "snr": report.snr_db,
        "nominal frequency": frequency,
        "frequency offset": report.frequency_offset,
        "beta": 0.0,  # the phase that the equaliser has yet to remove; our channel includes it
        "csi": (FFT_SIZE**0.5 * channel[0, tones, 0, 0]).astype(np.complex64),  # as an unnormalised FFT gives it
        "dlt": _LINK_TYPE,
        "number": number,
        "time": report.time,
        "bandwidth": float(bandwidth),
        "rate": packet.rate.name,
        "short_guard": packet.short_guard,
        "aggregate": packet.aggregate,
        "signal_db": report.signal_db,
    }
    shared = pmt.dict_add(to_pmt(entries), pmt.intern("encoding"), pmt.from_uint64(_encoding(packet.rate)))
    for index, frame in enumerate(report.frames):
        metadata = pmt.dict_add(shared, pmt.intern("frame bytes"), pmt.from_uint64(len(frame)))
        if packet.aggregate and (last := report.is_last(index)) is not None:
            metadata = pmt.dict_add(metadata, pmt.intern("last_subframe"), pmt.from_bool(last))
        yield pmt.cons(metadata, to_pmt(frame[:-FCS_BYTES]))


def telemetry_pdu(report: PacketReport, number: int) -> Any:
    """Its vector is the channel at the packet's start, (subcarriers, antennas, streams), or empty without one."""
    channel = np.zeros(0, np.complex64) if report.channel is None else report.channel[0].astype(np.complex64)
    names = "time", "outcome", "rate", "from_pilots", "signal_db", "snr_db", "frequency_offset", "clock_offset"
    entries = {name: getattr(report, name) for name in (*names, "passes", "selected", "shed")}
    counts = {"number": number, "frames": len(report.frames), "crc_ok": np.array([bool(report.frames)])}
    return pdu(entries | counts, channel)


def _encoding(rate: Rate) -> int:
    """For an HT rate, that of the legacy rate with its modulation and code. Rate 5/6 has none, and takes the last."""
    schemes = [(each.modulation, each.code_rate) for each in ENCODINGS]
    return schemes.index(scheme) if (scheme := (rate.modulation, rate.code_rate)) in schemes else len(schemes) - 1
