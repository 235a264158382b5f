"""The five vehicle-to-vehicle channels that IEEE 802.11 and ETSI ITS-G5 use to test 802.11p radios."""

import math

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError, unknown
from rlchest.simulation.fading import _SINUSOIDS, _sum_rays
from rlchest.simulation.multipath import _KNOT_CYCLES, _WIDEST_KNOTS, MultipathStream

# Each path's delay in ns, power in dB, and largest Doppler shift in Hz.
_PROFILES = {
    "rural-los": ((0, 83, 183), (0, -14, -17), (0, 492, -295)),
    "urban-los": ((0, 117, 183, 333), (0, -8, -10, -15), (0, 236, -157, 492)),
    "urban-nlos": ((0, 267, 400, 533), (0, -3, -5, -10), (0, 295, -98, 591)),
    "highway-los": ((0, 100, 167, 500), (0, -10, -15, -20), (0, 689, -492, 886)),
    "highway-nlos": ((0, 200, 433, 700), (0, -2, -5, -7), (0, 689, -492, 886)),
}
VEHICULAR_PROFILES = tuple(_PROFILES)
# Of the windowed sinc that delays a path. 802.11 fills 0.88 of the rate, and over that it is true to -40 dB.
_HALF_SPAN, _KAISER_BETA = 20, 4.0


class VehicularStream(MultipathStream):
    """A `Propagation` of unit mean gain, whose first path is `delay` samples late.

    That path is steady, with a random phase. The others are Rayleigh with half of Jakes's spectrum: their rays
    all come from ahead, or all from behind. Every pair of antennas has a draw of its own.
    """

    delay = _HALF_SPAN

    def __init__(
        self,
        profile: str,
        rng: np.random.Generator,
        sample_rate: float = 10e6,
        *,
        rx_antennas: int = 1,
        tx_antennas: int = 1,
    ) -> None:
        if profile not in _PROFILES:
            raise unknown("vehicular channel", profile, _PROFILES)
        if not 0 < sample_rate < math.inf or min(rx_antennas, tx_antennas) < 1:
            raise InputError("a vehicular channel needs a positive sample rate and at least one antenna at each end")
        delays, levels, dopplers = map(np.array, _PROFILES[profile])
        self.antennas = rx_antennas
        self._spacing = int(np.clip(_KNOT_CYCLES * sample_rate / abs(dopplers).max(), 1, _WIDEST_KNOTS))

        shape = (rx_antennas, tx_antennas, len(delays))
        angles = np.pi / 2 * (np.arange(_SINUSOIDS) + rng.random((*shape, _SINUSOIDS))) / _SINUSOIDS
        shifts = (dopplers[:, None] * np.cos(angles) * self._spacing / sample_rate).reshape(-1, _SINUSOIDS)
        phases, steady = rng.random(shifts.shape), np.exp(2j * np.pi * rng.random(shape[:2]))
        amplitudes = np.sqrt(10 ** (levels / 10) / np.sum(10 ** (levels / 10)), dtype=np.float32)

        def gains(knots: Real) -> Complex:
            paths = _sum_rays(shifts, phases, 1.0, np.asarray(knots, float)).reshape(-1, *shape)
            paths[..., 0] = steady
            return paths * amplitudes

        self._gains = gains
        late = _HALF_SPAN + 1e-9 * delays * sample_rate
        time = np.arange(math.ceil(late[-1]) + _HALF_SPAN) - late[:, None]
        window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (time / _HALF_SPAN) ** 2, 0))) / np.i0(_KAISER_BETA)
        self._filters = (np.sinc(time) * window * (abs(time) < _HALF_SPAN)).astype(np.complex64)
        self._kept, self._position = np.zeros((tx_antennas, time.shape[1] - 1), np.complex64), 0

    def push(self, samples: Complex) -> Complex:
        """(tx, n) -> (rx, n), a new array."""
        if np.ndim(samples) != 2 or len(samples) != len(self._kept):
            raise InputError(f"this channel takes samples of shape ({len(self._kept)}, n), not {np.shape(samples)}")
        return super().push(samples)

    def response(self, times: Real, frequencies: Real) -> Complex:
        """The true channel, without its `delay`, at any time, past or to come: (times, frequencies, rx, tx).

        ``times`` count output samples, and ``frequencies`` are in cycles a sample: tone / 64 at one sample a chip.
        """
        knots, order = np.unique(np.asarray(times, float) / self._spacing, return_inverse=True)
        if not len(knots) or not np.isfinite(knots).all():
            raise InputError("give at least one time for the channel's response, and only finite ones")
        lags = np.arange(self._filters.shape[1]) - self.delay
        paths = self._filters @ np.exp(-2j * np.pi * np.outer(lags, frequencies))
        return np.moveaxis(self._gains(knots)[order] @ paths, -1, 1).astype(np.complex64)
