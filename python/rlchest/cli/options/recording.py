"""The arguments that name a recording, and the check that no command replaces what it reads."""

import argparse
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from rlchest.errors import InputError
from rlchest.recordings import Recording, open_recording
from rlchest.recordings.atomic import is_stream

_SIGMF = (".sigmf-meta", ".sigmf-data")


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


def refuse_overwriting(output: str, named: Iterable[str | None], *, as_recording: bool, flag: str = "-o") -> None:
    """Call it with the inputs open. It guards those, with the metadata beside them, and the ``named`` files.

    The open files are asked of the system, since a folder, a collection or a redirection hides their names.
    """
    base = output.removesuffix(_SIGMF[0]).removesuffix(_SIGMF[1])
    targets = [base + suffix for suffix in _SIGMF] if as_recording else []
    targets += [output] if Path(output).suffix or not as_recording else []
    inputs = [*_open_for_reading(), *(os.stat(name) for name in named if name and os.path.isfile(name))]
    for target in filter(os.path.exists, targets):
        samples = (
            target.removesuffix(_SIGMF[0]) + _SIGMF[1] if target.endswith(_SIGMF[0]) else target.removesuffix(".hdr")
        )
        stats = [os.stat(name) for name in (target, samples) if os.path.exists(name)]
        if not is_stream(target) and any(os.path.samestat(stat, read) for stat in stats for read in inputs):
            raise InputError(f"{target} is also the input; choose another name for {flag}")


def _open_for_reading() -> Iterator[os.stat_result]:
    try:
        import fcntl
    except ImportError:  # on Windows, which itself refuses to replace an open file
        return
    for descriptor in map(int, os.listdir("/dev/fd") if os.path.isdir("/dev/fd") else range(256)):
        with suppress(OSError):  # the listing's own descriptor has gone by now
            if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                yield os.fstat(descriptor)
