"""``gr-rlchest wifi-tx``"""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from typing import IO

from rlchest.cli.options.link import count, positive
from rlchest.cli.options.live import add_live_arguments, live_end, refuse_flags, send_live
from rlchest.cli.options.recording import refuse_overwriting
from rlchest.cli.session.console import progress_bar, reserve_standard_output
from rlchest.errors import InputError, note, plain
from rlchest.flowgraphs.signals import stop_on_signal
from rlchest.recordings.atomic import is_stream
from rlchest.recordings.limits import checked_channels, checked_rate
from rlchest.simulation.channels.walker import DEFAULT_CARRIER
from rlchest.simulation.traffic_recording import record_traffic
from rlchest.wifi.formats.numerology import check_bandwidth
from rlchest.wifi.formats.packet import Rate
from rlchest.wifi.formats.table import RATES, parse_rate
from rlchest.wifi.pcap_reader import PcapReader
from rlchest.wifi.traffic import CapturedTraffic, MadeUpTraffic, Timetable

_MADE_UP = ("packets", "interval", "length", "transmitter")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pcap", metavar="PCAP", nargs="?", help="pcap or pcapng; - is standard input (default: made up)"
    )
    parser.add_argument(
        "-o", "--output", metavar="REC", help="SigMF, or raw IQ if it ends in .cf32, .ci16, .ci8 or .cu8"
    )
    parser.add_argument("--format", help="the samples' datatype (default: the extension, or cf32)")
    parser.add_argument("--rate", type=positive, metavar="HZ", help="samples a second (default: the bandwidth)")
    parser.add_argument(
        "--bandwidth", type=positive, metavar="HZ", help="20e6, 10e6 or 5e6 (default: each frame's own, or 20e6)"
    )
    parser.add_argument(
        "--mcs",
        type=_rate,
        metavar="R",
        help="0 to 15, or a legacy rate from 6M to 54M: of made-up frames (default: 1, or 12M below 20 MHz), "
        "and of captured ones whose own rate cannot be sent",
    )
    parser.add_argument("--keep-silence", action="store_true", help="write long silences to SigMF too")
    group, usual = parser.add_argument_group("made-up traffic, without a PCAP"), MadeUpTraffic
    group.add_argument("--packets", type=count, metavar="N", help=f"how many (default: {usual.packets})")
    group.add_argument("--interval", type=positive, metavar="S", help=f"start to start (default: {usual.interval})")
    group.add_argument("--length", type=count, metavar="BYTES", help=f"with the FCS (default: {usual.length})")
    group.add_argument("--transmitter", metavar="MAC", help=f"its address (default: {usual.transmitter})")
    live = add_live_arguments(parser, "where to wait for a receiver", labels=True)
    live.add_argument("--channels", type=int, metavar="N", help="antennas on the socket (default: the most streams)")


def _rate(text: str) -> Rate:
    """An argument's type. A bare number is an MCS if it can be one."""
    name = plain(text)
    if rate := RATES.get(f"mcs{name}") or RATES.get(name.removesuffix("m")):
        return rate
    raise argparse.ArgumentTypeError(f"must be 0 to 15, or 6M, 9M, 12M, 18M, 24M, 36M, 48M or 54M, not {text!r}")


def run(args: argparse.Namespace) -> int:
    end = live_end(args, "-o REC", args.output is not None, labels=True)
    if end != "zmq":
        refuse_flags(args, ("channels",), "--zmq")
    if end:
        refuse_flags(args, ("keep_silence",), "a recording")
    if args.pcap is not None:
        refuse_flags(args, _MADE_UP, "made-up traffic")
    if args.bandwidth is not None:
        check_bandwidth(args.bandwidth)
    rate = None if args.rate is None else checked_rate(args.rate, "--rate")
    reserve_standard_output()
    with ExitStack() as files:
        file = None if args.pcap is None else _seekable(args.pcap, files)
        if not end:
            refuse_overwriting(args.output, [args.pcap], as_recording=True)
        timetable, whole = _captured(args, file, rate) if file else (Timetable(_made_up(args), rate), True)
        finished = _send(args, end, timetable) if end else _write(args, timetable)
    if timetable.delayed:
        note(
            f"{_counted(timetable.delayed, 'packet')} would have overlapped the one before, "
            f"and went up to {timetable.longest_delay * 1e3:.3g} ms later"
        )
    return 0 if whole and finished else 1


def _seekable(name: str, files: ExitStack) -> IO[bytes]:
    """A capture is read more than once, so a pipe is copied to a temporary file."""
    file = sys.stdin.buffer if name == "-" else files.enter_context(open(name, "rb"))  # noqa: SIM115
    if not is_stream(name):
        return file
    if file.isatty():
        raise InputError("the input is a terminal; pipe a capture in, or name a file")
    copy = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    copy.write(file.read(4))
    iter(PcapReader(copy, name))  # refuses at once what is no capture, and might never end
    shutil.copyfileobj(file, copy)
    return copy


def _made_up(args: argparse.Namespace) -> MadeUpTraffic:
    given = {name: getattr(args, name) for name in _MADE_UP if getattr(args, name) is not None}
    bandwidth = args.bandwidth or 20e6
    rate = args.mcs or parse_rate("MCS1" if bandwidth == 20e6 else 12)
    return MadeUpTraffic(rate, bandwidth=bandwidth, frequency=args.frequency or DEFAULT_CARRIER, **given)


def _captured(args: argparse.Namespace, file: IO[bytes], rate: float | None) -> tuple[Timetable, bool]:
    """With whether it has every record of the capture."""
    reader = PcapReader(file, args.pcap)
    traffic = CapturedTraffic(reader, args.mcs, args.bandwidth, args.frequency)
    timetable = Timetable(traffic, rate)
    skipped = reader.skipped + Counter({"too long for a packet": traffic.too_long})
    if not timetable.packets:
        causes = "; ".join(filter(None, [reader.damage, f"skipped {_listed(skipped, 'record')}" * bool(skipped)]))
        raise InputError(f"{args.pcap} has no frame to send ({causes or 'it is empty'}); give a capture of 802.11")
    if reader.damage:
        note(f"{reader.damage}; the rest is left out")
    if skipped:
        note(f"skipped {_listed(skipped, 'record')}")
    if traffic.changed:
        note(f"not every frame can go as it was captured: sending {_listed(traffic.changed, 'frame')}")
    if len(timetable.bandwidths) > 1:
        note("the frames differ in bandwidth, and wifi decodes one --bandwidth at a time")
    return timetable, not (reader.damage or skipped)


def _write(args: argparse.Namespace, timetable: Timetable) -> bool:
    with progress_bar("sending", timetable.packets) as progress:
        writer, skipped = record_traffic(
            timetable,
            args.output,
            datatype=args.format,
            keep_silence=args.keep_silence,
            dated=args.pcap is not None,
            progress=progress,
        )
    names, rate = " and ".join(map(str, writer.paths)) or "standard output", timetable.sample_rate
    note(
        f"wrote {_counted(timetable.frames, 'frame')} in {_counted(timetable.packets, 'packet')} "
        f"over {(writer.samples + skipped) / rate:.4g} s to {names} ({writer.channels} x {writer.samples} samples "
        f"at {rate / 1e6:.10g} MS/s{f', without {skipped / rate:.4g} s of silence' * bool(skipped)})"
    )
    return True


def _send(args: argparse.Namespace, end: str, timetable: Timetable) -> bool:
    antennas = timetable.antennas if args.channels is None else checked_channels(args.channels, "--channels")
    with stop_on_signal() as stop:
        from rlchest.flowgraphs.sending import TimedPackets

        sent = TimedPackets(timetable)
        name, drained = send_live(args, end, sent, timetable.sample_rate, antennas, stop)
        if sent.packets < timetable.packets:
            note(f"{'interrupted' if stop() else 'the receiver left'} before the last packet")
        if not drained:
            note("interrupted while the last packets were still queued")
        note(f"sent {_counted(sent.packets, 'packet')} to {name}")
    return drained and sent.packets == timetable.packets


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _listed(counts: Counter[str], noun: str) -> str:
    return ", ".join(f"{_counted(number, noun)} {cause}" for cause, number in counts.most_common())
