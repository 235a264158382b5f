"""The vehicle-to-vehicle channel block."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.base.relay import Relay
from rlchest.errors import InputError
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.vehicular import VehicularStream
from rlchest.wifi.transmitter import LEVEL

_MIN_SNR = -100.0  # dB
_TAIL = 2e-6  # seconds, longer than any profile's last echo


class vehicular_channel(Relay):
    """Fades its input as one of the five 802.11p test profiles, and adds white noise.

    ``snr`` is in dB: the mean power of a packet at a receive antenna, over the noise in the sampled band. ``level``
    is a packet's rms at the input, over all antennas; the default is that of `wifi_transmitter`.
    """

    @explains_wrong_types
    def __init__(
        self,
        profile: str = "highway-nlos",
        sample_rate: float = 10e6,
        *,
        snr: float = math.inf,
        level: float = LEVEL,
        tx_antennas: int = 1,
        rx_antennas: int = 1,
        seed: int = 0,
    ) -> None:
        if not 0 < level < math.inf or seed < 0:
            raise InputError(f"the level must be above 0 and the seed not below it, not {level} and {seed}")
        fading_rng, self._noise_rng = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
        self._paths, trial = (
            VehicularStream(profile, rng, sample_rate, rx_antennas=rx_antennas, tx_antennas=tx_antennas)
            for rng in (fading_rng, np.random.default_rng(0))
        )
        self._silence = np.zeros((tx_antennas, 2 * trial.delay + math.ceil(_TAIL * sample_rate)), np.complex64)
        trial.push(self._silence)  # compiles the kernels before samples flow
        self._level, self._inputs, self._outputs = level, Ports.of(tx_antennas, False), Ports.of(rx_antennas, False)
        self.set_snr(snr)
        super().__init__("vehicular channel", self._inputs.signature, self._outputs.signature)

    def set_snr(self, snr: float) -> None:
        if not snr >= _MIN_SNR:
            raise InputError(f"the SNR must be {_MIN_SNR:g} dB or more, not {snr}")
        self._noise_deviation = np.float32(self._level * 10 ** (-snr / 20))

    def take(self, inputs: Sequence[Any]) -> None:
        samples = self._paths.push(np.array(inputs))
        samples += self._noise_deviation * complex_normal(self._noise_rng, samples.shape[::-1]).T
        self.send(Chunk(self._outputs.items(samples)))

    def finish(self, ended: bool) -> None:
        if ended:
            self.take(list(self._silence))
