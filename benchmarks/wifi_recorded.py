"""`gr-rlchest wifi` on recordings, and the receiver block: CPU time, use of a second core, and memory.

    .venv/bin/python benchmarks/wifi_recorded.py [rates] [block] [memory]

The air is that of `wifi.py speed`. Start-up is taken out by subtracting a run on a few packets. gr-ieee802-11 takes
part where `ieee802_11` can be imported. It needs 2 GB of temporary space.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from recorded import Run, memory_kb

from rlchest.blocks.base.endpoints import Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.wifi.receiver import wifi_receiver
from rlchest.flowgraphs.running import chain, run
from wifi import BANDWIDTH, BUSY, HAS_PEER, HIGHWAY, IDLE, PEER, peer_run, scenes

PACKETS = 300  # 19 MB, which a recording repeats
REPEATS = {BUSY: 30, HIGHWAY: 5, IDLE: 20}  # for some seconds of work


def record(path, samples, repeats):
    with path.open("wb") as file:
        for _ in range(repeats):
            samples.tofile(file)
    return path


def wifi(recording, cores, watch_memory=False):
    pinned = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    flags = ["--bandwidth", str(BANDWIDTH), "--threads", str(cores), "-o", recording.with_name("out.pcap"), "--json"]
    command, peak = ["taskset", "-c", pinned, sys.executable, "-m", "rlchest", "wifi", recording, *flags], 0
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, memory_kb(process.pid) if watch_memory else 0)
            time.sleep(0.02)
        wall, account = time.perf_counter() - start, json.load(process.stdout)
    return Run(ended[2].ru_utime + ended[2].ru_stime, wall, peak / 1024, account)


def rates(folder, rounds):
    peers = {}
    for scene, frames, samples in scenes(PACKETS):
        # Idle air ends in a diagnosis, whose cost the short run must share.
        few = samples[:, : samples.size // (PACKETS // 10 if frames else 4)]
        short, long = record(folder / "short.cf32", few, 1), record(folder / "long.cf32", samples, REPEATS[scene])
        count = samples.size * REPEATS[scene] - few.size
        if HAS_PEER and scene != HIGHWAY:
            peers[scene] = samples.size / statistics.median(peer_run(samples)[0] for _ in range(rounds))
            print(f"{scene}, {PEER}: {peers[scene] / 1e6:.2f} MS a CPU second")
        wifi(short, 2)  # it may have to compile
        for cores in (1, 2):
            pairs = [(wifi(short, cores), wifi(long, cores)) for _ in range(rounds)]
            cpu, wall = (count / statistics.median(b[n] - a[n] for a, b in pairs) for n in range(2))
            like = BUSY if frames else IDLE
            print(
                f"{scene}, {cores} core(s): {wall / 1e6:.2f} MS/s, {cpu / 1e6:.2f} MS a CPU second"
                + (f" ({cpu / peers[like]:.2f} times {PEER} on {like})" if HAS_PEER else "")
                + f", {pairs[0][1].account['frames']} of {len(frames) * REPEATS[scene]} frames",
                flush=True,
            )


def block(_, rounds):
    ports = Ports.of(1)
    for scene, frames, samples in scenes(PACKETS):
        for threads in (1, 2) if frames else ():
            seconds = []
            for _ in range(rounds):
                chunks = [Chunk(ports.items(samples))] * (2 * REPEATS[scene])
                source = Outlet(Faults("source"), ports.signature, chunks, ports.buffer_items)
                receiver, start = wifi_receiver(BANDWIDTH, threads=threads), time.perf_counter()
                run(chain(source, receiver), [receiver])
                seconds.append(time.perf_counter() - start)
            rate = len(chunks) * samples.size / statistics.median(seconds)
            print(f"{scene}, the block with threads={threads}: {rate / 1e6:.2f} MS/s", flush=True)


def memory(folder, _):
    _, _, samples = next(scenes(PACKETS))
    for repeats in (10, 100):
        outcome = wifi(record(folder / "long.cf32", samples, repeats), 2, watch_memory=True)
        size, frames = samples.nbytes * repeats / 1e6, outcome.account["frames"]
        print(f"{size:.0f} MB recording: peak memory {outcome.peak_mb:.0f} MB, {frames} frames", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, block, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="the median of so many (default: 3)")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        for part in args.parts or parts:
            parts[part](Path(folder), args.rounds)
