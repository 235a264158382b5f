"""``gr-rlchest wifi``"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rlchest.arrays import Complex
from rlchest.cli.capture import add_capture_arguments, check_outputs, protect_inputs
from rlchest.cli.console import note, print_json, reserve_standard_output
from rlchest.cli.estimator_file import estimator_from, split_file
from rlchest.cli.link_args import positive
from rlchest.cli.live_args import add_duration_argument, add_live_arguments, live_end, refuse_flags
from rlchest.cli.recording_args import add_recording_arguments, recording_from
from rlchest.cli.replay import play
from rlchest.cli.wifi_diagnosis import Assumed, likely_cause
from rlchest.cli.wifi_reception import WifiReception
from rlchest.errors import InputError
from rlchest.flowgraphs.signals import Stop, stop_on_signal
from rlchest.recordings.limits import checked_rate
from rlchest.wifi.finder import check_rates
from rlchest.wifi.rates import BANDWIDTHS
from rlchest.wifi.receiver import ESTIMATORS
from rlchest.wifi.stream import check_antennas, checked_estimator, decoding_processes, warm_up

_VEHICULAR_BAND = (5.85e9, 5.925e9)  # of 802.11p, whose channels are 10 MHz wide
_LEAST_POOLED_SAMPLES = 1 << 21  # a shorter recording is done before a pool would have paid for its start

Outcome = tuple[WifiReception, Callable[[], str]]  # with a function that gives the likely cause of no frame


def configure(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser, nargs="*")
    parser.add_argument("-o", "--output", metavar="PCAP", required=True, help="the file to write; - is standard output")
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
    add_capture_arguments(parser)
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
    check_outputs(args)
    reserve_standard_output()
    with stop_on_signal() as stop:
        reception, diagnose = _listen(args, end, stop) if end else _replay(args, stop)
        if not reception.tally.frames:
            note("no frame found" + f", so {args.output} was not written" * (args.output != "-"))
            reception.notes.append(f"likely cause: {diagnose()}")
        _show(reception.account(), args.json)
    return 0 if reception.tally.frames else 1


def _reception(
    args: argparse.Namespace, antennas: int, sample_rate: float | None, frequency: float | None
) -> WifiReception:
    """Settles what the input and the flags leave open."""
    check_antennas(antennas)
    protect_inputs(args, (split_file(args.estimator) or [None])[0])
    estimator = checked_estimator(estimator_from(args.estimator) or "")
    bandwidth, notes = args.bandwidth, []
    if bandwidth is None:
        bandwidth, reason = _default_bandwidth(sample_rate, frequency)
        notes.append(f"{reason}a bandwidth of {bandwidth / 1e6:g} MHz is assumed; --bandwidth gives another")
    if args.rate is not None:
        check_rates(bandwidth, args.rate)
    reception = WifiReception(args, Assumed(bandwidth, sample_rate or bandwidth, estimator, args.swap_iq), antennas)
    reception.notes += notes
    return reception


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


def _replay(args: argparse.Namespace, stop: Stop) -> Outcome:
    with recording_from(args) as recording:
        recording.require_complex()
        frequency = args.frequency or recording.frequency
        reception = _reception(args, recording.channels, recording.sample_rate, frequency)
        assumed = reception.assumed
        if recording.sample_rate is None:
            reception.notes.append(
                f"the recording gives no rate, so {assumed.sample_rate / 1e6:g} MS/s is assumed; --rate gives another"
            )
        if cause := _misfit(assumed.bandwidth, assumed.sample_rate):  # no bad input: it just holds something else
            reception.notes[:0] = recording.notes
            return reception, lambda: f"{cause} (--rate, --bandwidth)"
        is_file = recording.samples is not None
        short = is_file and (recording.samples or 0) * recording.channels < _LEAST_POOLED_SAMPLES
        threads = args.threads or (1 if short else None)
        with (
            decoding_processes(assumed.bandwidth, assumed.estimator, threads) as decode,
            reception.receiving(decode, threads, frequency, recording.start_time, stored=is_file) as push,
        ):
            reception.whole = play(recording, push, stop)
    if not reception.whole:
        reception.notes.append(f"interrupted after {reception.capture.samples} samples")
    reception.notes[:0] = recording.notes
    stored = recording.datatype if recording.is_raw else None
    return reception, partial(_diagnose, reception, stored)


def _listen(args: argparse.Namespace, end: str, stop: Stop) -> Outcome:
    from rlchest.cli.live_input import LiveInput, antennas_from

    antennas, rate = antennas_from(args, 1), None if args.rate is None else checked_rate(args.rate, "--rate")
    reception = _reception(args, antennas, rate, args.frequency)
    assumed = reception.assumed
    live = LiveInput(args, end, antennas, assumed.sample_rate)
    with decoding_processes(assumed.bandwidth, assumed.estimator, args.threads) as decode:
        from rlchest.flowgraphs.listening import TimedIntake  # it starts threads, so only after the pool

        warm_up(assumed.estimator)
        reception.check_output()
        live.open()
        reception.assumed = assumed._replace(sample_rate=live.sample_rate)
        with reception.receiving(decode, args.threads, live.frequency, None, live=not args.full_effort) as push:

            def take(samples: Complex) -> None:
                if reception.epoch is None:
                    reception.epoch = time.time() - samples.shape[1] / live.sample_rate
                push(samples)

            intake = TimedIntake(antennas, live.vector, live.sample_rate, take)
            reception.elapsed = intake.timeline.elapsed
            live.listen(intake, f"802.11 at {assumed.bandwidth / 1e6:g} MHz", stop, reception.status)
            reception.whole = not stop()
    reception.overflows = live.overflows
    reception.notes += live.notes + live.overflow_notes("try a lower --rate, or more --threads")
    if shed := reception.tally.shed:
        reception.notes.append(
            f"the host fell behind, so {shed} of {reception.tally.packets} packets did not get all the refinement they "
            "needed; --record keeps the samples to decode later, and --full-effort suits a sender that can wait"
        )
    if not reception.capture.samples:
        return reception, live.why_no_samples
    return reception, partial(_diagnose, reception, "cf32" if live.vector else None)


def _diagnose(reception: WifiReception, raw_format: str | None) -> str:
    capture = reception.capture
    return likely_cause(capture.excerpt.loudest(), capture.samples, reception.assumed, reception.tally, raw_format)


def _show(account: dict[str, Any], as_json: bool) -> None:
    for text in account["notes"]:
        note(text)
    if account["packets"]:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in account["outcomes"].items() if count)
        note(f"{account['packets']} packet{'s' * (account['packets'] > 1)}: {counts}")
    if frames := account["frames"]:
        name = "standard output" if account["output"] == "-" else account["output"]
        note(
            f"wrote {frames} frame{'s' * (frames > 1)} to {name}, of which pilots alone would have lost "
            f"{account['lost_by_pilots_alone']}; SNR {account['snr_db']:.1f} dB "
            f"({account['bandwidth'] / 1e6:g} MHz, {account['estimator']})"
        )
    if as_json:
        print_json(account)
