"""The arguments of ``gr-rlchest wifi`` that ask for more than the pcap."""

import argparse
import os
from collections.abc import Iterator

from rlchest.cli.options.live import refuse_flags
from rlchest.cli.options.recording import refuse_overwriting
from rlchest.errors import InputError
from rlchest.recordings import Recording, RecordingWriter
from rlchest.sensing.annotations import pair_names, shares_samples
from rlchest.sensing.csi_file import CsiWriter
from rlchest.sensing.packet_log import PacketLog, PacketOutput
from rlchest.wifi.measurement import Wanted
from rlchest.wifi.stream import wanted_csi


def add_packet_arguments(parser: argparse.ArgumentParser) -> None:
    packets = parser.add_argument_group("every packet")
    packets.add_argument("--log", metavar="FILE", help="a line for each preamble; - is standard output")
    packets.add_argument(
        "--log-format", choices=("table", "json"), help="json is JSON lines (default: that for .jsonl or .json)"
    )
    packets.add_argument("--bad-fcs", action="store_true", help="also put frames with a wrong FCS in the pcap, flagged")
    packets.add_argument(
        "--annotate",
        metavar="NAME",
        help="a SigMF recording with the packets marked; the input's name changes the input",
    )
    csi = parser.add_argument_group("channel state information")
    csi.add_argument("--csi", metavar="FILE.h5", help="each decoded packet's mean channel, as HDF5")
    csi.add_argument("--csi-symbols", action="store_true", help="the channel at every symbol, too")
    csi.add_argument("--transmitter", action="append", metavar="MAC", help="only this one's CSI; it may be repeated")
    csi.add_argument("--coherent", action="store_true", help="remove each packet's timing and phase offsets")


def check_packet_arguments(args: argparse.Namespace) -> None:
    if args.csi is None:
        refuse_flags(args, ("csi_symbols", "transmitter", "coherent"), "--csi")
    if args.log is None:
        refuse_flags(args, ("log_format",), "--log")
    if args.output is None:
        refuse_flags(args, ("bad_fcs",), "-o")
    if not (outputs := _outputs(args)) and args.annotate is None:
        raise InputError("there is nothing to write; give -o PCAP, --csi FILE.h5, --log FILE or --annotate NAME")
    wanted_from(args)
    if args.log == "-" and args.json:
        raise InputError("--json and --log - both need standard output; give --log a file")
    writers = {}
    if args.record not in (None, "-"):
        recorded = RecordingWriter(args.record, channels=1, sample_rate=1).paths  # it opens nothing yet
        writers = dict.fromkeys(map(os.path.realpath, recorded), "--record")
    annotated = [] if args.annotate is None else [("--annotate", path) for path in pair_names(args.annotate)]
    for flag, path in [*outputs.items(), *annotated]:
        if (other := writers.setdefault(os.path.realpath(path), flag)) != flag and path != os.devnull:
            raise InputError(f"{other} and {flag} both write {path}; choose another name for one")


def protect_from_packet_outputs(args: argparse.Namespace, recording: Recording | None, *others: str | None) -> None:
    """As `protect_inputs`."""
    for flag, path in _outputs(args).items():
        refuse_overwriting(path, [*args.recordings, *others], as_recording=False, flag=flag)
    if args.annotate is not None and not (recording and shares_samples(args.annotate, recording)):
        refuse_overwriting(args.annotate, [*args.recordings, *others], as_recording=True, flag="--annotate")


def wanted_from(args: argparse.Namespace) -> Wanted:
    wanted = wanted_csi(args.csi is not None, ",".join(args.transmitter or ()), args.coherent)
    return wanted._replace(quality=args.log is not None or args.annotate is not None)


def open_packet_outputs(args: argparse.Namespace) -> Iterator[PacketOutput]:
    if args.log is not None:
        by_name = "json" if args.log.lower().endswith((".jsonl", ".json")) else "table"
        yield PacketLog(args.log, as_json=(args.log_format or by_name) == "json")
    if args.csi is not None:
        writer = CsiWriter(args.csi, every_symbol=args.csi_symbols)
        writer.coherent = args.coherent
        yield writer


def _outputs(args: argparse.Namespace) -> dict[str, str]:
    named = {"-o": args.output, "--log": args.log, "--csi": args.csi}
    return {flag: path for flag, path in named.items() if path is not None}
