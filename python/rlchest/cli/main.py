"""The ``gr-rlchest`` command: picks the subcommand and turns its errors into one line and an exit status.

A command is a module of this package with ``configure(parser)`` and ``run(args) -> exit status``.
"""

import argparse
import atexit
import errno
import gc
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from rlchest import __version__
from rlchest.cli.setup.imports import one_line_if_broken
from rlchest.errors import InputError, note, unknown
from rlchest.flowgraphs.signals import interrupt_on_signal
from rlchest.runtime.allocator import keep_freed_memory

COMMANDS = {
    "demo": "send a file through a fading channel and compare the estimators",
    "tx": "turn a file into bursts, for a recording or a radio",
    "channel": "put fading, noise and radio impairments on a recording",
    "rx": "recover a file from a recording or a radio",
    "wifi": "decode 802.11 packets from a recording or a radio to a pcap",
    "wifi-tx": "turn a pcap or made-up traffic into 802.11 packets, for a recording or a radio",
    "plot": "draw a recording's 802.11 packets, one packet, or a transmitter's channel",
    "info": "describe a recording",
    "links": "list the preset links, or print one as a link file",
    "sweep": "measure error rates against SNR",
    "reproduce": "redraw the papers' experiments",
    "bench": "measure the symbol rate that this machine sustains",
    "compile": "compile the kernels ahead of their first use",
    "doctor": "find faults in the installation",
    "companion": "open GNU Radio Companion with the blocks listed",
}
BAD_INPUT, INTERRUPTED, READER_GONE = 2, 130, 141  # a shell's numbers for SIGINT and SIGPIPE


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(allow_abbrev=False, **options)
        # Read `--snr -4,-2` and `--cfo -1e3` as values, not as flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command is imported: the others' libraries are slow to load, or absent."""
    parser = _Parser(prog="gr-rlchest", description="MIMO receivers that use detected data as pilots.")
    parser.add_argument("--version", action="version", version=f"gr-rlchest {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        if chosen in COMMANDS and name != chosen:
            continue
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name == chosen:
            module = importlib.import_module(f"rlchest.cli.{name.replace('-', '_')}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def _run(words: Sequence[str]) -> int:
    if words and not words[0].startswith("-") and words[0] not in COMMANDS:
        raise unknown("command", words[0], COMMANDS)
    gc.disable()  # the search for cycles would take a fifth of a command's imports
    try:
        args = _parser(words[0] if words else None).parse_args(words)
    finally:
        gc.enable()
    status = int(args.run(args))
    sys.stdout.flush()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    # The work is spread over frames. BLAS threads under that would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    if argv is None:
        atexit.register(gc.freeze)  # or Python would look for cycles among all of Numba's objects as it exits
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name need not fit the locale
    try:
        with interrupt_on_signal(), one_line_if_broken(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            return _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        note("interrupted")
        return INTERRUPTED
    except InputError as error:
        message = str(error)
    except BrokenPipeError:
        # The reader has all that it wants. Python would complain again as it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return READER_GONE
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
        message += "; free some, or write elsewhere" * (error.errno == errno.ENOSPC)
    note(message)
    return BAD_INPUT
