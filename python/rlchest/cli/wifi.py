"""``gr-rlchest wifi``"""

import argparse
from contextlib import ExitStack

from rlchest.cli.options.bandwidth import add_bandwidth_argument, bandwidth_from, misfit, recording_bandwidth
from rlchest.cli.options.estimator_file import estimator_from, split_file
from rlchest.cli.options.live import add_duration_argument, add_live_arguments, live_end, refuse_flags
from rlchest.cli.options.packets import add_packet_arguments, check_packet_arguments, protect_from_packet_outputs
from rlchest.cli.options.recording import add_recording_arguments, recording_from
from rlchest.cli.options.session import add_session_arguments, check_outputs, protect_inputs
from rlchest.cli.session.console import reserve_standard_output
from rlchest.cli.session.source import Replay, Source
from rlchest.cli.session.wifi_session import WifiSession
from rlchest.flowgraphs.signals import stop_on_signal
from rlchest.recordings import Recording
from rlchest.recordings.limits import checked_rate
from rlchest.wifi.receiver import ESTIMATORS
from rlchest.wifi.search.finder import check_rates
from rlchest.wifi.stream import check_antennas, checked_estimator

_OCCUPIED = 0.89  # the share of a channel that HT's tones fill


def configure(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser, nargs="*")
    parser.add_argument("-o", "--output", metavar="PCAP", help="the frames; - is standard output")
    add_packet_arguments(parser)
    add_bandwidth_argument(parser)
    parser.add_argument(
        "--estimator",
        default="em",
        metavar="E",
        help=f"{', '.join(ESTIMATORS)}, or your own as FILE.py:NAME (default: em)",
    )
    add_session_arguments(parser)
    live = add_live_arguments(parser, "the sender to connect to", labels=True)
    add_duration_argument(live)
    live.add_argument(
        "--full-effort",
        action="store_true",
        help="refine every packet that needs it, even if the host falls behind (a recording always gets that)",
    )


def run(args: argparse.Namespace) -> int:
    end = live_end(args, "a recording", bool(args.recordings), labels=True)
    if not end:
        refuse_flags(args, ("duration",), "--uhd, --soapy and --zmq")
    if args.bandwidth is not None:
        check_rates(args.bandwidth, args.bandwidth)
    check_packet_arguments(args)
    check_outputs(args)
    reserve_standard_output()
    with stop_on_signal() as stop, ExitStack() as files:
        session = _live_session(args, end) if end else _replay_session(args, files.enter_context(recording_from(args)))
        session.run(stop)
        session.report()
    return 0 if session.frames else 1


def _replay_session(args: argparse.Namespace, recording: Recording) -> WifiSession:
    bandwidth, notes = recording_bandwidth(args, recording)
    session = _session(args, Replay(recording, bandwidth, args.frequency), bandwidth, notes)
    if cause := misfit(bandwidth, session.source.sample_rate):  # valid input, but of another signal
        session.unsuitable = f"{cause} (--rate, --bandwidth)"
    return session


def _live_session(args: argparse.Namespace, end: str) -> WifiSession:
    from rlchest.cli.session.live_input import LiveInput, antennas_from

    rate = None if args.rate is None else checked_rate(args.rate, "--rate")
    bandwidth, notes = bandwidth_from(args, rate, args.frequency)
    sought, cure = f"802.11 at {bandwidth / 1e6:g} MHz", "try a lower --rate, or more --threads"
    live = LiveInput(args, end, antennas_from(args, 1), rate or bandwidth, sought, _OCCUPIED * bandwidth, cure)
    return _session(args, live, bandwidth, notes)


def _session(args: argparse.Namespace, source: Source, bandwidth: float, notes: list[str]) -> WifiSession:
    check_antennas(source.antennas)
    estimator_file = (split_file(args.estimator) or [None])[0]
    protect_inputs(args, estimator_file)
    protect_from_packet_outputs(args, source.recording, estimator_file)
    return WifiSession(args, source, bandwidth, checked_estimator(estimator_from(args.estimator) or ""), notes)
