"""``gr-rlchest wifi``"""

import argparse
from contextlib import ExitStack

from rlchest.cli.options.estimator_file import estimator_from, split_file
from rlchest.cli.options.link import positive
from rlchest.cli.options.live import add_duration_argument, add_live_arguments, live_end, refuse_flags
from rlchest.cli.options.packets import add_packet_arguments, check_packet_arguments, protect_from_packet_outputs
from rlchest.cli.options.recording import add_recording_arguments, recording_from
from rlchest.cli.options.session import add_session_arguments, check_outputs, protect_inputs
from rlchest.cli.session.console import reserve_standard_output
from rlchest.cli.session.source import Replay, Source
from rlchest.cli.session.wifi_session import WifiSession
from rlchest.errors import InputError
from rlchest.flowgraphs.signals import stop_on_signal
from rlchest.recordings import Recording
from rlchest.recordings.limits import checked_rate
from rlchest.wifi.formats.numerology import BANDWIDTHS
from rlchest.wifi.receiver import ESTIMATORS
from rlchest.wifi.search.finder import check_rates
from rlchest.wifi.stream import check_antennas, checked_estimator

_VEHICULAR_BAND = (5.85e9, 5.925e9)  # of 802.11p, whose channels are 10 MHz wide
_OCCUPIED = 0.89  # the share of a channel that HT's tones fill


def configure(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser, nargs="*")
    parser.add_argument("-o", "--output", metavar="PCAP", help="the frames; - is standard output")
    add_packet_arguments(parser)
    parser.add_argument(
        "--bandwidth",
        type=positive,
        metavar="HZ",
        help="20e6, 10e6 or 5e6 (default: the widest that the rate carries, and at most 10e6 in 802.11p's band)",
    )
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
    recording.require_complex()
    bandwidth, notes = _bandwidth(args, recording.sample_rate, args.frequency or recording.frequency)
    if recording.sample_rate is None:
        notes.append(f"the recording gives no rate, so {bandwidth / 1e6:g} MS/s is assumed; --rate gives another")
    session = _session(args, Replay(recording, bandwidth, args.frequency), bandwidth, notes)
    if cause := _misfit(bandwidth, session.source.sample_rate):  # valid input, but of another signal
        session.unsuitable = f"{cause} (--rate, --bandwidth)"
    return session


def _live_session(args: argparse.Namespace, end: str) -> WifiSession:
    from rlchest.cli.session.live_input import LiveInput, antennas_from

    rate = None if args.rate is None else checked_rate(args.rate, "--rate")
    bandwidth, notes = _bandwidth(args, rate, args.frequency)
    sought, cure = f"802.11 at {bandwidth / 1e6:g} MHz", "try a lower --rate, or more --threads"
    live = LiveInput(args, end, antennas_from(args, 1), rate or bandwidth, sought, _OCCUPIED * bandwidth, cure)
    return _session(args, live, bandwidth, notes)


def _session(args: argparse.Namespace, source: Source, bandwidth: float, notes: list[str]) -> WifiSession:
    check_antennas(source.antennas)
    estimator_file = (split_file(args.estimator) or [None])[0]
    protect_inputs(args, estimator_file)
    protect_from_packet_outputs(args, estimator_file)
    return WifiSession(args, source, bandwidth, checked_estimator(estimator_from(args.estimator) or ""), notes)


def _bandwidth(args: argparse.Namespace, sample_rate: float | None, frequency: float | None) -> tuple[float, list[str]]:
    """With a note if it is assumed."""
    bandwidth, notes = args.bandwidth, []
    if bandwidth is None:
        bandwidth, reason = _default_bandwidth(sample_rate, frequency)
        notes.append(f"{reason}a bandwidth of {bandwidth / 1e6:g} MHz is assumed; --bandwidth gives another")
    if args.rate is not None:
        check_rates(bandwidth, args.rate)
    return bandwidth, notes


def _default_bandwidth(sample_rate: float | None, frequency: float | None) -> tuple[float, str]:
    """With the start of a sentence that says why."""
    vehicular = frequency is not None and _VEHICULAR_BAND[0] <= frequency <= _VEHICULAR_BAND[1]
    choices = BANDWIDTHS[vehicular:]
    bandwidth = next((each for each in choices if not _misfit(each, sample_rate or each)), choices[-1])
    if bandwidth != choices[0]:
        return bandwidth, "the sample rate carries no wider channel, so "
    return bandwidth, "the frequency is in the band of 802.11p, so " * vehicular


def _misfit(bandwidth: float, sample_rate: float) -> str | None:
    try:
        check_rates(bandwidth, sample_rate)
    except InputError as error:
        return str(error)
    return None
