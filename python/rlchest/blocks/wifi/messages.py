"""The messages of the 802.11 blocks (docs/reference/messages.md)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pmt

from rlchest.blocks.base.messages import Fields, pdu, to_pmt
from rlchest.recordings.segments import Moment
from rlchest.sensing.packet_log import Entry, describe
from rlchest.wifi.csi import Csi
from rlchest.wifi.formats.legacy import FFT_SIZE, LEGACY_RATES
from rlchest.wifi.formats.numerology import BANDWIDTHS
from rlchest.wifi.formats.packet import Rate
from rlchest.wifi.formats.table import RATES
from rlchest.wifi.mac import FCS_BYTES
from rlchest.wifi.report import PacketReport

ENCODINGS = tuple(LEGACY_RATES.values())  # by gr-ieee802-11's numbers
_LINK_TYPE = 105  # pcap's number for 802.11 frames with nothing before them
_LEGACY_EDGE = 26  # the highest tone of the L-LTF
_YEAR_2000 = 946_684_800
_TONES = np.unique(np.concatenate([rate.numerology.tones_in_use for rate in RATES.values()]))
MAX_SYMBOLS = 2048  # equalised, in a telemetry PDU: enough to show 64-QAM


def is_date(seconds: float) -> bool:
    """Whether a radio's clock that reads this has been set to the date."""
    return seconds > _YEAR_2000


def packet_entry(report: PacketReport, number: int, frequency: float) -> Entry:
    """The packet log's fields, for a report whose time is on the radio's clock."""
    return describe(report, number, Moment(report.time, 0.0 if is_date(report.time) else None, frequency or None))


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
        "noise_db": report.noise_db,
    }
    shared = pmt.dict_add(to_pmt(entries), pmt.intern("encoding"), pmt.from_uint64(_encoding(packet.rate)))
    for index, frame in enumerate(report.frames):
        metadata = pmt.dict_add(shared, pmt.intern("frame bytes"), pmt.from_uint64(len(frame)))
        if packet.aggregate and (last := report.is_last(index)) is not None:
            metadata = pmt.dict_add(metadata, pmt.intern("last_subframe"), pmt.from_bool(last))
        yield pmt.cons(metadata, to_pmt(frame[:-FCS_BYTES]))


def telemetry_pdu(report: PacketReport, entry: Entry, with_symbols: bool) -> Any:
    """Its vector is the channel at the packet's start, (subcarriers, antennas, streams), or empty without one."""
    channel = np.zeros(0, np.complex64) if report.channel is None else report.channel[0].astype(np.complex64)
    names = "time", "outcome", "rate", "from_pilots", "signal_db", "snr_db", "frequency_offset", "clock_offset"
    entries = {name: getattr(report, name) for name in (*names, "passes", "selected", "shed")}
    if with_symbols and report.symbols is not None:
        symbols = report.symbols.ravel()
        spread = np.linspace(0, len(symbols) - 1, min(len(symbols), MAX_SYMBOLS)).round().astype(int)
        entries["symbols"] = symbols[spread].astype(np.complex64)
    return pdu({**entry, **entries, "crc_ok": np.array([bool(report.frames)])}, channel)


def csi_pdu(csi: Csi, entry: Entry, coherent: bool) -> Any:
    """Its vector is every verified symbol's channel, (symbols, subcarriers, antennas, streams)."""
    arrays = csi._asdict()
    channel = arrays.pop("channel")
    return pdu({**entry, **arrays, "coherent": coherent}, channel)


def csi_of(entries: Fields) -> Csi:
    """Undoes `csi_pdu`, and refuses whatever that could not have sent."""
    frequencies, times = (entries.array(name, [None], np.float64) for name in ("frequencies", "times"))
    channel = entries.array("data", [len(times), len(frequencies), None, None], np.complex64)
    csi = Csi(
        frequencies,
        times,
        channel,
        entries.array("error", channel.shape, np.float32),
        entries.array("training", channel.shape[1:], np.complex64),
        entries.array("mean_error", channel.shape[1:], np.float32),
    )
    spacing = tone_spacing(csi) if len(frequencies) > 1 and np.isfinite(frequencies).all() else 0.0
    if not (spacing * FFT_SIZE in BANDWIDTHS and np.isin(frequencies, _TONES * spacing).all()):
        raise entries.refusal("has 'frequencies' that are not 802.11's subcarriers in rising order")
    return csi


def tone_spacing(csi: Csi) -> float:
    """In Hz."""
    return float(np.diff(csi.frequencies).min())


def optional(entries: Fields, key: str, kind: type) -> Any:
    """As `Fields.value`, but None if the entry is absent."""
    return entries.value(key, kind) if key in entries else None


def _encoding(rate: Rate) -> int:
    """For an HT rate, that of the legacy rate with its modulation and code. Rate 5/6 has none, and takes the last."""
    schemes = [(each.modulation, each.code_rate) for each in ENCODINGS]
    return schemes.index(scheme) if (scheme := (rate.modulation, rate.code_rate)) in schemes else len(schemes) - 1
