"""``gr-rlchest plot``"""

import argparse
import math
import os
import sys
from collections import Counter
from contextlib import ExitStack
from typing import Any

from rlchest.cli.options.bandwidth import add_bandwidth_argument, recording_bandwidth
from rlchest.cli.options.link import positive
from rlchest.cli.options.live import finite, refuse_flags
from rlchest.cli.options.recording import add_recording_arguments, recording_from, refuse_overwriting
from rlchest.cli.options.session import add_swap_argument
from rlchest.cli.session.console import progress_bar
from rlchest.errors import InputError, note
from rlchest.recordings import Recording
from rlchest.recordings.atomic import replacing
from rlchest.sensing import pictures
from rlchest.sensing.csi_file import load_csi
from rlchest.sensing.series import doppler_spectrum, series_of
from rlchest.sensing.survey import Survey
from rlchest.wifi.mac import parse_address
from rlchest.wifi.stream import check_antennas

_HDF5 = b"\x89HDF\r\n\x1a\n"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "REC may also be a file of 'wifi --csi', which gives the picture of one transmitter."
    add_recording_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="PICTURE", help="such as OUT.png, .pdf or .svg")
    add_bandwidth_argument(parser)
    add_swap_argument(parser)
    parser.add_argument("--frequency", type=positive, metavar="HZ", help="the channel's centre, in place of the file's")
    parser.add_argument("--start", type=finite, metavar="S", help="of the part to draw, in the seconds of 'wifi --log'")
    parser.add_argument("--duration", type=positive, metavar="S", help="of that part (default: to the end)")
    subject = parser.add_argument_group("in place of the spectrogram").add_mutually_exclusive_group()
    subject.add_argument("--packet", type=int, metavar="N", help="its constellation and channel; N as in 'wifi --log'")
    subject.add_argument(
        "--transmitter",
        metavar="MAC",
        help="its amplitude, delay profile and Doppler spectrum (default for a CSI file: the most frequent)",
    )
    doppler = parser.add_argument_group("the Doppler spectrum")
    doppler.add_argument("--window", type=positive, metavar="S", help="of each transform (default: about 0.25)")
    doppler.add_argument("--max-doppler", type=positive, metavar="HZ", help="the end of its axis")
    doppler.add_argument(
        "--keep-common", action="store_true", help="keep changes that all subcarriers share, such as of gain"
    )


def run(args: argparse.Namespace) -> int:
    is_csi = any(map(_is_csi_file, args.recordings))
    _check(args, is_csi)
    file_format = pictures.picture_format(args.output)
    with ExitStack() as files:
        recording = None if is_csi else files.enter_context(recording_from(args))
        refuse_overwriting(args.output, args.recordings, as_recording=False)
        file = files.enter_context(replacing(args.output))
        figure, subject = _of_recording(args, recording) if recording else _of_csi_file(args)
        file.write(pictures.rendered(figure, file_format))
    note(f"drew {subject} to {'standard output' if args.output == '-' else args.output}")
    return 0


def _is_csi_file(name: str) -> bool:
    if name.lower().endswith((".h5", ".hdf5")):
        return True
    if not os.path.isfile(name):
        return False
    with open(name, "rb") as file:
        return file.read(len(_HDF5)) == _HDF5


def _check(args: argparse.Namespace, is_csi: bool) -> None:
    if args.output == "-" and sys.stdout.isatty():
        raise InputError("standard output is a terminal; give -o a file")
    if args.packet is not None and (is_csi or args.packet < 0):
        raise InputError("--packet needs a recording, and a number of 'wifi --log', which counts from 0")
    if args.packet is not None and (args.start, args.duration) != (None, None):
        raise InputError("--packet already chooses the part; drop --start and --duration")
    if is_csi and len(args.recordings) > 1:
        raise InputError("a CSI file is drawn alone; give one input")
    if is_csi:
        refuse_flags(args, ("format", "channels", "rate", "bandwidth", "swap_iq"), "a recording")
    elif args.transmitter is None:
        refuse_flags(args, ("window", "max_doppler", "keep_common"), "--transmitter or a CSI file")
    if args.transmitter is not None:
        args.transmitter = parse_address(args.transmitter)


def _part(args: argparse.Namespace) -> tuple[float, float]:
    return -math.inf if args.start is None else args.start, (args.start or 0) + (args.duration or math.inf)


def _of_recording(args: argparse.Namespace, recording: Recording) -> tuple[Any, str]:
    bandwidth, notes = recording_bandwidth(args, recording)
    check_antennas(recording.channels)
    name = "standard input" if args.recordings[0] == "-" else os.path.basename(os.path.normpath(args.recordings[0]))
    with progress_bar("reading", recording.samples) as progress:
        survey = Survey(recording, bandwidth, swap_iq=args.swap_iq, frequency=args.frequency, progress=progress)
        if args.packet is not None:
            drawn = pictures.draw_packet(survey.packet(args.packet), name), f"packet {args.packet}"
        elif args.transmitter is not None:
            drawn = _of_transmitter(args, survey.csi(args.transmitter, *_part(args)), args.transmitter, notes)
        else:
            count = (overview := survey.overview(*_part(args))).counts.total()
            drawn = pictures.draw_recording(overview, name), f"the spectrogram and {count} packet{'s' * (count != 1)}"
    for text in (*recording.notes, *notes):
        note(text)
    return drawn


def _of_csi_file(args: argparse.Namespace) -> tuple[Any, str]:
    (path,), transmitter, notes = args.recordings, args.transmitter, []
    if transmitter is None:
        senders = Counter(filter(None, load_csi(path)["transmitter"].tolist()))
        if not senders:
            raise InputError(f"no packet in {path} names its transmitter; draw one of the recording's with --packet")
        transmitter = senders.most_common(1)[0][0]
        if len(senders) > 1:
            notes.append(f"{transmitter} is the most frequent of {len(senders)}; --transmitter gives another")
    drawn = _of_transmitter(args, load_csi(path, transmitter), transmitter, notes)
    for text in notes:
        note(text)
    return drawn


def _of_transmitter(
    args: argparse.Namespace, csi: dict[str, Any], transmitter: str, notes: list[str]
) -> tuple[Any, str]:
    series = series_of(csi, *_part(args))
    series = series._replace(centre_frequency=args.frequency or series.centre_frequency)
    doppler = doppler_spectrum(series, args.window, args.max_doppler, keep_common=args.keep_common)
    count = len(series.times)
    if series.left_out:
        notes.append(f"packets of another format, number of streams or frequency are left out: {series.left_out}")
    if doppler is None:
        notes.append("the packets are too few for a Doppler spectrum, or too far apart for its --window")
    return pictures.draw_transmitter(
        series, doppler, transmitter
    ), f"{count} packet{'s' * (count > 1)} of {transmitter}"
