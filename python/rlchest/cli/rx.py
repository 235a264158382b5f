"""``gr-rlchest rx``"""

import argparse
from contextlib import ExitStack

from rlchest.cli.options.estimator_file import estimator_from
from rlchest.cli.options.link import DEFAULT_MAX_COST, add_link_arguments, link_from, positive, refuse_costly, size
from rlchest.cli.options.live import (
    add_duration_argument,
    add_live_arguments,
    live_end,
    rate_from,
    refuse_flags,
)
from rlchest.cli.options.recording import add_recording_arguments, recording_from
from rlchest.cli.options.session import add_session_arguments, check_outputs, protect_inputs
from rlchest.cli.session.console import reserve_standard_output
from rlchest.cli.session.file_session import FileSession
from rlchest.cli.session.source import Replay
from rlchest.errors import InputError
from rlchest.flowgraphs.signals import stop_on_signal
from rlchest.links.link import Link
from rlchest.recordings import Recording
from rlchest.transfer.assembly import DEFAULT_MAX_GAP
from rlchest.transfer.bursts import check_offset
from rlchest.waveform.dsp.resample import check_rate


def configure(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser, nargs="*")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the file to write; - is standard output")
    add_link_arguments(parser, "the recording's, or mimo-2x4")
    parser.add_argument(
        "--estimator", metavar="E", help="the channel estimator, or your own as FILE.py:NAME (default: the link's)"
    )
    parser.add_argument("--passes", metavar="N", help="detector-decoder passes (default: the link's)")
    parser.add_argument(
        "--offset",
        type=float,
        metavar="HZ",
        help="the signal's frequency from the centre, which picks one of several (default: search the whole band)",
    )
    add_session_arguments(parser)
    parser.add_argument("--transfer", type=int, metavar="N", help="which file to keep, if several were sent")
    parser.add_argument(
        "--max-gap",
        type=size,
        default=DEFAULT_MAX_GAP,
        metavar="BYTES",
        help="the most zeros to write for bytes sent before the capture (default: 64 MiB)",
    )
    parser.add_argument(
        "--max-cost",
        type=positive,
        default=DEFAULT_MAX_COST,
        metavar="S",
        help=f"refuse a recording's own link if a frame could take more seconds (default: {DEFAULT_MAX_COST:g})",
    )
    parser.add_argument("--publish", metavar="ADDRESS", help="publish each burst's measurements as JSON over ZeroMQ")
    live = add_live_arguments(parser, "the sender to connect to")
    live.add_argument("--keep-listening", action="store_true", help="do not end when the file is whole")
    add_duration_argument(live)


def run(args: argparse.Namespace) -> int:
    end = live_end(args, "a recording", bool(args.recordings))
    if not end:
        refuse_flags(args, ("keep_listening", "duration"), "--uhd, --soapy and --zmq")
    check_outputs(args)
    reserve_standard_output()
    with stop_on_signal() as stop, ExitStack() as files:
        session = _live_session(args, end) if end else _replay_session(args, files.enter_context(recording_from(args)))
        check_offset(args.offset, session.source.sample_rate)
        session.run(stop)
        session.report()
    return 0 if session.complete else 1


def _replay_session(args: argparse.Namespace, recording: Recording) -> FileSession:
    protect_inputs(args, args.link)
    link = link_from(args, recording.link, estimator=estimator_from(args.estimator), passes=args.passes)
    notes = _check_fit(recording, link, link_given=args.link is not None)
    if args.link is None and recording.link:
        refuse_costly(link, recording.link, recording.channels, args.max_cost)
    session = FileSession(args, Replay(recording, link.sample_rate), link, notes)
    session.unsuitable = _unsuitable_rate(recording, link) if args.rate is None else None
    session.rate_is_given, session.datatype = recording.sample_rate is not None, recording.datatype
    session.antennas_are_guessed = args.channels is not None or recording.channels_assumed
    return session


def _live_session(args: argparse.Namespace, end: str) -> FileSession:
    from rlchest.cli.session.live_input import LiveInput, antennas_from

    protect_inputs(args, args.link)
    link = link_from(args, estimator=estimator_from(args.estimator), passes=args.passes)
    link.require_real_estimator()
    antennas = antennas_from(args, link.rx_antennas)
    link.replace(rx_antennas=antennas)  # refuses too many before a device is touched
    cure = "'gr-rlchest bench' gives the rate that it sustains"
    live = LiveInput(args, end, antennas, rate_from(args, link), link.name, link.symbol_rate, cure)
    other = f"{link.name} has {link.rx_antennas} receive antennas; decoding with {antennas}"
    session = FileSession(args, live, link, [other] * (antennas != link.rx_antennas))
    session.antennas_are_guessed, session.datatype = live.raw_format is not None, live.raw_format or ""
    return session


def _unsuitable_rate(recording: Recording, link: Link) -> str | None:
    """A recording whose own rate cannot carry the link is still valid input: it holds some other signal."""
    try:
        check_rate(recording.sample_rate or link.sample_rate, link.sample_rate)
    except InputError as error:
        return f"{error} (--rate, --link)"
    return None


def _check_fit(recording: Recording, link: Link, link_given: bool) -> list[str]:
    """Refuse what is ambiguous. Returns notes on what is assumed."""
    recording.require_complex()
    if recording.channels_assumed and link.rx_antennas > 1:
        raise InputError(
            f"raw samples do not say how many antennas they hold; give --channels N, such as {link.rx_antennas}"
        )
    notes = []
    if not (link_given or recording.link):
        notes.append(f"the recording names no link, so {link.name} is assumed; --link gives another")
    if recording.sample_rate is None:
        notes.append(f"the recording gives no rate, so {link.sample_rate:g} Hz is assumed; --rate gives another")
    if recording.channels != link.rx_antennas:
        notes.append(
            f"{link.name} has {link.rx_antennas} receive antennas; decoding with the recording's {recording.channels}"
        )
    return notes
