"""Frequency-selective fading: the EPA, EVA and ETU delay profiles (3GPP TS 36.104, annex B.2)."""

import math
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.links.link import Link
from rlchest.runtime.jit import kernel
from rlchest.simulation.fading import Fading, Process, Shape

# Each path's delay in ns and power in dB, and the Doppler shift in Hz if none is given.
_PROFILES = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8), 5),
    "eva": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9), 70),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7), 300),
}
DELAY_PROFILES = tuple(_PROFILES)
_MOST_DOPPLER = 5000.0
_HALF_SPAN = 8  # of the windowed sinc that delays a path, in samples; true to -55 dB over 0.72 of the rate
_KNOT_CYCLES = 0.005  # of the Doppler shift, between the knots that straight lines join
_WIDEST_KNOTS = 1 << 12  # in samples


class Multipath(NamedTuple):
    """Independent Rayleigh paths, each with Jakes's spectrum, of unit total power."""

    delays: Real  # in seconds
    powers: Real
    doppler: float  # the largest shift, in Hz

    def start(self, rng: np.random.Generator, shape: Shape, step: float) -> Process:
        """The paths' gains (times, *shape, paths), at times counted in ``step`` seconds."""
        process = Fading("jakes", self.doppler * step).start(rng, (*shape, len(self.delays)))
        return lambda times: process(times) * np.sqrt(self.powers, dtype=np.float32)


def parse_multipath(text: str) -> Multipath | None:
    """``epa``, ``eva`` or ``etu``, with ``:DOPPLER_HZ`` if wanted. None for any other kind of fading."""
    name, colon, given = (part.strip() for part in text.lower().partition(":"))
    if name not in _PROFILES:
        return None
    delays, levels, usual = _PROFILES[name]
    try:
        doppler = float(given if colon else usual)
    except ValueError:
        doppler = math.nan
    if not 0 <= doppler <= _MOST_DOPPLER:
        raise InputError(f"cannot use fading {text!r}; write {name}:DOPPLER_HZ, from 0 to {_MOST_DOPPLER:g}")
    powers = 10 ** (np.array(levels) / 10)
    return Multipath(1e-9 * np.array(delays), powers / powers.sum(), doppler)


class MultipathStream:
    """A `Propagation` through a delay profile. Its first path is `_HALF_SPAN` samples late."""

    def __init__(self, link: Link, fading: str, rng: np.random.Generator, sample_rate: float) -> None:
        profile = parse_multipath(fading)
        assert profile
        self.antennas = link.rx_antennas
        self._spacing = int(np.clip(_KNOT_CYCLES * sample_rate / max(profile.doppler, 1e-9), 1, _WIDEST_KNOTS))
        self._gains = profile.start(rng, (link.rx_antennas, link.tx_antennas), self._spacing / sample_rate)
        late = _HALF_SPAN + profile.delays * sample_rate
        time = np.arange(math.ceil(late[-1]) + _HALF_SPAN) - late[:, None]
        window = np.i0(6.5 * np.sqrt(np.maximum(1 - (time / _HALF_SPAN) ** 2, 0))) / np.i0(6.5)
        self._filters = (np.sinc(time) * window * (abs(time) < _HALF_SPAN)).astype(np.complex64)
        self._kept, self._position = np.zeros((link.tx_antennas, time.shape[1] - 1), np.complex64), 0

    def push(self, samples: Complex) -> Complex:
        count, (first, into) = samples.shape[1], divmod(self._position, self._spacing)
        buffer = np.hstack([self._kept, np.asarray(samples, np.complex64)])
        taps = self._gains(first + np.arange((into + count) // self._spacing + 2.0)) @ self._filters
        self._kept, self._position = buffer[:, count:], self._position + count
        return _convolve(buffer, taps, into, self._spacing)


@kernel
def _convolve(samples: Complex, taps: Complex, into: int, spacing: int) -> Complex:
    """Blend the outputs of each two knots' taps (knots, rx, tx, lags), starting ``into`` samples after the first."""
    knots, rx, tx, lags = taps.shape
    out = np.empty((rx, samples.shape[1] - lags + 1), np.complex64)
    before, after = np.empty(spacing, np.complex64), np.empty(spacing, np.complex64)
    for knot in range(knots - 1):
        first, last = max(knot * spacing - into, 0), min((knot + 1) * spacing - into, out.shape[1])
        for r in range(rx):
            before.fill(0)
            after.fill(0)
            for t in range(tx):
                for lag in range(lags):
                    run, a, b = samples[t, first + lags - 1 - lag :], taps[knot, r, t, lag], taps[knot + 1, r, t, lag]
                    for n in range(last - first):
                        before[n] += a * run[n]
                        after[n] += b * run[n]
            for n in range(last - first):
                along = np.float32((first + n + into) / spacing - knot)
                out[r, first + n] = before[n] + along * (after[n] - before[n])
    return out
