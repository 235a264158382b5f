"""802.11 samples on a road."""

import math

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError, choose
from rlchest.simulation.channels.multipath import WIDE, MultipathStream
from rlchest.simulation.channels.profiles import VEHICULAR_PROFILES, parse_multipath


class VehicularStream(MultipathStream):
    """A `Propagation` of unit mean gain through one of `VEHICULAR_PROFILES`. Its first path is `delay` late."""

    delay = WIDE[0]

    def __init__(
        self,
        profile: str,
        rng: np.random.Generator,
        sample_rate: float = 10e6,
        *,
        rx_antennas: int = 1,
        tx_antennas: int = 1,
    ) -> None:
        road = parse_multipath(choose("vehicular channel", profile, VEHICULAR_PROFILES))
        assert road
        if not 0 < sample_rate < math.inf or min(rx_antennas, tx_antennas) < 1:
            raise InputError("a vehicular channel needs a positive sample rate and at least one antenna at each end")
        super().__init__(road, rng, sample_rate, rx_antennas, tx_antennas, WIDE)

    def push(self, samples: Complex) -> Complex:
        """(tx, n) -> (rx, n), a new array."""
        if np.ndim(samples) != 2 or len(samples) != len(self._kept):
            raise InputError(f"this channel takes samples of shape ({len(self._kept)}, n), not {np.shape(samples)}")
        return super().push(samples)
