"""`gr-rlchest rx` on mimo-2x4 recordings: cost a slot, use of a second core, idle air, the stage blocks, and memory.

    .venv/bin/python benchmarks/recorded.py

Start-up is taken out by subtracting a run on one burst. It needs 2.5 GB of temporary space.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rlchest import load_link
from rlchest.blocks.endpoints import Chunk, Outlet
from rlchest.blocks.guard import Faults
from rlchest.blocks.ports import Ports
from rlchest.blocks.receiver import receiver
from rlchest.flowgraphs.running import chain, run
from rlchest.recordings import RecordingWriter
from rlchest.simulation.fading import complex_normal
from rlchest.simulation.workloads import traffic
from stage_chain import stage_receiver

LINK, FRAMES, REPEATS = load_link(), 256, 12  # 1 GB


class Run(NamedTuple):
    cpu: float
    wall: float
    peak_mb: float
    account: dict


def record(path, make, repeats):
    if not path.exists():
        samples = make()
        with RecordingWriter(path, channels=len(samples), sample_rate=2e6, link=LINK.to_dict()) as writer:
            for _ in range(repeats):
                writer.write(samples)
    return path


def memory_kb(pid):
    """Of a process and its children, with the pages that they share counted once."""
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        own = Path(f"/proc/{pid}/smaps_rollup").read_text().partition("Pss:")[2].split()
    except OSError:
        return 0
    return int(own[0] if own else 0) + sum(map(memory_kb, children))


def rx(recording, cores=None, watch_memory=False):
    pin = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))] if cores else []
    command = [*pin, sys.executable, "-m", "rlchest", "rx", recording, "-o", recording.with_name("out"), "--json"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        account, peak = None, 0
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, memory_kb(process.pid) if watch_memory else 0)
            time.sleep(0.02)
        wall, account = time.perf_counter() - start, json.loads(process.stdout.read())
    return Run(ended[2].ru_utime + ended[2].ru_stime, wall, peak / 1024, account)


def net_rates(folder, recording, cores=None):
    """Slots a CPU second and a second, and the run."""
    one = record(Path(folder) / "one.sigmf-meta", lambda: traffic(LINK, 1, 10), 1)
    short = min(rx(one, cores), rx(one, cores))  # the first may have to compile
    long, slots = rx(recording, cores), FRAMES * REPEATS * LINK.slots
    return slots / (long.cpu - short.cpu), slots / (long.wall - short.wall), long


def busy(folder, snr_db):
    return record(Path(folder) / "busy.sigmf-meta", lambda: traffic(LINK, FRAMES, snr_db), REPEATS)


def command_rate(folder, snr_db):
    """Slots a CPU second, and the share of blocks lost."""
    rate, _, outcome = net_rates(folder, busy(folder, snr_db))
    return rate, 1 - outcome.account["blocks_ok"] / (FRAMES * REPEATS * LINK.blocks)


def stage_share(samples):
    """The stage blocks' rate over the one-block receiver's, in CPU time."""
    ports, seconds = Ports.of(len(samples)), []
    for staged in (False, True):
        source = Outlet(Faults("source"), ports.signature, [Chunk(ports.items(samples))] * 4, ports.buffer_items)
        blocks = [receiver(LINK)]
        flowgraph, blocks = stage_receiver(source, LINK) if staged else (chain(source, *blocks), blocks)
        start = time.process_time()
        run(flowgraph, blocks)
        seconds.append(time.process_time() - start)
    return seconds[0] / seconds[1]


def main():
    samples = traffic(LINK, FRAMES, -2)
    print(f"the stage blocks reach {statistics.median(stage_share(samples) for _ in range(3)):.2f} of one block's rate")
    with tempfile.TemporaryDirectory() as folder:
        shape = LINK.rx_antennas, FRAMES * LINK.waveform.burst_samples
        idle = record(
            Path(folder) / "idle.sigmf-meta", lambda: complex_normal(np.random.default_rng(0), shape), REPEATS
        )
        for title, recording, cores in (
            ("traffic", busy(folder, -2), 1),
            ("traffic", busy(folder, -2), 2),
            ("idle air", idle, 2),
        ):
            cpu, wall = map(
                statistics.median, zip(*(net_rates(folder, recording, cores)[:2] for _ in range(3)), strict=True)
            )
            print(f"{title} on {cores} core(s): {cpu / 1e6:.2f} M slots a CPU second, {wall / 1e6:.2f} M a second")
        for path in Path(folder).iterdir():
            path.unlink()
        for repeats in (2, 20):
            recording = record(Path(folder) / f"{repeats}.sigmf-meta", lambda: traffic(LINK, 294, -2), repeats)
            size = recording.with_suffix(".sigmf-data").stat().st_size
            print(f"{size / 1e6:.0f} MB recording: peak memory {rx(recording, watch_memory=True).peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
