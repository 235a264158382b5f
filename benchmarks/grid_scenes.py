"""Grids with unlike pilot patterns, channels of known statistics, and receivers that are told those."""

from typing import NamedTuple

import numpy as np
from scipy.special import j0, logsumexp

from rlchest import Grid
from rlchest.modulation.constellation import CONSTELLATIONS

QPSK, QAM = CONSTELLATIONS["qpsk"].points, CONSTELLATIONS["16qam"].points
# The shape, and where each index puts pilots. Streams that share an element have random sequences.
PATTERNS = {
    "alternate": ((14, 72, 2), [np.s_[2:12:9, 0::2, 0], np.s_[2:12:9, 1::2, 1]]),
    "preamble": ((30, 48, 2), [np.s_[:2]]),
    "midamble": ((21, 48, 2), [np.s_[10]]),
    "comb": ((20, 64, 2), [np.s_[:, 2::12, 0], np.s_[:, 8::12, 1]]),
    "scattered": ((28, 60, 2), [np.s_[0::8, 0::6], np.s_[4::8, 3::6]]),
    "single carrier": ((400, 1, 2), [np.s_[:8]]),
    "802.11": ((40, 53, 1), [np.s_[:2], np.s_[:, 5::14]]),
    "small": ((6, 12, 2), [np.s_[1], np.s_[4, ::3]]),
}


def normal(rng, *shape):
    return np.tensordot([1, 1j], rng.standard_normal((2, *shape)), 1) / np.sqrt(2)


def grid_of(pattern, rng):
    shape, places = PATTERNS[pattern]
    pilots = np.zeros(shape, complex)
    for place in places:
        pilots[place] = rng.choice(QPSK, pilots[place].shape)
    data = ~pilots.any(axis=2)
    if pattern == "802.11":
        pilots[:, 26], data[:, 26] = 0, False
    return Grid(pilots, data)


class Scene(NamedTuple):
    grid: Grid
    points: np.ndarray
    correlations: tuple  # along time and frequency
    noise_var: float
    bits: np.ndarray
    sent: np.ndarray
    channel: np.ndarray
    received: np.ndarray

    def nmse_db(self, channel):
        return 10 * np.log10(np.sum(abs(channel - self.channel) ** 2) / np.sum(abs(self.channel) ** 2))

    def errors(self, llr):
        return np.count_nonzero((llr > 0) != self.bits)

    def wiener(self):
        """The best estimate from the pilots alone, given the true statistics."""
        (t, f), (in_time, in_frequency) = np.nonzero(self.grid.pilots.any(axis=2)), self.correlations
        pilots = self.grid.pilots[t, f]
        seen = in_time[t][:, t] * in_frequency[f][:, f] * (pilots @ pilots.conj().T) + self.noise_var * np.eye(len(t))
        weights = np.linalg.inv(seen) @ self.received[:, t, f]
        return np.einsum(
            "tp,fp,ps,npr->ntfrs", in_time[:, t], in_frequency[:, f], pilots.conj(), weights, optimize=True
        )

    def perfect_llr(self):
        """By enumeration, with the true channel and noise."""
        labels = np.indices((len(self.points),) * self.grid.streams).reshape(self.grid.streams, -1)
        left = self.received[:, self.grid.data, :, None] - self.channel[:, self.grid.data] @ self.points[labels]
        metric = -np.sum(abs(left) ** 2, axis=2) / self.noise_var
        columns = bits_of(labels.T, self.points).reshape(labels.shape[1], -1).T
        llr = [logsumexp(metric[..., one == 1], axis=2) - logsumexp(metric[..., one == 0], axis=2) for one in columns]
        return np.stack(llr, axis=2).reshape(self.bits.shape)


def bits_of(labels, points):
    return labels[..., None] >> np.arange(len(points).bit_length() - 1)[::-1] & 1


def scene(rng, grid, frames=2, antennas=4, noise_var=0.02, doppler=0.005, delay=0.009, points=QPSK, labels=None):
    """Jakes fading with this largest shift, and an exponential delay profile of this rms spread."""
    grid = grid_of(grid, rng) if isinstance(grid, str) else grid
    time, frequency = (np.subtract.outer(np.arange(n), np.arange(n)) for n in grid.data.shape)
    correlations = j0(2 * np.pi * doppler * time), 1 / (1 + 2j * np.pi * delay * frequency)
    a, b = ((v * np.sqrt(abs(w)))[:, w > 1e-9 * w[-1]] for w, v in map(np.linalg.eigh, correlations))
    gains = normal(rng, frames, a.shape[1], b.shape[1], antennas, grid.streams)
    channel = np.einsum("ta,fb,nabrs->ntfrs", a, b, gains, optimize=True)
    labels = rng.integers(len(points), size=(frames, grid.data.sum(), grid.streams)) if labels is None else labels
    sent = np.tile(grid.pilots, (frames, 1, 1, 1))
    sent[:, grid.data] = points[labels]
    received = np.einsum("ntfrs,ntfs->ntfr", channel, sent) + noise_var**0.5 * normal(rng, *channel.shape[:4])
    return Scene(
        grid, points, correlations, noise_var, bits_of(labels, points).reshape(frames, -1), sent, channel, received
    )
