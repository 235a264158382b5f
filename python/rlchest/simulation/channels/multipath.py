"""A stream of samples through a delay profile."""

import math

import numpy as np

from rlchest.arrays import Complex
from rlchest.runtime.jit import kernel
from rlchest.simulation.channels.profiles import Multipath, Road
from rlchest.simulation.channels.walker import Walker

# The windowed sincs that delay a path: their half span in samples, and Kaiser's beta.
NARROW = 8, 6.5  # accurate to -55 dB over 0.72 of the sample rate, which our own links occupy
WIDE = 20, 4.0  # accurate to -40 dB over the 0.88 that 802.11 occupies
_KNOT_CYCLES = 0.005  # Doppler cycles between the knots at which the taps are computed; linear in between
_WIDEST_KNOTS = 1 << 12  # in samples


class MultipathStream:
    """A `Propagation` from ``tx`` antennas to ``rx``. Its first path is delayed by half of the ``sinc``'s span."""

    def __init__(
        self,
        profile: Multipath | Road | Walker,
        rng: np.random.Generator,
        sample_rate: float,
        rx: int,
        tx: int,
        sinc: tuple[int, float] = NARROW,
    ) -> None:
        self.antennas, (half_span, beta) = rx, sinc
        self._spacing = int(np.clip(_KNOT_CYCLES * sample_rate / max(profile.doppler, 1e-9), 1, _WIDEST_KNOTS))
        self._gains = profile.start(rng, (rx, tx), self._spacing / sample_rate)
        late = half_span + profile.delays * sample_rate
        time = np.arange(math.ceil(late.max()) + half_span) - late[:, None]
        window = np.i0(beta * np.sqrt(np.maximum(1 - (time / half_span) ** 2, 0))) / np.i0(beta)
        self._filters = (np.sinc(time) * window * (abs(time) < half_span)).astype(np.complex64)
        self._kept, self._position = np.zeros((tx, time.shape[1] - 1), np.complex64), 0

    def push(self, samples: Complex) -> Complex:
        count, (first, into) = samples.shape[1], divmod(self._position, self._spacing)
        buffer = np.hstack([self._kept, np.asarray(samples, np.complex64)])
        taps = self._gains(first + np.arange((into + count) // self._spacing + 2.0)) @ self._filters
        self._kept, self._position = buffer[:, count:], self._position + count
        return _convolve(buffer, taps, into, self._spacing)

    def skip(self, count: int) -> None:
        self._position += count


@kernel
def _convolve(samples: Complex, taps: Complex, into: int, spacing: int) -> Complex:
    """Filter with taps (knots, rx, tx, lags) interpolated between knots, from ``into`` samples after the first."""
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
