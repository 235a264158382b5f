"""The figures and pictures of docs/methods/wifi.md.

    .venv/bin/python benchmarks/wifi.py [PART...] [--packets N] [-o FOLDER]

The parts are highway, steps, streams, safety and speed. Every receiver gets the same samples, and has to find the
packets in them. gr-ieee802-11 takes part where `ieee802_11` can be imported; its error rates are those of the best of
its four equalisers at each SNR.
"""

import argparse
import importlib.util
import os
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from matplotlib.figure import Figure

from rlchest.grid.estimators.least_squares import least_squares
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.vehicular import VehicularStream
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import RATES
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.payload import PayloadDecoder
from rlchest.wifi.receiver import decode_packet, demodulate_packet, open_packet
from rlchest.wifi.search.finder import PacketFinder
from rlchest.wifi.stream import packets_in, receive_wifi, warm_up
from rlchest.wifi.transmitter import transmit

BANDWIDTH, CARRIER, PPM, GAP = 10e6, 5.89e9, 10, 800
PEER, HARD = "gr-ieee802-11", "ls, hard decoding"
BUSY, HIGHWAY, IDLE = "busy air at 25 dB", "highway-nlos at 9 dB", "idle air"
HAS_PEER = importlib.util.find_spec("ieee802_11") is not None
STYLES = {
    PEER: ("black", "s", PEER + ", best equaliser"),
    HARD: ("0.7", "x", "ours: ls, hard decoding"),
    "ls": ("0.45", "v", "ours: ls"),
    "lmmse": ("tab:blue", "^", "ours: pilots alone (lmmse)"),
    "sta": ("tab:green", "D", "ours: STA"),
    "em": ("tab:red", "o", "ours: data as pilots (em)"),
}


def on_the_air(rng, rate, road, packets, length, antennas):
    """The frames, and their noiseless samples. Each packet has unit power, and its own channel and carrier offset."""
    frames, pieces = [append_fcs(rng.bytes(length - 4)) for _ in range(packets)], []
    for n, frame in enumerate(frames):
        sent = np.pad(transmit(frame, rate, seed=1 + n % 127), [(0, 0), (GAP, 50)])
        heard = VehicularStream(road, rng, rx_antennas=antennas, tx_antennas=len(sent)).push(sent) if road else sent
        offset = rng.uniform(-PPM, PPM) * 1e-6 * CARRIER / BANDWIDTH
        pieces.append(heard * np.exp(2j * np.pi * (rng.random() + offset * np.arange(heard.shape[1]))))
    return frames, np.hstack(pieces).astype(np.complex64)


def with_hard_decisions(raw):
    if not isinstance(raw.header, Packet):
        return []
    frame = open_packet(raw, raw.header, demodulate_packet(raw, raw.header).received)
    decoder = PayloadDecoder(raw.header)
    least_squares(frame)
    decoder.first_try(np.sign(frame.detect()))
    return decoder.frames


def delivered(samples, frames, receivers):
    """How many of the frames each receiver gives."""
    found, wanted = list(packets_in(samples, BANDWIDTH, None)), set(frames)
    for name in receivers:
        if name == PEER:
            from peers.gr_ieee802_11 import EQUALISERS, receive

            tries = [[append_fcs(frame) for _, frame in receive(samples[0], BANDWIDTH, each)[1]] for each in EQUALISERS]
        elif name == HARD:
            tries = [[frame for raw in found for frame in with_hard_decisions(raw)]]
        else:
            tries = [[frame for raw in found for frame in decode_packet(raw, BANDWIDTH, name).frames]]
        yield max(len(wanted.intersection(each)) for each in tries)


def curves(ax, rate, road, snrs, receivers, packets, length=500, antennas=1):
    """Prints and draws the packet error rates."""
    rng, receivers = np.random.default_rng(0), [name for name in receivers if name != PEER or HAS_PEER]
    frames, clean = on_the_air(rng, rate, road, packets, length, antennas)
    noise = complex_normal(rng, clean.shape)
    counts = [list(delivered(clean + np.float32(10 ** (-snr / 20)) * noise, frames, receivers)) for snr in snrs]
    scheme = RATES[rate]
    title = f"{road or 'no fading'}, {scheme.modulation.upper()} {scheme.code_rate}, {length} bytes"
    print(f"\n{title}, {scheme.streams} x {antennas}, {packets} packets\n{'SNR dB':18}", *(f"{snr:5g}" for snr in snrs))
    for name, errors in zip(receivers, 1 - np.transpose(counts) / packets, strict=True):
        print(
            f"{name:18}",
            *(f"{each:5.3f}" for each in errors),
            f"  10% at {crossing(snrs, errors, packets)}",
            flush=True,
        )
        colour, marker, label = STYLES[name]
        ax.semilogy(snrs, np.maximum(errors, 0.1 / packets), color=colour, marker=marker, markersize=4, label=label)
    ax.set(title=title, xlabel="SNR (dB)", ylabel="packet error rate", ylim=(0.9 / packets, 1.1))
    ax.grid(which="both", alpha=0.3)


def crossing(snrs, errors, packets):
    """The SNR from which the rate stays under 10%, on a logarithmic scale."""
    last = np.flatnonzero(errors > 0.1).max(initial=-1)
    if not 0 <= last < len(snrs) - 1:
        return "no SNR tried"
    logs = -np.log(np.maximum(errors[last : last + 2], 0.5 / packets))
    return f"{np.interp(-np.log(0.1), logs, snrs[last : last + 2]):.1f} dB"


def picture(name, panels, args):
    figure = Figure(figsize=(5 * len(panels), 4.2), layout="constrained")
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        curves(ax, packets=args.packets, **panel)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3 if len(panels) > 1 else 1)
    figure.savefig(args.output / f"wifi-{name}.png", dpi=100)


def highway(args):
    common = {"road": "highway-nlos", "receivers": [PEER, "lmmse", "sta", "em"]}
    qpsk, qam = [3, 4, 5, 6, 7, 9, 12, 16, 22, 30], [8, 9, 10, 11, 12, 14, 17, 22, 30]
    picture("highway", [{"rate": "12", "snrs": qpsk, **common}, {"rate": "24", "snrs": qam, **common}], args)


def steps(args):
    common = {"rate": "12", "receivers": [PEER, HARD, "ls", "lmmse", "em"]}
    still, moving = [2, 3, 4, 5, 6, 7, 8, 9, 10], [2, 3, 4, 5, 6, 8, 10, 12, 16, 22]
    picture("steps", [{"road": None, "snrs": still, **common}, {"road": "highway-los", "snrs": moving, **common}], args)


def streams(args):
    common = {
        "rate": "mcs9",
        "antennas": 2,
        "length": 1000,
        "receivers": ["lmmse", "em"],
        "snrs": [4, 6, 8, 10, 14, 20, 30],
    }
    picture("streams", [{"road": "highway-nlos", **common}, {"road": "urban-nlos", **common}], args)


def safety(_):
    for title, pulsed in (("noise", False), ("noise with pulses on a tenth of it, up to 30 dB above", True)):
        rng, finder, found = np.random.default_rng(0), PacketFinder(1), []
        for _ in range(100):
            samples = complex_normal(rng, (1, 1_000_000))
            if pulsed:
                for start, length in zip(rng.integers(1_000_000, size=200), rng.integers(1, 1000, 200), strict=True):
                    samples[:, start : start + length] *= 10 ** rng.uniform(0, 1.5)
            found += map(decode_packet, finder.push(samples))
        found += map(decode_packet, finder.finish())
        print(f"1e8 samples of {title}: {len(found)} preambles, {sum(len(each.frames) for each in found)} frames")


def scenes(packets):
    """The air that speed is measured on, by name: the frames in it, and its samples. Packets fill 90% of the time."""
    for name, road, snr_db in ((BUSY, None, 25), (HIGHWAY, "highway-nlos", 9)):
        rng = np.random.default_rng(0)
        frames, clean = on_the_air(rng, "12", road, packets, 500, 1)
        yield name, frames, (clean + 10 ** (-snr_db / 20) * complex_normal(rng, clean.shape)).astype(np.complex64)
    yield IDLE, [], complex_normal(rng, (1, 4 * clean.size)).astype(np.complex64)


def own_run(samples):
    start = time.process_time()
    count = sum(len(report.frames) for report in receive_wifi(samples, BANDWIDTH))
    return time.process_time() - start, count


def peer_run(samples):
    from peers.gr_ieee802_11 import receive

    seconds, pdus = receive(samples[0], BANDWIDTH)
    return seconds, len(pdus)


def speed(args):
    print_speed(args.packets, args.rounds)


def print_speed(packets, rounds):
    """CPU time from samples in memory to frames: the median of some rounds, in which the receivers take turns."""
    warm_up()
    receivers, rates = {"ours": own_run} | ({PEER: peer_run} if HAS_PEER else {}), {}
    print(f"\n802.11p, 500 bytes of QPSK 1/2\n{'':44}{'MS/s':>8}{'ms a packet':>13}{'frames':>12}")
    for scene, frames, samples in scenes(packets):
        own_run(samples)  # it fills the caches of bases, which a stream does once
        results = [[run(samples) for run in receivers.values()] for _ in range(rounds)]
        for name, (seconds, count) in zip(receivers, np.median(results, axis=0), strict=True):
            rates[scene, name] = samples.size / seconds
            each = f"{1e3 * seconds / len(frames):13.2f}{f'{count:.0f} of {len(frames)}':>12}" if frames else ""
            print(f"{scene + ', ' + name:44}{1e-6 * rates[scene, name]:8.2f}{each}", flush=True)
    for ours, theirs in ((BUSY, BUSY), (IDLE, IDLE), (HIGHWAY, BUSY)) * HAS_PEER:
        print(f"ours on {ours}: {rates[ours, 'ours'] / rates[theirs, PEER]:.2f} times {PEER} on {theirs}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (highway, steps, streams, safety, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--packets", type=int, default=300, metavar="N", help="at each SNR (default: 300)")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="of speed (default: 3)")
    parser.add_argument("-o", "--output", type=Path, default=Path("sweeps"), metavar="FOLDER", help="default: sweeps")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    if min(args.packets, args.rounds) < 1:
        parser.error("--packets and --rounds must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    for part in args.parts or parts:
        parts[part](args)
    print(
        f"\nThe pictures are in {args.output}/" + "; gr-ieee802-11 is not installed, and is left out" * (not HAS_PEER)
    )
