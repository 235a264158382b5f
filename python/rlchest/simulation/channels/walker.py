"""A still room, and the echo from a person who walks away from the radios and back."""

import math
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.simulation.channels.fading import Process, Shape

WALKER_FORM = "walker[:SPEED_M_S[:LEVEL_DB[:METRES[:CARRIER_HZ]]]]"
DEFAULT_CARRIER = 5.18e9  # Wi-Fi's channel 36
MIN_CARRIER, MAX_CARRIER = 1e6, 1e11
_LIGHT = 299_792_458.0  # m/s
# The direct path and three walls. They are a sample apart at 20 MHz, so their powers add whatever their phases are.
_ROOM_DELAYS, _ROOM_LEVELS = 1e-9 * np.array([0, 50, 100, 150]), np.array([0, -6, -12, -18])
_NEAREST = 4.0  # metres from the radios, where the walk begins
_RAMP = 0.25  # seconds to reach the full speed, and to stop
_NODE_SPACING = 10e-9  # seconds of the echo's range of delays for each extra node; accurate to -60 dB over 20 MHz


class Walker(NamedTuple):
    """Paths of unit total power, with a phase of their own for every pair of antennas.

    The radios stand together, so the echo's path is twice the range, and its Doppler shift is ``-2 v / wavelength``
    at a speed ``v`` away from them. The echo's delay follows the range; its level does not.
    """

    speed: float = 1.0  # in m/s
    level: float = -15.0  # of the echo, in dB over the still paths
    distance: float = 2.0  # walked each way, in metres
    carrier: float | None = None  # in Hz

    @classmethod
    def parse(cls, text: str) -> "Walker":
        """`WALKER_FORM`. A number that is left empty keeps its default."""
        parts = text.replace("\N{MINUS SIGN}", "-").split(":")[1:]
        try:
            given = zip(cls._fields[: len(parts)], parts, strict=True)
            walker = cls(**{name: float(part) for name, part in given if part.strip()})
        except ValueError:
            raise InputError(f"cannot use fading {text!r}; write {WALKER_FORM}, such as walker:1.5:-20") from None
        speed, level, distance, carrier = walker
        tuned = carrier is None or MIN_CARRIER <= carrier <= MAX_CARRIER
        if not (0 <= speed <= 50 and -80 <= level <= 20 and 0.001 <= distance <= 30 and tuned):
            raise InputError(
                f"fading {text!r} is out of range; give a speed of 0 to 50 m/s, a level of -80 to 20 dB, "
                "0.001 to 30 metres, and a carrier of 1e6 to 1e11 Hz"
            )
        return walker

    def __str__(self) -> str:
        return ":".join(["walker", *(repr(value) for value in self if value is not None)])

    @property
    def wavelength(self) -> float:
        return _LIGHT / (self.carrier or DEFAULT_CARRIER)

    @property
    def doppler(self) -> float:
        """The largest shift, in Hz."""
        return 2 * self.speed / self.wavelength

    @property
    def leg_time(self) -> float:
        """The seconds from one turn to the next."""
        return self.distance / self.speed + self._ramp if self.speed else math.inf

    @property
    def delays(self) -> Real:
        """The room's, then the fixed nodes among which the echo's moving delay is interpolated."""
        return np.r_[_ROOM_DELAYS, 2 * (_NEAREST + self._nodes) / _LIGHT]

    @property
    def _ramp(self) -> float:
        return min(_RAMP, self.distance / self.speed)

    @property
    def _nodes(self) -> Real:
        """Chebyshev's, in metres along the walk."""
        count = 4 + int(2 * self.distance / _LIGHT / _NODE_SPACING)
        return self.distance / 2 * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count))

    def position(self, seconds: Real) -> Real:
        """In metres from the start of the walk."""
        if not self.speed:
            return np.zeros_like(seconds)
        leg, ramp = self.leg_time, self._ramp
        time = leg - abs(seconds % (2 * leg) - leg)  # the way back mirrors the way out
        starting, stopping = np.minimum(time, ramp), np.maximum(time - (leg - ramp), 0)
        return self.speed * (time - starting + (starting**2 - stopping**2) / (2 * ramp))

    def start(self, rng: np.random.Generator, shape: Shape, step: float) -> Process:
        """As `Multipath.start`. A single (rx, tx) begins with the walk; each of a batch, at a random point of it."""
        powers = 10 ** (_ROOM_LEVELS / 10)
        powers = np.r_[powers / powers.sum(), 10 ** (self.level / 10)]
        paths = np.sqrt(powers / powers.sum()) * np.exp(2j * np.pi * rng.random((*shape, len(powers))))
        begun = np.zeros((*shape[:-2], 1, 1))
        if shape[:-2] and self.speed:
            begun = rng.uniform(0, 2 * self.leg_time, begun.shape)
        nodes = self._nodes
        others = np.array([np.delete(nodes, node) for node in range(len(nodes))])

        def gains(times: Real) -> Complex:
            metres = self.position(np.add.outer(np.asarray(times, float) * step, begun))[..., None]
            weights = np.prod((metres[..., None] - others) / (nodes[:, None] - others), axis=-1)  # Lagrange's
            echo = paths[..., -1:] * np.exp(-4j * np.pi * metres / self.wavelength) * weights
            room = np.broadcast_to(paths[..., :-1], (len(times), *shape, len(_ROOM_DELAYS)))
            return np.concatenate([room, echo], axis=-1).astype(np.complex64)

        return gains
