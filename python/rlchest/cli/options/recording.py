"""The arguments that name a recording, shared by the commands that read one."""

import argparse

from rlchest.recordings import Recording, open_recording


def add_recording_arguments(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    """Adds ``args.recordings``, ``args.format``, ``args.channels`` and ``args.rate``."""
    parser.add_argument(
        "recordings",
        metavar="REC",
        nargs=nargs,
        help="SigMF, raw IQ, WAV, .npy or File Meta Sink; several are one antenna each; - is standard input",
    )
    raw = parser.add_argument_group("where the recording's header or name does not say, or is wrong")
    raw.add_argument("--format", help="cf32, ci16, ci8, cu8 or another SigMF datatype (default: the extension)")
    raw.add_argument("--channels", type=int, metavar="N", help="antennas interleaved in the file")
    raw.add_argument("--rate", type=float, metavar="HZ", help="samples a second, such as 2.048e6")


def recording_from(args: argparse.Namespace) -> Recording:
    return open_recording(args.recordings, datatype=args.format, channels=args.channels, sample_rate=args.rate)
