"""Applies a changing channel to a stream of samples."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rlchest.arrays import Complex, Index
from rlchest.links.link import Link
from rlchest.runtime.jit import kernel
from rlchest.simulation.channels.fading import parse_fading
from rlchest.simulation.channels.multipath import NARROW, WIDE, MultipathStream
from rlchest.simulation.channels.profiles import parse_multipath

_KNOT_SLOTS = 8  # a time-varying channel is drawn this often, and interpolated linearly in between


class Propagation(Protocol):
    antennas: int  # on the receiving side

    def push(self, samples: Complex) -> Complex:
        """(tx, n) -> (rx, n), a new array."""

    def skip(self, count: int) -> None:
        """Let the time of so many samples pass."""


def propagation(link: Link, fading: str, rng: np.random.Generator, sample_rate: float) -> Propagation:
    if profile := parse_multipath(fading):
        sinc = WIDE if link.family == "wifi" else NARROW
        return MultipathStream(profile, rng, sample_rate, link.rx_antennas, link.tx_antennas, sinc)
    return FlatStream(link, fading, rng, sample_rate)


class FlatStream:
    """A `Propagation` through flat fading.

    ``block`` draws anew for each burst of an unbroken transmission; the other static kinds draw once. Measured matrices
    decide how many receive antennas there are, if they have fewer than the link.
    """

    def __init__(self, link: Link, fading: str, rng: np.random.Generator, sample_rate: float) -> None:
        model = parse_fading(fading)
        self.antennas = model.receive_antennas(link.rx_antennas)
        shape = (self.antennas, link.tx_antennas)
        process = model.start(rng, shape)
        self._draw: Callable[[Index], Complex] = lambda knots: process(knots * float(_KNOT_SLOTS))
        self._spacing, self._smooth = _KNOT_SLOTS * sample_rate / link.symbol_rate, model.changes
        if not model.changes:
            self._spacing = np.ceil(link.burst_samples * (sample_rate / link.sample_rate))
        if model.kind == "block":
            self._draw = lambda knots: model.start(rng, (len(knots), *shape))(np.zeros(1))[0]
        self._knots, self._first_knot, self._position = np.zeros((0, *shape), np.complex64), 0, 0

    def push(self, samples: Complex) -> Complex:
        end, drawn = self._position + samples.shape[1], self._first_knot + len(self._knots)
        if len(new := np.arange(drawn, int(end / self._spacing) + 2)):
            self._knots = np.concatenate([self._knots, self._draw(new)])
        time = np.arange(self._position, end) / self._spacing - self._first_knot
        out = _apply(np.ascontiguousarray(samples), self._knots, time, self._smooth)
        self.skip(samples.shape[1])
        return out

    def skip(self, count: int) -> None:
        self._position += count
        spent = int(self._position / self._spacing) - self._first_knot
        self._knots, self._first_knot = self._knots[spent:], self._first_knot + spent


@kernel
def _apply(samples: Complex, knots: Complex, time: Index, smooth: bool) -> Complex:
    rx, tx = knots.shape[1:]
    out = np.empty((rx, len(time)), np.complex64)
    for n in range(len(time)):
        knot = int(time[n])
        along = np.float32(time[n] - knot if smooth else 0)
        for r in range(rx):
            total = np.complex64(0)
            for t in range(tx):
                total += (knots[knot, r, t] + along * (knots[knot + 1, r, t] - knots[knot, r, t])) * samples[t, n]
            out[r, n] = total
    return out
