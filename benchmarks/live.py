"""``gr-rlchest rx --zmq`` in another process on 127.0.0.1: the delay of a lone burst, then a soak.

With ``--link 802.11p`` it is ``gr-rlchest wifi --zmq``, and the air is 90% full of 500-byte packets of QPSK.

The soak's sender behaves as a radio does: it keeps its pace, and drops the bursts that the receiver is too far
behind to take. It reads the receiver's memory from /proc, so it needs Linux.
"""

import argparse
import itertools
import json
import os
import queue
import re
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import zmq

from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.workloads import traffic
from rlchest.transfer.bursts import demodulate
from rlchest.wifi.pcap import FILE_HEADER
from wifi import BANDWIDTH, on_the_air

FRAMES = 64  # that are played on a loop
PAUSE = 0.1  # seconds of nothing before each lone burst
RADIO_BUFFER = 1 << 22  # samples over all antennas, as rx gives a radio
MAX_GROWTH = 1.1
WIFI = "802.11p"


class Air:
    """The sending end, which also counts what the receiver decodes."""

    most_delay = 0.05

    def __init__(self, context: zmq.Context) -> None:
        self.samples = context.socket(zmq.PUSH)
        self.samples.hwm, self.samples.sndtimeo = 2, 120_000
        self.port = self.samples.bind_to_random_port("tcp://127.0.0.1")
        self.decoded = 0

    def send(self, message: bytes) -> None:
        self.samples.send(message, copy=False)
        self.count(wait_ms=0)

    def count(self, wait_ms: int) -> None:
        """Bring `decoded` up to date, until nothing has come for this long."""
        raise NotImplementedError


class LinkAir(Air):
    """It hears the telemetry of ``rx``."""

    def __init__(self, context: zmq.Context, link: str) -> None:
        super().__init__(context)
        self.telemetry = context.socket(zmq.SUB)
        self.telemetry.hwm = 0
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.telemetry.subscribe("")
        self.telemetry.connect(f"tcp://127.0.0.1:{port}")
        self.words = ["rx", "--publish", str(port), "--link", link, "--keep-listening"]

    def attach(self, output: BinaryIO) -> None:
        self.read = output.read

    def count(self, wait_ms: int) -> None:
        while self.telemetry.poll(wait_ms):
            self.decoded += json.loads(self.telemetry.recv())["sequence"] >= 0


class WifiAir(Air):
    """It reads the pcap of ``wifi``."""

    most_delay = 0.02
    words = ("wifi", "--bandwidth", str(BANDWIDTH))

    def attach(self, output: BinaryIO) -> None:
        self._first: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._follow, args=[output], daemon=True).start()

    def read(self, size: int) -> bytes:
        """The next of the lone packets' frames."""
        try:
            return self._first.get(timeout=10)[-size:]
        except queue.Empty:
            return b""

    def count(self, wait_ms: int) -> None:
        before = None
        while wait_ms and before != self.decoded:
            before = self.decoded
            time.sleep(wait_ms / 1000)

    def _follow(self, output: BinaryIO) -> None:
        output.read(len(FILE_HEADER))
        while header := output.read(16):
            record = output.read(int.from_bytes(header[8:12], "little"))
            if self.decoded < FRAMES:
                self._first.put(record)
            self.decoded += 1


@contextmanager
def receiving(link: str) -> Iterator[tuple[Air, subprocess.Popen]]:
    context = zmq.Context()
    air = WifiAir(context) if link == WIFI else LinkAir(context, link)
    command = [sys.executable, "-m", "rlchest", *air.words, "--zmq", str(air.port), "-o", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as receiver:
        try:
            while b"listening" not in (line := receiver.stderr.readline()):
                if not line or (line.startswith(b"gr-rlchest:") and b"compiling" not in line):
                    sys.exit(f"the receiver did not start: {line.decode()}")
            air.attach(receiver.stdout)
            time.sleep(0.5)  # for the subscription
            yield air, receiver
        finally:
            receiver.kill()
            context.destroy(linger=0)


def played_wifi(snr_db: float) -> tuple[list[bytes], list[bytes]]:
    """A message for each packet, and the frames."""
    rng = np.random.default_rng(0)
    frames, clean = on_the_air(rng, "12", None, FRAMES, 500, 1)
    samples = (clean + 10 ** (-snr_db / 20) * complex_normal(rng, clean.shape)).astype(np.complex64)
    return [piece.tobytes() for piece in samples.reshape(FRAMES, -1)], frames


def played(link: Link, snr_db: float) -> tuple[list[bytes], list[bytes]]:
    """A message for each burst, cut at its last sample, and the payloads. Fading is Rician, so that all decode."""
    samples = traffic(link, FRAMES, snr_db, fading="rician:1")
    reports = demodulate(link, samples)
    if [report.frame and report.frame.sequence for report in reports] != list(range(FRAMES)):
        sys.exit(f"at {snr_db:g} dB the noise itself costs frames; raise --snr")
    starts = [max(int(report.time * link.sample_rate), 0) for report in reports]
    ends = [start + link.waveform.samples_needed + 8 for start in starts[:-1]]
    messages = [piece.T.tobytes() for piece in np.split(samples, ends, axis=1)]
    return messages, [report.frame.payload for report in reports]


def delays(air: Air, messages: list[bytes], payloads: list[bytes]) -> np.ndarray:
    """From handing a burst to the socket until its bytes are read from the receiver's standard output."""
    seconds = []
    for message, payload in zip(messages, payloads, strict=True):
        time.sleep(PAUSE)
        start = time.perf_counter()
        air.send(message)
        if air.read(len(payload)) != payload:
            sys.exit("a lone burst's bytes came out wrong")
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def top_rate(air: Air, messages: list[bytes], seconds: float) -> float:
    """Bursts decoded a second, while the sender waits only for the socket."""
    air.count(wait_ms=200)
    start, before = time.perf_counter(), air.decoded
    while time.perf_counter() - start < seconds:
        for message in messages:
            air.send(message)
    return (air.decoded - before) / (time.perf_counter() - start)


def resident_mb(process: subprocess.Popen) -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) / 1024


def soak(air: Air, receiver: subprocess.Popen, messages: list[bytes], rate: float, seconds: float) -> dict:
    air.count(wait_ms=1000)
    bursts, before, dropped, most_behind, memory = int(rate * seconds), air.decoded, 0, 0.0, []
    buffered = RADIO_BUFFER / (len(messages[1]) / 8) / rate  # seconds
    start = time.perf_counter()
    for number, message in zip(range(bursts), itertools.cycle(messages)):
        behind = time.perf_counter() - start - number / rate
        time.sleep(max(-behind, 0))
        most_behind = max(most_behind, behind)
        if behind > buffered:
            dropped += 1
        else:
            air.send(message)
        if number >= len(memory) * bursts / 100:
            memory.append(resident_mb(receiver))
    air.count(wait_ms=2000)
    return {
        "seconds": seconds,
        "frames": bursts,
        "frames_lost": bursts - (air.decoded - before),
        "frames_dropped_as_late": dropped,
        "most_behind_ms": 1e3 * most_behind,
        "buffer_ms": 1e3 * buffered,
        "memory_early_mb": float(np.median(memory[10:20])),
        "memory_late_mb": float(np.median(memory[-10:])),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="of the soak (default: 600)")
    parser.add_argument("--link", default="mimo-2x4")
    parser.add_argument("--snr", type=float, help=f"in dB, by the link's definition (default: 4, or 25 for {WIFI})")
    args = parser.parse_args()
    if not args.seconds >= 1:
        parser.error("--seconds must be at least 1")
    if args.link == WIFI:
        messages, payloads = played_wifi(25 if args.snr is None else args.snr)
        size, unit = len(messages[0]) / 8, "MS/s"
    else:
        link = load_link(args.link)
        messages, payloads = played(link, 4 if args.snr is None else args.snr)
        size, unit = link.waveform.burst_samples * link.symbol_rate / link.sample_rate, "Msym/s"

    with receiving(args.link) as (air, receiver):
        lone = delays(air, messages, payloads)
        print(f"lone burst: median {1e3 * np.median(lone):.1f} ms, worst {1e3 * lone.max():.1f} ms, of {len(lone)}")
        top = top_rate(air, messages, min(args.seconds / 4, 10))
        print(f"top rate: {top * size / 1e6:.2f} {unit}; soaking at half of it", flush=True)
        result = soak(air, receiver, messages, top / 2, args.seconds)
    for name, value in result.items():
        print(f"{name.replace('_', ' ')}: {round(value, 1)}")
    level = result["memory_late_mb"] <= MAX_GROWTH * result["memory_early_mb"]
    return 0 if lone.max() <= air.most_delay and not result["frames_lost"] and level else 1


if __name__ == "__main__":
    sys.exit(main())
