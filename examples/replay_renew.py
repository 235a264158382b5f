#!/usr/bin/env python3
"""Decode an over-the-air uplink burst of the RENEW testbed.

The bursts are MATLAB/old_data/mimo_60_145_try_*.mat in https://github.com/renew-wireless/RENEWLab, at commit
84cb4d3ef403dd4d9e724d1d41477ba36f93655a. Each user in turn sends 802.11a's long training field, and then all send
uncoded OFDM symbols together. The result holds the decided points, shaped (OFDM symbol, 48, user), with the tones in
the order of the FFT's bins.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.io

from rlchest import Grid, InputError, receive_grid

SIZE, PREFIX, FIELD = 64, 16, 160
TONES = np.arange(-26, 27)  # in order of frequency, with the null at DC
PILOTS = np.select([TONES == -21, np.isin(TONES, (7, 21, -7))], [-1.0, 1.0])  # the same for every user
TRAINING = np.array(["-0+".index(sign) - 1 for sign in "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"])
IS_DATA = (TRAINING != 0) & (PILOTS == 0)
EARLY = 4  # samples of the prefix kept for antennas and users that come early
PRESENT = 0.15  # the share of a field's power that the training explains over three lags; noise shows 0.02


def decide(training: np.ndarray, data: np.ndarray, points: np.ndarray, estimator: str, linear: bool) -> np.ndarray:
    """The likeliest points: (symbols, data tones, users)."""
    users, _, _, antennas = training.shape
    if users > antennas:
        raise InputError(f"{antennas} antennas cannot separate {users} users; give every antenna's samples")
    pilots = np.zeros((2 * users + len(data), len(TONES), users))
    for user in range(users):
        pilots[2 * user : 2 * user + 2, :, user] = TRAINING
    pilots[2 * users :] = PILOTS[:, None]
    grid = Grid(pilots, np.outer(np.arange(len(pilots)) >= 2 * users, IS_DATA))
    received = np.concatenate([*training, data])[None]

    # Each user has an oscillator and an amplifier of its own.
    options = {"detector": "mmse-pic", "phase_tracking": "per-stream", "amplifier": not linear}
    if estimator == "ls":
        # The usual least-squares receiver: zero forcing, which is what the detector becomes in next to no noise, on
        # antennas that are weighted by their noise. A repeat of the training differs by that noise alone.
        noise = np.mean(abs(np.diff(training, axis=1)) ** 2, axis=(0, 1, 2)) + 1e-6 * np.mean(abs(training) ** 2)
        received = received / np.sqrt(noise)
        options["noise_var"] = 1e-4 * np.mean(abs(received) ** 2, axis=(0, 1, 2)).max()
    result = receive_grid(received, grid, points, estimator, **options)
    bits = (result.llr > 0).reshape(len(data), IS_DATA.sum(), users, -1)
    return np.fft.ifftshift(points[bits @ (1 << np.arange(bits.shape[3]))[::-1]], axes=1)


def qam(order: int) -> np.ndarray:
    """Gray-labelled points of unit energy."""
    position = np.arange(max(round(order**0.5), 2))
    levels = (2 * position - position[-1])[np.argsort(position ^ position >> 1)]
    points = levels + 0j if order == 2 else (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(abs(points) ** 2))


def find_burst(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the burst in (n, rx) samples, with however many users and symbols it has.

    Returns the training (users, 2, tones, rx) and the data (symbols, tones, rx).
    """
    samples = np.nan_to_num(samples.astype(complex), posinf=0, neginf=0)
    samples -= samples.mean(axis=0)
    start, users = find_fields(samples)
    first = start + users * FIELD + PREFIX - EARLY
    windows = start + FIELD * np.arange(users)[:, None] + (2 * PREFIX - EARLY, 2 * PREFIX - EARLY + SIZE)
    repeats = samples[windows[..., None] + np.arange(SIZE)]
    frequency = np.angle(np.vdot(repeats[:, 0], repeats[:, 1])) / SIZE  # the users' mean; each has its own on top
    samples *= np.exp(-1j * frequency * np.arange(len(samples)))[:, None]

    data = to_tones(samples, np.arange(first, len(samples) - SIZE + 1, SIZE + PREFIX))
    if not len(data):
        raise InputError("the samples end with the training; give the whole burst")
    training, power = to_tones(samples, windows), np.mean(abs(data) ** 2, axis=(1, 2))
    sent = power > 0.25 * users * np.mean(abs(training) ** 2)
    count = len(sent) if sent.all() else int(sent.argmin())
    if not count:
        raise InputError("no data follows the training; give the whole burst")
    return training, data[:count]


def to_tones(samples: np.ndarray, windows: np.ndarray) -> np.ndarray:
    return np.fft.fft(samples[windows[..., None] + np.arange(SIZE)], axis=-2, norm="ortho")[..., TONES, :]


def find_fields(samples: np.ndarray) -> tuple[int, int]:
    """The first sample of the first training field, and how many follow each other."""
    missing = InputError("found no 802.11 long training field; give one RENEW burst, shaped (samples, antennas)")
    if len(samples) <= FIELD:
        raise missing
    field = np.exp(2j * np.pi * np.outer(np.arange(-2 * PREFIX, 2 * SIZE), TONES) / SIZE) @ TRAINING
    field /= np.linalg.norm(field)
    match = np.array([abs(np.correlate(antenna, field)) ** 2 for antenna in samples.T])
    power = np.array([np.convolve(abs(antenna) ** 2, np.ones(FIELD), "valid") for antenna in samples.T])
    share = np.mean(match / np.maximum(power, 1e-9 * power.max() + 1e-300), axis=0)
    share = np.convolve(share, np.ones(3), "same")  # a path may lie between samples
    start, users = int(share.argmax()), 1
    if share[start] < PRESENT:
        raise missing

    def present(place: int) -> bool:
        return 0 <= place < len(share) and share[max(place - EARLY, 0) : place + EARLY + 1].max() > PRESENT

    while present(start - FIELD):
        start -= FIELD
    while present(start + users * FIELD):
        users += 1
    return start, users


def load(path: str) -> np.ndarray:
    """The samples, shaped (n, antennas) whichever way the file has them."""
    try:
        stored = scipy.io.loadmat(path)["rx_vec_iris"] if path.lower().endswith(".mat") else np.load(path)
        samples = np.atleast_2d(np.asarray(stored, complex))
        rows, columns = samples.shape
    except (ValueError, TypeError, KeyError, EOFError, NotImplementedError, scipy.io.matlab.MatReadError):
        raise InputError(f"{path} holds no samples; give an .npy matrix, or a .mat file with rx_vec_iris") from None
    return samples if rows > columns else samples.T


def save(path: Path, points: np.ndarray) -> None:
    """A write that fails leaves an older file as it was."""
    unfinished = path.with_name(f".{path.name}.part") if path.is_file() else path
    with unfinished.open("wb") as file:
        np.save(file, points)
    if unfinished != path:
        unfinished.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", metavar="RX", help="an .npy of (samples, antennas), or one of RENEW's .mat files")
    parser.add_argument("-o", "--output", metavar="OUT.npy", required=True)
    parser.add_argument(
        "--qam", type=int, choices=(2, 4, 16, 64), default=16, help="points in the constellation (default: 16)"
    )
    parser.add_argument(
        "--estimator", choices=("ls", "lmmse", "hard", "rl", "em", "rl-em"), default="em", help="(default: em)"
    )
    parser.add_argument("--linear", action="store_true", help="do not learn the amplifiers' distortion")
    args = parser.parse_args()
    try:
        points = decide(*find_burst(load(args.samples)), qam(args.qam), args.estimator, args.linear)
        save(Path(args.output), points.astype(np.complex64))
    except (InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    print(f"{args.output}: {len(points)} OFDM symbols from {points.shape[2]} user(s)")


if __name__ == "__main__":
    main()
