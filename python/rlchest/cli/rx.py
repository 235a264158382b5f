"""``gr-rlchest rx``"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from rlchest.cli.capture import add_capture_arguments, check_outputs, protect_inputs
from rlchest.cli.console import note, print_json, reserve_standard_output
from rlchest.cli.estimator_file import estimator_from
from rlchest.cli.link_args import DEFAULT_MAX_COST, add_link_arguments, link_from, positive, refuse_costly, size
from rlchest.cli.live_args import (
    add_duration_argument,
    add_live_arguments,
    live_end,
    rate_from,
    refuse_flags,
)
from rlchest.cli.reception import Reception
from rlchest.cli.recording_args import add_recording_arguments, recording_from
from rlchest.cli.replay import play, receiving
from rlchest.errors import InputError
from rlchest.flowgraphs.signals import Stop, stop_on_signal
from rlchest.links.link import Link
from rlchest.recordings import Recording
from rlchest.transfer.assembly import DEFAULT_MAX_GAP
from rlchest.transfer.bursts import check_offset
from rlchest.transfer.parallel import decoding_processes
from rlchest.waveform.resample import check_rate

_RANGES_SHOWN, _HIT_SHOWN = 20, 0.01
_SHORT = 1 << 22  # samples over all antennas; fewer are decoded sooner than processes would start
Diagnose = Callable[[], str | None]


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
    add_capture_arguments(parser)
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
    with stop_on_signal() as stop:
        account, diagnose = _listen(args, end, stop) if end else _replay(args, stop)
        if not account["frames"]:  # at once, since the search for the cause takes a while
            note(f"no frame found, so {args.output} was not written")
        if cause := diagnose():
            account["notes"].append(f"likely cause{' of the losses' * bool(account['frames'])}: {cause}")
        show_account(account, args.output, args.json)
    return 0 if account["complete"] else 1


def _replay(args: argparse.Namespace, stop: Stop) -> tuple[dict[str, Any], Diagnose]:
    with recording_from(args) as recording:
        protect_inputs(args, args.link)
        link = link_from(args, recording.link, estimator=estimator_from(args.estimator), passes=args.passes)
        notes = _check_fit(recording, link, link_given=args.link is not None)
        if args.link is None and recording.link:
            refuse_costly(link, recording.link, recording.channels, args.max_cost)
        cause = _unsuitable_rate(recording, link) if args.rate is None else None
        check_offset(args.offset, recording.sample_rate or link.sample_rate)
        short = recording.samples is not None and recording.samples * recording.channels < _SHORT
        threads = 1 if cause else args.threads or (1 if short else None)
        reception = Reception(args, link, recording.channels, recording.sample_rate)
        with decoding_processes(link, recording.channels, threads, briefly=True) as decode, reception.outputs():
            if not cause:
                capture = reception.capture
                capture.record(recording.sample_rate or link.sample_rate, recording.frequency, link.to_dict())
                with receiving(recording, link, reception.add, threads, decode, args.offset) as push:
                    play(recording, lambda samples: push(capture.tap(samples)), stop)
                reception.cut_short = capture.samples < (recording.samples or 0)
    if stop():
        notes.append(f"interrupted after {reception.capture.samples} samples")
    raw = args.channels is not None or recording.channels_assumed
    account = _account(reception, recording.notes + notes, overflows=0)
    return account, lambda: cause or reception.likely_cause(recording.sample_rate, raw, recording.datatype)


def _listen(args: argparse.Namespace, end: str, stop: Stop) -> tuple[dict[str, Any], Diagnose]:
    from rlchest.cli.live_input import LiveInput, antennas_from

    protect_inputs(args, args.link)
    link = link_from(args, estimator=estimator_from(args.estimator), passes=args.passes)
    link.require_real_estimator()
    antennas = antennas_from(args, link.rx_antennas)
    link.replace(rx_antennas=antennas)  # refuses too many before a device is touched
    live, notes = LiveInput(args, end, antennas, rate_from(args, link)), []
    if antennas != link.rx_antennas:
        notes.append(f"{link.name} has {link.rx_antennas} receive antennas; decoding with {antennas}")

    check_offset(args.offset, live.sample_rate)
    reception = Reception(args, link, antennas, live.sample_rate)
    with decoding_processes(link, antennas, args.threads, briefly=True) as decode, reception.outputs():
        from rlchest.flowgraphs.listening import LiveReceiver  # it starts threads, so only after the pool

        live.open()
        reception.capture.record(live.sample_rate, live.frequency, link.to_dict())
        receiver = LiveReceiver(
            link,
            live.sample_rate,
            reception.capture.tap,
            antennas=antennas,
            vector=live.vector,
            threads=args.threads,
            on_report=reception.add,
            offset=args.offset,
        )
        receiver.decode_with = decode
        live.listen(receiver, link.name, stop, reception.status, lambda: reception.over and not args.keep_listening)

    notes += live.notes + live.overflow_notes("'gr-rlchest bench' gives the rate that it sustains")
    diagnose = partial(reception.likely_cause, live.sample_rate, live.vector, "cf32" if live.vector else None)
    return _account(reception, notes, live.overflows), diagnose if reception.capture.samples else live.why_no_samples


def _account(reception: Reception, notes: list[str], overflows: int | None) -> dict[str, Any]:
    return reception.account | {"overflows": overflows, "notes": notes + reception.notes + reception.account["notes"]}


def _unsuitable_rate(recording: Recording, link: Link) -> str | None:
    """A recording whose own rate cannot carry the link is no bad input: it just holds something else."""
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


def show_account(account: dict[str, Any], output: str, as_json: bool) -> None:
    for text in account["notes"]:
        note(text)
    if account["frames"]:
        name = "standard output" if output == "-" else account["output"]
        frames = f"{account['frames']} of {account['frames'] + account['frames_lost']} frames"
        if any(end is None for _, end in account["missing"]):  # only the last frame tells how many there are
            frames = f"{account['frames']} of an unknown number of frames"
        blocks = account["blocks_ok"] + account["blocks_failed"]
        hit = f", {account['hit']:.0%} of the slots hit by interference" * (account["hit"] > _HIT_SHOWN)
        note(
            f"wrote {account['bytes']} bytes to {name}: {frames}, {account['blocks_ok']} of {blocks} blocks, "
            f"SNR {account['snr_db']:.1f} dB{hit} ({account['link']}, {account['estimator']})"
        )
        ranges = [f"{start}-{'end' if end is None else end - 1}" for start, end in account["missing"]]
        if ranges:
            more = len(ranges) - _RANGES_SHOWN
            note(
                f"missing bytes: {', '.join(ranges[:_RANGES_SHOWN])}"
                + f" and {more} more ranges (--json has all)" * (more > 0)
            )
    if as_json:
        print_json(account)
