"""The figures of docs/methods/csi.md: how steady the CSI of real captures is, and its errors on known channels.

    .venv/bin/python benchmarks/csi.py [FOLDER]

FOLDER has openofdm's captures (default: wifi/openofdm of the public test data).
"""

import argparse
import os
import time
from collections import Counter
from pathlib import Path

import numpy as np

import rlchest
from rlchest.recordings import open_recording

DATA = Path(os.environ.get("RLCHEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
CAPTURES = "dot11a_6mbps", "dot11a_24mbps", "dot11n_6.5mbps"
HIGHWAY = (0, 0, 0), (2, -2, 689), (4, -5, -492), (7, -7, 886)  # each path's delay in samples, dB and Hz
RNG = np.random.default_rng(0)


def noisy(samples, power, snr_db):
    return samples + (power / 2 * 10 ** (-snr_db / 10)) ** 0.5 * RNG.standard_normal(2 * len(samples)).view(complex)


def decibels(error, reference):
    return 10 * np.log10(np.mean(abs(error) ** 2) / np.mean(abs(reference) ** 2))


def fitted(channel, reference, tones):
    """Delayed and scaled to fit best, since a receiver cannot know a packet's timing, gain or phase."""
    ramps = np.exp(2j * np.pi * np.outer(np.arange(-12, 12, 0.004), tones) / 64)
    channel = channel * ramps[abs(ramps @ (channel * reference.conj())).argmax()]
    return channel * np.vdot(channel, reference) / np.vdot(channel, channel)


def scatter_db(channels, tones):
    together = np.array([fitted(each, channels[0], tones) for each in channels])
    return decibels(together - together.mean(axis=0), together)


def steadiness(path, snr_db):
    with open_recording([str(path)], datatype="ci16") as recording:
        samples = recording.read(recording.samples)[0]
    clean = [each for each in rlchest.receive_wifi(samples) if each.frames and each.packet.length > 100]
    kind = Counter((each.rate, each.packet.length, each.transmitter) for each in clean).most_common(1)[0][0]
    if snr_db is not None:
        samples = noisy(np.tile(samples, 4), 10 ** (np.median([each.signal_db for each in clean]) / 10), snr_db)
    reports = rlchest.receive_wifi(samples, csi=True)
    found = [each.csi for each in reports if each.csi and (each.rate, each.packet.length, each.transmitter) == kind]
    tones = found[0].frequencies / 312.5e3
    vectors, sizes, _ = np.linalg.svd(np.exp(-2j * np.pi * np.outer(tones, np.arange(-8, 18.1, 0.25)) / 64))
    window = vectors[:, : np.sum(sizes**2 > 1e-3 * sizes[0] ** 2)]
    plain = scatter_db([each.training[:, 0, 0] for each in found], tones)
    smoothed = scatter_db([window @ (window.conj().T @ each.training[:, 0, 0]) for each in found], tones)
    ours = scatter_db([each.mean[:, 0, 0] for each in found], tones)
    print(
        f"{path.stem}, {f'with noise for {snr_db} dB' if snr_db else 'as captured'}, {len(found)} packets of "
        f"{len(found[0].times)} symbols: steadier by {plain - ours:.1f} dB, of which smoothing gives "
        f"{plain - smoothed:.1f} and the data {smoothed - ours:.1f}"
    )


def through(paths, snr_db, bandwidth):
    """For 40 packets of 500 bytes, the CSI and the true channel: each (packets, symbols, tones), and the tones."""
    sent = rlchest.transmit_wifi([RNG.bytes(496) for _ in range(40)], 12, append_fcs=True)[0]
    delays, levels, shifts = np.transpose(paths)
    gains = 10 ** (levels / 20) * np.exp(1j * np.arange(len(paths)))
    phasors = np.exp(2j * np.pi * np.outer(shifts, np.arange(len(sent)) / bandwidth))
    samples = sum(
        gain * np.roll(sent, int(delay)) * each for gain, delay, each in zip(gains, delays, phasors, strict=True)
    )
    reports = rlchest.receive_wifi(noisy(samples, np.sum(abs(gains) ** 2) / 16, snr_db), bandwidth, csi=True)
    found = [each.csi for each in reports if each.csi]
    tones = found[0].frequencies * 64 / bandwidth
    responses = np.exp(-2j * np.pi * np.outer(delays, tones) / 64)
    true = [gains * np.exp(2j * np.pi * np.outer(each.times, shifts)) @ responses for each in found]
    return np.array([each.channel[..., 0, 0] for each in found]), np.array(true), tones


def echo(delay, level_db):
    channels, true, tones = through([(0, 0, 0), (delay, level_db, 0)], 20, 20e6)
    mean = np.mean([fitted(each.mean(axis=0), true[0, 0], tones) for each in channels], axis=0)
    direct, late = np.linalg.lstsq(np.exp(-2j * np.pi * np.outer(tones, [0, delay]) / 64), mean, rcond=None)[0]
    print(f"an echo of {level_db} dB at {50 * delay} ns reads {20 * np.log10(abs(late / direct)):.1f} dB")


def moving():
    channels, true, tones = through(HIGHWAY, 15, 10e6)
    channels, true = (each[:, ::8].reshape(-1, len(tones)) for each in (channels, true))
    errors = np.array([fitted(each, wanted, tones) - wanted for each, wanted in zip(channels, true, strict=True)])
    print(f"on the highway at 15 dB, the error within a packet is {decibels(errors, true):.1f} dB")


def cost():
    sent = noisy(rlchest.transmit_wifi([RNG.bytes(496) for _ in range(300)], 12, append_fcs=True)[0], 1 / 16, 25)
    for csi in (False, True):
        start = time.process_time()
        count = len(rlchest.receive_wifi(sent, csi=csi))
        print(f"with csi={csi}, a packet of 500 bytes takes {1e3 * (time.process_time() - start) / count:.2f} CPU ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=DATA / "wifi" / "openofdm", metavar="FOLDER")
    folder = parser.parse_args().folder
    for name in CAPTURES:
        for snr in (None, 20):
            steadiness(folder / f"{name}.dat", snr)
    for case in ((4, -30), (8, -25), (14, -25), (24, -25)):
        echo(*case)
    moving()
    cost()
