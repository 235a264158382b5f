"""``gr-rlchest tx``"""

import argparse
import math
import sys
import zlib
from contextlib import ExitStack
from io import BufferedReader
from typing import cast

from rlchest.cli.options.link import add_link_arguments, count, link_from, positive
from rlchest.cli.options.live import add_live_arguments, live_end, rate_from, refuse_flags, send_live
from rlchest.cli.options.recording import refuse_overwriting
from rlchest.cli.session.console import progress_bar, reserve_standard_output
from rlchest.errors import InputError, note
from rlchest.flowgraphs.signals import stop_on_signal
from rlchest.links.link import Link
from rlchest.recordings.atomic import is_stream
from rlchest.recordings.limits import checked_channels


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the file to send; - is standard input")
    parser.add_argument(
        "-o",
        "--output",
        metavar="REC",
        help="SigMF, or raw IQ if it ends in .cf32, .ci16, .ci8 or .cu8",
    )
    add_link_arguments(parser)
    parser.add_argument("--format", help="the samples' datatype (default: the extension, or cf32)")
    parser.add_argument("--rate", type=positive, metavar="HZ", help="samples a second (default: two a symbol)")
    live = add_live_arguments(parser, "where to wait for a receiver")
    live.add_argument(
        "--repeat", type=count, nargs="?", const=math.inf, metavar="N", help="send the file N times, or until stopped"
    )
    live.add_argument(
        "--channels", type=int, metavar="N", help="antennas on the socket (default: the link's receive antennas)"
    )


def run(args: argparse.Namespace) -> int:
    end = live_end(args, "-o REC", args.output is not None)
    link = link_from(args)
    if end != "zmq":
        refuse_flags(args, ("channels",), "--zmq")
    if not end:
        refuse_flags(args, ("repeat",), "--uhd, --soapy and --zmq")
    if args.repeat and is_stream(args.file):
        raise InputError("a pipe cannot be repeated; name a file, or drop --repeat")
    reserve_standard_output()
    with ExitStack() as stack:
        file = (
            cast(BufferedReader, sys.stdin.buffer) if args.file == "-" else stack.enter_context(open(args.file, "rb"))
        )
        size, transfer = (None, None) if is_stream(args.file) else _size_and_name(file)
        return _broadcast(args, end, link, file, transfer) if end else _write(args, link, file, size, transfer)


def _write(args: argparse.Namespace, link: Link, file: BufferedReader, size: int | None, transfer: int | None) -> int:
    from rlchest.flowgraphs.files import send_file

    refuse_overwriting(args.output, [args.link], as_recording=True)
    with progress_bar("sending", size) as progress:
        sink = send_file(
            file, link, args.output, transfer=transfer, sample_rate=args.rate, datatype=args.format, progress=progress
        )
    note(f"wrote {sink.bursts} burst{'s' * (sink.bursts != 1)} of {link.name} to {sink.describe()}")
    return 0


def _broadcast(args: argparse.Namespace, end: str, link: Link, file: BufferedReader, transfer: int | None) -> int:
    antennas = link.rx_antennas if args.channels is None else checked_channels(args.channels, "--channels")
    with stop_on_signal() as stop:
        from rlchest.flowgraphs.sending import Broadcast

        sent = Broadcast(file, link, transfer, args.repeat or 1)
        name, drained = send_live(args, end, sent, rate_from(args, link), antennas, stop)
        if sent.rounds < sent.times and not (sent.rounds and stop()):
            where = "the repeats were over" if sent.rounds else "the end of the file"
            note(f"{'interrupted' if stop() else 'the receiver left'} before {where}")
        if not drained:
            note("interrupted while the last bursts were still queued")
        times = f", the whole file {sent.rounds} time{'s' * (sent.rounds != 1)}" * bool(args.repeat)
        note(f"sent {sent.bursts} burst{'s' * (sent.bursts != 1)} of {link.name} to {name} ({sent.bytes} bytes{times})")
    return 0 if sent.rounds > (not drained) else 1


def _size_and_name(file: BufferedReader) -> tuple[int, int]:
    """A file is named by its CRC-32, so that sending it again fills the gaps of an earlier try."""
    name = 0
    while data := file.read(1 << 20):
        name = zlib.crc32(data, name)
    size = file.tell()
    file.seek(0)
    return size, name
