"""`gr-rlchest rx` on recordings: cost a slot, use of a second core, idle air, the blocks, and memory.

    .venv/bin/python benchmarks/recorded.py [--link L] [--only PART]
    .venv/bin/python benchmarks/recorded.py [--link L] --release PATH  # only the CPU time, beside another checkout's

Start-up is taken out by subtracting a run on one burst. It needs 2.5 GB of temporary space.
"""

import argparse
import itertools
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

from rlchest import Frame, load_link, modulate
from rlchest.blocks.base.endpoints import Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.receiver import receiver
from rlchest.flowgraphs.running import chain, run
from rlchest.recordings import RecordingWriter
from rlchest.runtime.threads import decoding_threads
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.workloads import traffic
from stage_chain import stage_receiver

LINK, FRAMES, REPEATS = load_link(), 256, 12  # 1 GB
# The lowest at which each link works, as `gr-rlchest bench` finds it.
SNR_DB = {"mimo-2x4": -2, "mimo-2x2": 4, "mimo-4x4": -2, "siso": 18, "ofdm-1x1": 14, "ofdm-2x2": 4, "mu-ofdm-4": 6}


class Run(NamedTuple):
    cpu: float
    wall: float
    peak_mb: float
    account: dict


def record(path, make, repeats, link=LINK):
    if not path.exists():
        samples = make()
        with RecordingWriter(path, channels=len(samples), sample_rate=link.sample_rate, link=link.to_dict()) as writer:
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


def environment_of(checkout):
    """Makes `python -m rlchest` run another checkout, named by its root or its python folder."""
    if checkout is None:
        return None
    folders = [folder for folder in (checkout, checkout / "python") if (folder / "rlchest" / "cli").is_dir()]
    if not folders:
        sys.exit(f"{checkout} is no checkout of gr-rlchest")
    return os.environ | {"PYTHONPATH": str(folders[0].resolve())}


def rx(recording, cores=None, watch_memory=False, checkout=None, flags=()):
    pin = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))] if cores else []
    command = [*pin, sys.executable, "-m", "rlchest", "rx", recording, "-o", recording.with_name("out"), "--json"]
    start, peak = time.perf_counter(), 0
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(
            [*command, *flags], stdout=output, stderr=subprocess.DEVNULL, env=environment_of(checkout)
        ) as process,
    ):
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, memory_kb(process.pid) if watch_memory else 0)
            time.sleep(0.02)
        wall = time.perf_counter() - start
        output.seek(0)
        account = json.load(output)
    return Run(ended[2].ru_utime + ended[2].ru_stime, wall, peak / 1024, account)


def one_burst(folder, link):
    """A whole file, so that rx ends well."""

    def heard():
        channel = RadioChannel(link, Impairments(snr=25))
        return np.hstack([channel.push(modulate(link, [Frame(b"short", last=True)])), channel.finish()])

    return record(Path(folder) / "one.sigmf-meta", heard, 1, link)


def frames_in(link, megabytes):
    """As many as fill that much cf32."""
    return max(round(megabytes * 1e6 / (8 * link.rx_antennas * link.waveform.burst_samples)), 1)


def net_rates(folder, recording, cores=None, link=LINK):
    """Slots a CPU second and a second, and the run."""
    one = one_burst(folder, link)
    short = min(rx(one, cores), rx(one, cores))  # the first may have to compile
    long, slots = rx(recording, cores), FRAMES * REPEATS * link.slots
    return slots / (long.cpu - short.cpu), slots / (long.wall - short.wall), long


def busy(folder, snr_db, link=LINK):
    return record(Path(folder) / "busy.sigmf-meta", lambda: traffic(link, FRAMES, snr_db), REPEATS, link)


def command_rate(folder, snr_db):
    """Slots a CPU second, and the share of blocks lost."""
    rate, _, outcome = net_rates(folder, busy(folder, snr_db))
    return rate, 1 - outcome.account["blocks_ok"] / (FRAMES * REPEATS * LINK.blocks)


def beside_release(link, snr_db, release, repeats, rounds, flags):
    """The two take turns on one recording, so that a change in the machine's load falls on both."""
    sides, ratios, frames = {"the release": release, "this checkout": None}, [], min(frames_in(link, 90), FRAMES)
    with tempfile.TemporaryDirectory() as folder:
        one = one_burst(folder, link)
        recording = record(Path(folder) / "busy.sigmf-meta", lambda: traffic(link, frames, snr_db), repeats, link)
        print(f"{link.name} at {snr_db:g} dB: {frames} frames, {repeats} times over")
        for checkout in sides.values():
            rx(one, checkout=checkout, flags=flags)  # it may have to compile
        for _ in range(rounds):
            seconds = []
            for name, checkout in sides.items():
                short, long = (rx(each, checkout=checkout, flags=flags) for each in (one, recording))
                seconds.append(long.cpu - short.cpu)
                print(
                    f"{name:14}{seconds[-1]:6.2f} CPU s after {short.cpu:.2f} to start, "
                    f"{frames * repeats * link.slots / seconds[-1] / 1e6:.3g} M slots a CPU second, "
                    f"{long.account['frames']} of {frames} frames, "
                    f"{long.account['blocks_ok']} of {frames * repeats * link.blocks} blocks",
                    flush=True,
                )
            ratios.append(seconds[0] / seconds[1])
    print(f"rx is {statistics.median(ratios):.2f} times as fast as the release's")


def stage_share(samples, link):
    """The stage blocks' rate over the one-block receiver's, in CPU time."""
    ports, seconds = Ports.of(len(samples)), []
    for staged in (False, True):
        source = Outlet(Faults("source"), ports.signature, [Chunk(ports.items(samples))] * 4, ports.buffer_items)
        blocks = [receiver(link, threads=1)]  # its cheapest, and with no process whose time would go uncounted
        flowgraph, blocks = stage_receiver(source, link) if staged else (chain(source, *blocks), blocks)
        start = time.process_time()
        run(flowgraph, blocks)
        seconds.append(time.process_time() - start)
    return seconds[0] / seconds[1]


def stages(link, snr_db):
    if link.family == "flat":
        samples = traffic(link, FRAMES, snr_db)
        share = statistics.median(stage_share(samples, link) for _ in range(5))
        print(f"the stage blocks reach {share:.2f} of one block's rate", flush=True)


def block_rate(samples, link, threads, settling=5.0, seconds=3.0):
    """The receiver block's slots a second by the wall clock, once it has had time to start its processes."""
    ports, times = Ports.of(len(samples)), []
    source = Outlet(
        Faults("source"), ports.signature, itertools.repeat(Chunk(ports.items(samples))), ports.buffer_items
    )
    sink = receiver(link, threads=threads, on_report=lambda _: times.append(time.perf_counter()))
    start = time.perf_counter() + settling * (threads > 1)
    run(chain(source, sink), [sink], lambda: time.perf_counter() > start + seconds)
    counted = [each for each in times if start < each < start + seconds]
    return (len(counted) - 1) * link.slots / (counted[-1] - counted[0])


def block(link, snr_db):
    samples, cores = traffic(link, frames_in(link, 50), snr_db), sorted(os.sched_getaffinity(0))
    for count in (1, 2):
        os.sched_setaffinity(0, cores[:count])  # threads and processes inherit it
        print(f"the receiver block on {count} core(s): {block_rate(samples, link, count) / 1e6:.2f} M slots a second")
    os.sched_setaffinity(0, cores)


def command(link, snr_db):
    with tempfile.TemporaryDirectory() as folder:
        shape, rng = (link.rx_antennas, FRAMES * link.waveform.burst_samples), np.random.default_rng(0)
        idle = record(Path(folder) / "idle.sigmf-meta", lambda: complex_normal(rng, shape), REPEATS, link)
        for title, recording, cores in (
            ("traffic", busy(folder, snr_db, link), 1),
            ("traffic", busy(folder, snr_db, link), 2),
            ("idle air", idle, 2),
        ):
            runs = [net_rates(folder, recording, cores, link)[:2] for _ in range(3)]
            cpu, wall = map(statistics.median, zip(*runs, strict=True))
            print(f"{title} on {cores} core(s): {cpu / 1e6:.2f} M slots a CPU second, {wall / 1e6:.2f} M a second")


def memory(link, snr_db):
    samples = traffic(link, frames_in(link, 100), snr_db)
    with tempfile.TemporaryDirectory() as folder:
        for repeats in (2, 20):
            recording = record(Path(folder) / f"{repeats}.sigmf-meta", lambda: samples, repeats, link)
            size = recording.with_suffix(".sigmf-data").stat().st_size
            print(f"{size / 1e6:.0f} MB recording: peak memory {rx(recording, watch_memory=True).peak_mb:.0f} MB")


PARTS = {part.__name__: part for part in (stages, block, command, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--link", default=LINK.name, metavar="L", help="a preset or a link file")
    parser.add_argument("--snr", type=float, metavar="DB", help="default: the lowest at which the preset works")
    parser.add_argument("--only", choices=PARTS, help="one part of the measurements")
    parser.add_argument("--release", type=Path, metavar="PATH", help="the checkout to compare with")
    beside = parser.add_argument_group("with --release")
    beside.add_argument("--repeats", type=int, metavar="N", help="of the frames (default: for about 10 M slots)")
    beside.add_argument("--rounds", type=int, default=3, metavar="N", help="whose median is given (default: 3)")
    beside.add_argument("--threads", type=int, metavar="N", help="for both sides (default: as rx)")
    args = parser.parse_args()
    link = load_link(args.link)
    snr_db = SNR_DB.get(link.name) if args.snr is None else args.snr
    if snr_db is None:
        parser.error(f"give --snr for {link.name}; 'gr-rlchest bench' finds the lowest at which it works")
    if args.release:
        repeats = args.repeats or max(round(1e7 / (FRAMES * link.slots)), 1)
        # Without the flag, the run on one burst would leave out the start of the processes.
        flags = ["--threads", str(decoding_threads(args.threads))]
        beside_release(link, snr_db, args.release, repeats, args.rounds, flags)
    else:
        for name in [args.only] if args.only else PARTS:
            PARTS[name](link, snr_db)


if __name__ == "__main__":
    main()
