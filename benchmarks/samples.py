"""The work on samples: CPU time a burst in the search and the synchroniser, and the scan's cost and false alarms.

    .venv/bin/python benchmarks/samples.py [speed] [scan] [noise]

`speed` uses only what every release has, so another checkout on PYTHONPATH gives the figures to compare with.
"""

import importlib.util
import sys
import time

import numpy as np

from rlchest import load_link
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.workloads import traffic

if importlib.util.find_spec("rlchest.transfer"):
    from rlchest.runtime.allocator import keep_freed_memory
    from rlchest.transfer.bursts import FrontEnd, decode_bursts

    keep_freed_memory()  # as the commands do
else:
    from rlchest.links.bursts import FrontEnd, decode_bursts

PUSH, BURSTS = 1 << 15, 64


def least_time(work, rounds=12):
    """And the last result."""
    times = []
    for _ in range(rounds):
        start, result = time.process_time(), None
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def search(link, samples, *options):
    front = FrontEnd(link, len(samples), *options)
    return [burst for n in range(0, samples.shape[1], PUSH) for burst in front.push(samples[:, n : n + PUSH])]


def speed():
    for name, snr_db, fading in (("mimo-2x4", -2, "block"), ("ofdm-2x2", 20, "epa")):
        link = load_link(name)
        samples = traffic(link, BURSTS, snr_db, fading)
        noise = complex_normal(np.random.default_rng(0), samples.shape)
        busy, bursts = least_time(lambda: search(link, samples))  # noqa: B023
        idle, _ = least_time(lambda: search(link, noise))  # noqa: B023
        rest, _ = least_time(lambda: [burst.synchronised(link.waveform)[1] for burst in bursts])  # noqa: B023
        busy, idle, rest = (1e6 * each / BURSTS for each in (busy, idle, rest))
        print(f"{name}: search {busy:.0f} us a burst, {idle:.0f} on idle air; synchroniser {rest:.0f}")


def scan():
    link, rate = load_link("siso"), 8e6
    noise = complex_normal(np.random.default_rng(0), (1, 1 << 21))
    told, scanning = (least_time(lambda each=each: search(link, noise, rate, each), 5)[0] for each in (0.0, None))
    print(
        f"idle air at 8 MS/s: {noise.size / scanning / 1e6:.0f} MS/s, and {noise.size / told / 1e6:.0f} with an offset"
    )


def noise():
    link, rng = load_link("siso"), np.random.default_rng(0)
    for rate in (2e6, 8e6):
        front = FrontEnd(link, 1, rate)
        reports = decode_bursts(
            link, [each for _ in range(100) for each in front.push(complex_normal(rng, (1, 10**6)))]
        )
        print(f"1e8 samples of noise at {rate:g}: {len(reports)} bursts, {sum(bool(r.frame) for r in reports)} frames")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, scan, noise)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
