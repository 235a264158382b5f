"""`gr-rlchest bench` on every preset, and on growing systems.

.venv/bin/python benchmarks/presets.py
"""

import json
import subprocess
import sys

from rlchest import load_link
from rlchest.links.catalogue import PRESETS

SIZES = [(1, "qpsk"), (2, "qpsk"), (4, "qpsk"), (8, "qpsk"), (16, "qpsk"), (2, "16qam"), (2, "64qam"), (4, "16qam")]


def bench(*words):
    command = [sys.executable, "-m", "rlchest", "bench", "--json", "--seconds", "0.4", *words]
    return json.loads(subprocess.check_output(command))


def rates(result):
    return ", ".join(
        f"{row['estimator']} {row['symbol_level_mslot_s']:.3g} M slots/s a core, {row['sustained_msym_s']:.3g} Msym/s"
        for row in result["receivers"]
    )


for name in PRESETS:
    result = bench("--link", name, "--estimator", load_link(name).estimator)
    print(f"{name} at {result['snr_db']:g} dB: {rates(result)}", flush=True)

for antennas, modulation in SIZES:
    sizes = {"tx_antennas": antennas, "rx_antennas": 2 * antennas, "pilot_slots": 4 * antennas, "block_slots": 128}
    changes = [f"--set={key}={value}" for key, value in {**sizes, "modulation": modulation}.items()]
    result = bench("--estimator", "rl-em", *changes)
    detector = f"{result['detector']} {result['detector_mvec_s']:.3g} M vectors/s"
    print(
        f"{antennas} x {2 * antennas} {modulation} at {result['snr_db']:g} dB: {detector}, {rates(result)}", flush=True
    )
