"""The figures of docs/methods/interference.md.

.venv/bin/python benchmarks/interference.py [frames|steps|selection|noise|cost] [--links NAME,...] [--frames N]
"""

import argparse
import time
from unittest import mock

import numpy as np

import rlchest
from rlchest.estimation.envelope import may_hold_pulses
from rlchest.estimation.reliability import known_reliability
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.workloads import traffic
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.transfer.framing import Framer
from rlchest.waveform.acquisition import tuner
from rlchest.waveform.acquisition.preamble import LEAD, LENGTH
from rlchest.waveform.acquisition.search import OVERHANG
from rlchest.waveform.dsp.blanking import blank_pulses
from rlchest.waveform.single_carrier.gain_steps import level_gain
from rlchest.waveform.single_carrier.own_carriers import antennas_drift

# The SNR at one antenna, in dB.
CASES = [
    ("siso", "qpsk", 15),
    ("siso", "16qam", 20),
    ("siso", "64qam", 25),
    ("mimo-2x2", "qpsk", 15),
    ("alamouti-2x1", "8psk", 18),
]
LEVELS = (0, 3, 9, 16, 23)


def on_the_air(link, frames, snr_db, **impairments):
    rng, capacity = np.random.default_rng(0), Framer(link).capacity
    sent = rlchest.modulate(link, [rlchest.Frame(rng.bytes(capacity), sequence=n) for n in range(frames)])
    in_its_definition = snr_db + 10 * np.log10(link.noise_var(0) / link.tx_antennas)
    channel = RadioChannel(link, Impairments(snr=in_its_definition, fading="none", cfo=5e3, **impairments))
    return np.hstack([channel.push(sent), channel.finish()])


def share_delivered(link, samples, frames):
    return sum(report.frame is not None for report in rlchest.demodulate(link, samples)) / frames


def frames_under_pulses(cases, frames):
    print("Full frames delivered, by the pulses' level: the link's estimator / pilots alone")
    for name, modulation, snr_db in cases:
        link, row = rlchest.load_link(name, modulation=modulation), []
        pilots = link.replace(estimator="psam-wiener" if link.family == "stbc" else "lmmse")
        for level in LEVELS:
            samples = on_the_air(link, frames, snr_db, pulses=f"{level}:0.1:20:3", seed=level)
            own, alone = (share_delivered(each, samples, frames) for each in (link, pilots))
            row.append(f"{level} dB: {own:.1%} / {alone:.1%}")
        print(f"{name:13}{modulation:6}{snr_db} dB  " + "  ".join(row), flush=True)


def frames_under_gain_steps(cases, frames):
    print("Frames of 16-QAM delivered at 22 dB, with a step of 6 dB up or down at a random place in each")
    for name in dict.fromkeys(case[0] for case in cases):
        link, rng = rlchest.load_link(name, modulation="16qam"), np.random.default_rng(1)
        samples = on_the_air(link, frames, 22)
        for end in link.burst_samples * np.arange(1, frames + 1):
            samples[:, end - rng.integers(link.burst_samples) : end - 20] *= rng.choice([0.5, 2])
        print(f"{name:13}{share_delivered(link, samples, frames):.1%}", flush=True)


def selection(_, frames):
    """Verified blocks are not encoded again, so that the estimators' own choices decide."""
    print("mimo-2x4 with 32 pilots at Eb/N0 = -4 dB: block errors, the estimate's error, and the data slots used")
    for pulses in (None, "0:0.1:20:3", "20:0.1:20:3"):
        results = rlchest.sweep(
            "mimo-2x4", "lmmse,hard,rl,em,rl-em", -4, frames=frames, pulses=pulses, pilot_slots=32, reconstruct=False
        )
        for point in results.points:
            print(f"{pulses!s:12}{point.estimator:6}{point.bler:6.3f}{point.nmse_db:7.1f} dB{point.selected:5.0%}")


def noise(cases, _):
    print("Bursts and frames in 1e8 samples with no signal")
    for name in [*dict.fromkeys(case[0] for case in cases), "ofdm-2x2"]:
        link = rlchest.load_link(name)
        for pulses in ("", "10:0.1:20:3"):
            channel = RadioChannel(link, Impairments(snr=10, pulses=pulses))
            front, silence, reports = FrontEnd(link, link.rx_antennas), np.zeros((link.tx_antennas, 250_000)), []
            for _ in range(400):
                reports += decode_bursts(link, front.push(channel.push(silence)))
            found = sum(report.frame is not None for report in reports)
            print(f"{name:13}{pulses or 'no pulses':12}{len(reports)} bursts, {found} frames", flush=True)


def cost(_, frames):
    """Each check runs alone on the bursts that the receiver has just decoded."""
    link = rlchest.load_link()
    samples, known, spent = traffic(link, frames, -2), link.waveform.known, {}
    pieces = np.array_split(samples, frames // 4 + 1, axis=1)
    front = FrontEnd(link, link.rx_antennas)
    with mock.patch.object(tuner, "detect_preambles", wraps=tuner.detect_preambles) as search:
        bursts = front.push(samples) + front.finish()
    # Pulses are blanked in each window that is searched, and in each preamble.
    lengths = [LEAD + call.args[2] + OVERHANG for call in search.call_args_list] + [2 * LENGTH] * len(bursts)
    raw = [samples[:, :length].copy() for length in lengths]
    slots = np.stack([each.synchronised(link.waveform).slots for each in bursts])

    def receive():
        front = FrontEnd(link, link.rx_antennas)
        found = [burst for piece in pieces for burst in front.push(piece)]
        for first in range(0, len(found), 64):
            decode_bursts(link, found[first : first + 64], early_exit=True)

    work = {
        "receiver": receive,
        "blanking": lambda: [blank_pulses(each) for each in raw],
        "gain steps": lambda: [level_gain(each, 0) for each in slots],
        "known slots, twice": lambda: [known_reliability(each[: len(known)], known) for each in [*slots] * 2],
        "the power screen": lambda: may_hold_pulses(slots),
        "drift between antennas": lambda: [antennas_drift(each, known, link.constellation.points) for each in slots],
    }
    for _ in range(5):
        for name, run in work.items():
            start = time.process_time()
            run()
            spent[name] = min(spent.get(name, np.inf), time.process_time() - start)
    whole = spent.pop("receiver")
    print(f"{link.name} on clean air, as shares of {1e3 * whole / frames:.2f} ms a frame from samples to bytes")
    for name, seconds in {**spent, "all": sum(spent.values())}.items():
        print(f"{name:32}{seconds / whole:5.1%}")


PARTS = {
    "frames": frames_under_pulses,
    "steps": frames_under_gain_steps,
    "selection": selection,
    "noise": noise,
    "cost": cost,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--links", default=",".join(case[0] for case in CASES))
    parser.add_argument("--frames", type=int, default=200)
    args = parser.parse_args()
    if args.frames < 1:
        parser.error("--frames must be at least 1")
    if unknown := set(args.links.split(",")) - {case[0] for case in CASES}:
        parser.error(f"there is no case on {', '.join(unknown)}")
    for part in [PARTS[args.part]] if args.part else PARTS.values():
        part([case for case in CASES if case[0] in args.links.split(",")], args.frames)
