"""The arguments that name a radio or a socket in place of a recording."""

import argparse
import math
from typing import TYPE_CHECKING

from rlchest.cli.options.link import positive
from rlchest.cli.session.console import status_line
from rlchest.errors import InputError, note
from rlchest.flowgraphs.signals import Stop
from rlchest.links.link import Link
from rlchest.recordings.limits import checked_rate
from rlchest.waveform.dsp.resample import check_rate

if TYPE_CHECKING:
    from rlchest.flowgraphs.radios import Tuning
    from rlchest.flowgraphs.sending import Programme

_ENDS = ("uhd", "soapy", "zmq")
_RADIO_FLAGS = ("gain", "antenna", "clock_source", "time_source", "filter_width", "lo_offset", "wire_format")


def add_live_arguments(
    parser: argparse.ArgumentParser, zmq_role: str, labels: bool = False
) -> "argparse._ArgumentGroup":
    """Returns the group, for a command's own live flags. With ``labels``, any input may have a ``--frequency``."""
    live = parser.add_argument_group("live, in place of a recording")
    live.add_argument("--uhd", metavar="ARGS", help="a USRP, such as type=b200")
    live.add_argument("--soapy", metavar="ARGS", help="a SoapySDR device, such as driver=lime")
    live.add_argument("--zmq", metavar="ADDRESS", help=f"{zmq_role}: PORT (on 127.0.0.1), HOST:PORT or ipc://PATH")
    radio = parser.add_argument_group("for a radio, with --rate")
    meaning = "the centre, such as 915e6; required" + ", and for other inputs a label" * labels
    radio.add_argument("--frequency", "--freq", type=positive, metavar="HZ", help=meaning)
    radio.add_argument("--gain", type=finite, metavar="DB", help="on every channel (default: the driver's)")
    radio.add_argument("--antenna", metavar="NAME,...", help="the connector, such as RX2, for all channels or for each")
    radio.add_argument("--clock-source", metavar="NAME", help="such as external or gpsdo")
    radio.add_argument("--time-source", metavar="NAME", help="such as external or gpsdo")
    radio.add_argument(
        "--filter-width", type=positive, metavar="HZ", help="of the analogue filter (default: the sampled band)"
    )
    radio.add_argument(
        "--lo-offset", type=finite, metavar="HZ", help="tune the oscillator aside, to move its DC spike off the signal"
    )
    radio.add_argument("--wire-format", choices=("sc16", "sc12", "sc8"), help="--uhd only; sc8 halves the traffic")
    return live


def add_duration_argument(live: "argparse._ArgumentGroup") -> None:
    live.add_argument("--duration", type=positive, metavar="S", help="end after this many seconds at the latest")


def finite(text: str) -> float:
    """An argument's type."""
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


def live_end(args: argparse.Namespace, recording: str, given: bool, labels: bool = False) -> str | None:
    """Which of "uhd", "soapy" and "zmq" is chosen; None if the ``recording``, as usage names it, is ``given``."""
    ends = [name for name in _ENDS if getattr(args, name) is not None]
    chosen = [recording] * given + [f"--{name}" for name in ends]
    if not chosen:
        raise InputError(f"{recording}, --uhd, --soapy or --zmq is required; give one")
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} cannot go together; give one of them")
    if given or args.zmq is not None:
        refuse_flags(args, ("frequency",) * (not labels) + _RADIO_FLAGS, "a radio (--uhd or --soapy)")
    elif args.frequency is None:
        raise InputError(f"{chosen[0]} needs a centre frequency; give --frequency HZ, such as 915e6")
    if args.uhd is None:
        refuse_flags(args, ("wire_format",), "--uhd")
    if ends:
        refuse_flags(args, ("format",), "a recording")
    return ends[0] if ends else None


def refuse_flags(args: argparse.Namespace, names: tuple[str, ...], purpose: str) -> None:
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} is only for {purpose}; drop it")


def rate_from(args: argparse.Namespace, link: Link) -> float:
    rate = link.sample_rate if args.rate is None else checked_rate(args.rate, "--rate")
    check_rate(rate, link.sample_rate)
    return rate


def connectors_from(args: argparse.Namespace) -> tuple[str, ...]:
    return () if args.antenna is None else tuple(name.strip() for name in args.antenna.split(","))


def tuning_from(args: argparse.Namespace, driver: str, sample_rate: float, channels: int, occupied: float) -> "Tuning":
    from rlchest.flowgraphs.radios import Tuning

    names = connectors_from(args)
    if len(names) not in (0, 1, channels) or not all(names):
        raise InputError(f"--antenna {args.antenna} does not suit {channels} channels; give one name, or one for each")
    return Tuning(
        driver,
        getattr(args, driver),
        channels,
        args.frequency,
        sample_rate,
        args.gain,
        names * channels if len(names) == 1 else names,
        args.clock_source,
        args.time_source,
        occupied,
        args.filter_width,
        args.lo_offset or 0.0,
        args.wire_format,
    )


def send_live(
    args: argparse.Namespace, end: str, sent: "Programme", sample_rate: float, socket_antennas: int, stop: Stop
) -> tuple[str, bool]:
    """Send to the radio or socket of `live_end`. Returns its name, and whether all that was queued has left."""
    from rlchest.flowgraphs.radios import open_radio
    from rlchest.flowgraphs.sending import send_to_radio, send_to_socket
    from rlchest.flowgraphs.sockets import SampleOutlet

    if end == "zmq":
        with SampleOutlet(args.zmq) as socket:
            name, shape = socket.name, f"{socket_antennas} x {sample_rate / 1e6:.10g} MS/s"
            note(f"sending {sent.name} to {name} ({shape}) once a receiver connects")
            with status_line(sent.status) as draw:
                return name, send_to_socket(sent, socket, socket_antennas, sample_rate, stop, draw)
    radio = open_radio(tuning_from(args, end, sample_rate, sent.antennas, sent.bandwidth), sending=True)
    name = f"the radio at {radio.frequency / 1e6:.10g} MHz"
    for text in radio.notes:
        note(text)
    note(f"sending {sent.name} to {name} ({radio.channels} x {radio.sample_rate / 1e6:.10g} MS/s)")
    with status_line(sent.status) as draw:
        return name, send_to_radio(sent, radio, stop, draw)
