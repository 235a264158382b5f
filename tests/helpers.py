"""Small things that many tests need."""

import numpy as np
from hypothesis import strategies as st

from rlchest import Frame, modulate
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.transfer.framing import Framer
from rlchest.wifi.search.short_training import LATENCY, PacketSearch

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def normal(rng, *shape):
    """CN(0, 1), in double precision."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


def covariance(rng, count, size):
    factor = normal(rng, count, size, size)
    return factor @ hermitian(factor) / size + 0.3 * np.eye(size)


def random_frames(link, count, seed=0):
    rng, capacity = np.random.default_rng(seed), Framer(link).capacity
    return [Frame(rng.bytes(capacity), 7, n, n * capacity, n == count - 1) for n in range(count)]


def over_the_air(link, frames, output_rate=None, **impairments):
    channel = RadioChannel(link, Impairments(**impairments), output_rate=output_rate)
    return np.hstack([channel.push(modulate(link, frames)), channel.finish()])


def delivered(reports):
    return [report.frame for report in reports if report.frame]


def snr_at(rates, snrs, target):
    """Where a falling error rate crosses the target, on a logarithmic scale."""
    assert rates[0] > target > rates[-1]
    return np.interp(-np.log(target), -np.log(np.maximum(rates, 1e-9)), snrs)


def find_packets(samples):
    """The 802.11 search's detections in a whole recording (antennas, n)."""
    search = PacketSearch(len(samples) if np.ndim(samples) == 2 else 1)
    return search.push(samples) + search.push(np.zeros((search.antennas, LATENCY), complex))
