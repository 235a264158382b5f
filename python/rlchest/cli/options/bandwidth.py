"""The width of the 802.11 channel, for ``wifi`` and ``plot``."""

import argparse

from rlchest.cli.options.link import positive
from rlchest.errors import InputError
from rlchest.recordings import Recording
from rlchest.wifi.formats.numerology import BANDWIDTHS
from rlchest.wifi.search.finder import check_rates

_VEHICULAR_BAND = (5.85e9, 5.925e9)  # of 802.11p, whose channels are 10 MHz wide


def add_bandwidth_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bandwidth",
        type=positive,
        metavar="HZ",
        help="20e6, 10e6 or 5e6 (default: the widest that the rate carries, and at most 10e6 in 802.11p's band)",
    )


def recording_bandwidth(args: argparse.Namespace, recording: Recording) -> tuple[float, list[str]]:
    """As `bandwidth_from`. It is also the sample rate of a recording that gives none."""
    recording.require_complex()
    bandwidth, notes = bandwidth_from(args, recording.sample_rate, args.frequency or recording.frequency)
    if recording.sample_rate is None:
        notes.append(f"the recording gives no rate, so {bandwidth / 1e6:g} MS/s is assumed; --rate gives another")
    return bandwidth, notes


def bandwidth_from(
    args: argparse.Namespace, sample_rate: float | None, frequency: float | None
) -> tuple[float, list[str]]:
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
    bandwidth = next((each for each in choices if not misfit(each, sample_rate or each)), choices[-1])
    if bandwidth != choices[0]:
        return bandwidth, "the sample rate carries no wider channel, so "
    return bandwidth, "the frequency is in the band of 802.11p, so " * vehicular


def misfit(bandwidth: float, sample_rate: float) -> str | None:
    try:
        check_rates(bandwidth, sample_rate)
    except InputError as error:
        return str(error)
    return None
