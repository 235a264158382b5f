"""``gr-rlchest channel``"""

import argparse
import dataclasses
import math
import statistics

from rlchest.cli.options.link import add_link_arguments, changes_from, link_from, positive
from rlchest.cli.options.recording import add_recording_arguments, recording_from, refuse_overwriting
from rlchest.cli.session.console import progress_bar, reserve_standard_output
from rlchest.errors import InputError, note, plain
from rlchest.links.link import Link
from rlchest.recordings import Recording
from rlchest.simulation.channels.fading import FADING_FORMS
from rlchest.simulation.channels.profiles import PROFILE_FORMS, Road, parse_multipath
from rlchest.simulation.channels.radio import Impairments
from rlchest.simulation.channels.walker import DEFAULT_CARRIER, MAX_CARRIER, MIN_CARRIER, Walker

_MEASURED_PACKETS, _READ = 50, 1 << 16


def configure(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    parser.add_argument("-o", "--output", metavar="REC2", required=True, help="the recording to write")
    parser.add_argument("--output-format", metavar="FORMAT", help="its datatype (default: the extension, or cf32)")
    parser.add_argument("--output-rate", type=positive, metavar="HZ", help="its sample rate (default: the input's)")
    add_link_arguments(parser, "the recording's")
    group = parser.add_argument_group("the channel", Impairments.__doc__)
    for field in dataclasses.fields(Impairments):
        meaning = field.metadata["meaning"]
        if field.name == "fading":
            meaning = f"{FADING_FORMS}, {PROFILE_FORMS}"
        shown = field.default not in ("", 0, -1, math.inf, -math.inf)
        group.add_argument(
            f"--{field.name.replace('_', '-')}",
            default=field.default,
            metavar="X",
            help=meaning + f" (default: {field.default})" * shown,
        )


def run(args: argparse.Namespace) -> int:
    impairments = Impairments(**{field.name: getattr(args, field.name) for field in dataclasses.fields(Impairments)})
    reserve_standard_output()
    from rlchest.flowgraphs.files import impair_recording

    with recording_from(args) as recording, progress_bar("fading", recording.samples) as progress:
        refuse_overwriting(args.output, [*args.recordings, args.link, args.fading], as_recording=True)
        link = _link_for(args, recording, impairments)
        if recording.channels != link.tx_antennas:
            cure = f"--channels {link.tx_antennas}" if recording.channels_assumed else "what tx wrote, or its --link"
            raise InputError(f"{link.name} sends on {link.tx_antennas} antennas, not {recording.channels}; give {cure}")
        if isinstance(walker := parse_multipath(args.fading), Walker):
            impairments = dataclasses.replace(impairments, fading=str(_tuned(walker, recording)))
        sink = impair_recording(
            recording,
            link,
            impairments,
            args.output,
            output_rate=args.output_rate,
            datatype=args.output_format,
            progress=progress,
        )
    for text in recording.notes:
        note(text)
    if not sink.keeps_segments and any(segment.skipped for segment in recording.segments):
        note("raw samples cannot mark the recording's gaps, so times in them are wrong; write SigMF to keep those")
    note(f"wrote {sink.describe()}")
    return 0


def _tuned(walker: Walker, recording: Recording) -> Walker:
    """At the recording's centre frequency, unless it has its own."""
    if walker.carrier is None and recording.frequency and MIN_CARRIER <= recording.frequency <= MAX_CARRIER:
        walker = walker._replace(carrier=recording.frequency)
    if walker.carrier is None:
        note(f"the recording gives no usable centre frequency, so {DEFAULT_CARRIER / 1e9:g} GHz is assumed")
    if walker.speed:
        note(
            f"at {(walker.carrier or DEFAULT_CARRIER) / 1e9:g} GHz the walker's echo is shifted by "
            f"{-walker.doppler:.1f} Hz, then by {walker.doppler:+.1f} Hz, for {walker.leg_time:.3g} s each way"
        )
    return walker


def _link_for(args: argparse.Namespace, recording: Recording, impairments: Impairments) -> Link:
    """Recordings of 802.11 come from elsewhere, so what the flags leave open is taken from the samples."""
    stored = recording.link
    if args.link is None and not stored and isinstance(parse_multipath(args.fading), Road | Walker):
        stored = {"preset": "802.11a" if (recording.sample_rate or 0) >= 20e6 else "802.11p"}
        note(f"the recording names no link, so {stored['preset']} is assumed; --link gives another")
    link, given = link_from(args, stored), {plain(key) for key in changes_from(args)}
    if link.family != "wifi":
        return link
    if recording.channels in (1, 2) and recording.channels != link.tx_antennas and "txantennas" not in given:
        link = link.replace(tx_antennas=recording.channels, ht=True)
    if "level" in given or not (
        impairments.pulses or max(-impairments.snr, impairments.tone, impairments.dc) > -math.inf
    ):
        return link
    if recording.samples is None:
        raise InputError("the SNR needs the packets' power, which a pipe cannot show beforehand; give --set level=DB")
    with recording_from(args) as again:
        level = _packet_level(again, link.symbol_rate)
    if level is None:
        raise InputError(
            f"found no {link.name} packet to measure the SNR against; check --rate, or give --set level=DB"
        )
    note(f"the packets' power is {level:.1f} dB, and the SNR counts from that")
    return link.replace(level=level)


def _packet_level(recording: Recording, bandwidth: float) -> float | None:
    """The median power of the first packets, in dB over all antennas."""
    from rlchest.wifi.search.finder import PacketFinder

    finder, levels = PacketFinder(recording.channels, bandwidth, recording.sample_rate), list[float]()
    while len(levels) < _MEASURED_PACKETS:
        samples = recording.read(_READ)
        levels += [
            each.signal_db for each in (finder.push(samples) if samples.size else finder.finish()) if each.header
        ]
        if not samples.size:
            break
    return statistics.median(levels) + 10 * math.log10(recording.channels) if levels else None
