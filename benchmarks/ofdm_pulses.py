"""The frames that the OFDM presets deliver through pulses of 40 samples on a tenth of the air.

.venv/bin/python benchmarks/ofdm_pulses.py [--frames N] [--only TEXT]
"""

import argparse

import numpy as np

from rlchest import Frame, demodulate, load_link, modulate
from rlchest.simulation.channels.radio import Impairments, RadioChannel

LEVELS = (None, 0, 9, 23)  # in dB over the signal
CASES = [
    ("ofdm-1x1", "qpsk", 15),
    ("ofdm-2x2", "qpsk", 15),
    ("mu-ofdm-4", "qpsk", 15),
    ("mu-ofdm-8", "qpsk", 15),
    ("mu-ofdm-16", "qpsk", 15),
    ("ofdm-1x1", "16qam", 20),
    ("ofdm-2x2", "16qam", 20),
    ("ofdm-1x1", "64qam", 25),
]


def delivered(link, count, snr_db, level):
    """Over EVA, with the pulses from three directions."""
    rng, length = np.random.default_rng(0), 40 * link.symbol_rate / link.sample_rate
    frames = [Frame(rng.bytes(100), 0, n) for n in range(count)]
    pulses = "" if level is None else f"{level}:0.1:{length}:3"
    channel = RadioChannel(link, Impairments(snr=snr_db, fading="eva", cfo=9e3, pulses=pulses))
    samples = np.hstack([channel.push(modulate(link, frames)), channel.finish()])
    return sum(report.frame in frames for report in demodulate(link, samples))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=40, metavar="N")
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows whose title holds this")
    args = parser.parse_args()
    print(
        f"frames of {args.frames}".ljust(28), *(f"{'none' if level is None else f'{level} dB':>6}" for level in LEVELS)
    )
    for preset, modulation, snr_db in CASES:
        if args.only in (title := f"{preset} {modulation} at {snr_db} dB"):
            link = load_link(preset, modulation=modulation)
            print(
                title.ljust(28), *(f"{delivered(link, args.frames, snr_db, level):6}" for level in LEVELS), flush=True
            )
