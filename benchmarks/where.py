"""Where the time of `gr-rlchest rx` goes, on mimo-2x4 traffic at -2 dB, on one thread.

.venv/bin/python benchmarks/where.py
"""

import cProfile
import pstats
import tempfile
import time
from pathlib import Path

from recorded import FRAMES, LINK, record

from rlchest.recordings import open_recording
from rlchest.runtime.allocator import keep_freed_memory
from rlchest.simulation.workloads import traffic
from rlchest.transfer.bursts import FrontEnd, decode_bursts, largest_batch, warm_up

PARTS = {  # (file, function), with all that it calls
    "reading the recording": [("recording.py", "read_some")],
    "searching": [("finder.py", "push")],
    "timing, filtering and carrier": [("single_carrier.py", "synchronise")],
    "detecting": [("stages.py", "posterior")],
    "turbo decoding": [("turbo.py", "decode")],
    "encoding again": [("turbo.py", "encode"), ("constellation.py", "map")],
    "estimating": [("sufficient.py", "from_pilots"), ("rl.py", "select_in_block")]
    + [("memory.py", name) for name in ("record", "learn_rate", "estimate", "information")],
}


def receive(path):
    front, bursts, batch = FrontEnd(LINK, LINK.rx_antennas), [], largest_batch(LINK)
    with open_recording([path]) as recording:
        while (samples := recording.read_some()).size:
            bursts += front.push(samples)
            if len(bursts) >= batch:
                decode_bursts(LINK, bursts[:batch], early_exit=True)
                del bursts[:batch]
    decode_bursts(LINK, bursts, early_exit=True)


with tempfile.TemporaryDirectory() as folder:
    path, profile = (
        record(Path(folder) / "x.sigmf-meta", lambda: traffic(LINK, FRAMES, -2), 4),
        cProfile.Profile(time.thread_time),
    )
    keep_freed_memory()  # as the command does
    warm_up(LINK)
    profile.runcall(receive, path)
spent = {(Path(file).name, name): row[3] for (file, _, name), row in pstats.Stats(profile).stats.items()}
shares = {part: sum(spent[each] for each in calls) / spent["where.py", "receive"] for part, calls in PARTS.items()}
for part, share in {**shares, "the rest": 1 - sum(shares.values())}.items():
    print(f"{part:32}{share:4.0%}")
