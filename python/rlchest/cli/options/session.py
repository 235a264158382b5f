"""The arguments that ``rx`` and ``wifi`` share."""

import argparse
import os

from rlchest.cli.options.link import count
from rlchest.cli.options.recording import refuse_overwriting
from rlchest.errors import InputError
from rlchest.recordings import RecordingWriter


def add_swap_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--swap-iq", action="store_true", help="undo a swap of I and Q, or a mirrored spectrum")


def add_session_arguments(parser: argparse.ArgumentParser) -> None:
    add_swap_argument(parser)
    parser.add_argument("--threads", type=count, metavar="N", help="that decode (default: one a core, up to 4)")
    parser.add_argument("--json", action="store_true", help="print the account as JSON")
    parser.add_argument("--record", metavar="REC", help="also save the samples, as SigMF")


def check_outputs(args: argparse.Namespace) -> None:
    if args.json and args.output == "-":
        raise InputError("--json and -o - both need standard output; give -o a file")
    if args.record == "-":
        raise InputError("--record cannot go to standard output; name a recording")
    if args.record is not None:
        written = RecordingWriter(args.record, channels=1, sample_rate=1).paths  # it opens nothing yet
        if args.output is not None and os.path.realpath(args.output) in map(os.path.realpath, written):
            raise InputError(f"--record and -o both write {args.output}; choose another name for one")
        if not (folder := written[0].parent).is_dir():
            raise InputError(f"cannot write {args.record}: there is no folder {folder}; create it first")


def protect_inputs(args: argparse.Namespace, *others: str | None) -> None:
    """Call it with the recordings open. ``others`` are further files that the command reads."""
    if args.output is not None:
        refuse_overwriting(args.output, [*args.recordings, *others], as_recording=False)
    if args.record is not None:
        refuse_overwriting(args.record, [*args.recordings, *others], as_recording=True, flag="--record")
