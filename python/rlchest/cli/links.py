"""``gr-rlchest links``"""

import argparse
import io
import sys

from rlchest.cli.options.link import add_set_argument, link_from
from rlchest.links.catalogue import PRESETS, WIFI_PRESETS, load_link, to_toml
from rlchest.transfer.framing import Framer


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("link", nargs="?", metavar="L", help="print this preset or file with every field explained")
    add_set_argument(parser)


def run(args: argparse.Namespace) -> int:
    if args.link is not None or args.set:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML has no other, whatever the locale
        print(to_toml(link_from(args)), end="")
        return 0
    print(f"{'preset':16}{'tx x rx':>9}  {'symbols':8}{'MS/s':>6}{'bytes/frame':>13}{'Mbit/s':>8}  estimator")
    for link in map(load_link, PRESETS):
        capacity, waveform = Framer(link).capacity, link.waveform
        rate = 8e-6 * capacity * waveform.sample_rate / waveform.burst_samples
        print(
            f"{link.name:16}{f'{link.tx_antennas} x {link.rx_antennas}':>9}  {link.modulation:8}"
            f"{waveform.sample_rate / 1e6:6g}{capacity:13}{rate:8.2f}  {link.estimator}"
        )
    print(f"\nFor sweep and channel only: {', '.join(WIFI_PRESETS)}")
    return 0
