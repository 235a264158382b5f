"""Bursts as radios hear them that are tuned aside, or that share no clock. It uses none of the receiver's filters."""

import numpy as np
import scipy.fft

from helpers import normal
from rlchest import modulate

MIXING = np.array([[1, 0.7j, -0.3, 0.2], [0.6, -1, 0.3j, -0.4], [0.3j, 0.4, 1, 0.5j], [-0.4, 0.3j, 0.4, 1]])


def heard(link, frames, rng, snr_db, ratio=1.0, hertz=0.0, delay=0.0, ppm=0.0, gap=0, mixing=MIXING):
    """At ``ratio`` times the link's rate. Each antenna may have its own offset, delay in link samples, and clock."""
    antennas, margin = link.rx_antennas, 300
    bursts = [np.pad(modulate(link, [frame]), ((0, 0), (0, gap))) for frame in frames]
    sent = mixing[:antennas, : link.tx_antennas] @ np.hstack(bursts)
    power = np.mean(abs(sent[:, : link.burst_samples]) ** 2)
    hertz, delay, ppm = (np.broadcast_to(each, antennas) for each in (hertz, delay, ppm))
    length = scipy.fft.next_fast_len(sent.shape[1] + int(delay.max()) + 2 * margin)
    time, rows = np.arange(int(length * ratio)) / ratio, []
    for spectrum, own_hertz, own_delay, own_ppm in zip(scipy.fft.fft(sent, length), hertz, delay, ppm, strict=True):
        fine = 16 * scipy.fft.ifft(np.insert(spectrum, length // 2, np.zeros(15 * length)))
        row = np.interp(16 * (time / (1 + 1e-6 * own_ppm) - margin - own_delay), np.arange(len(fine)), fine, 0, 0)
        rows.append(row * np.exp(2j * np.pi * (own_hertz / link.sample_rate * time + rng.random())))
    noise = normal(rng, antennas, len(time)) * np.sqrt(2 * ratio * power / 10 ** (snr_db / 10))
    return (rows + noise).astype(np.complex64)


def pushed(front, samples, step):
    bursts = [burst for n in range(0, samples.shape[1], step) for burst in front.push(samples[:, n : n + step])]
    return bursts + front.finish()
