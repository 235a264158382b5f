"""Pulsed interference: bursts of noise from other users of the band."""

import math
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.simulation.channels.fading import complex_normal

PULSE_FORM = "LEVEL[:DUTY[:LENGTH[:SOURCES]]]"
PULSE_HELP = (
    f"{PULSE_FORM}: dB over the signal; their share of the air (0.1); symbols in each (20); their directions (1)"
)


class Pulses(NamedTuple):
    """Time is cut into intervals of ``length`` symbols, and a random fraction ``duty`` of them hold a pulse."""

    level: float  # in dB over the signal at one antenna
    duty: float = 0.1
    length: float = 20.0
    sources: float = 1  # each has its own phases at the antennas; every pulse comes from one of them

    @classmethod
    def parse(cls, text: str | float | None) -> "Pulses | None":
        """``LEVEL[:DUTY[:LENGTH[:SOURCES]]]``, or nothing."""
        if text is None or str(text).strip().lower() in ("", "none"):
            return None
        try:
            pulses = cls(*map(float, str(text).replace("\N{MINUS SIGN}", "-").split(":")))
        except (ValueError, TypeError):
            raise InputError(f"cannot read the pulses {text!r}; write {PULSE_FORM}, such as 20:0.1") from None
        level, duty, length, sources = pulses
        if not (abs(level) <= 80 and 0 <= duty <= 1 and 1 <= length <= 1e9 and sources in range(1, 65)):
            raise InputError(
                f"the pulses {text!r} are out of range; give a level of -80 to 80 dB, a duty of 0 to 1, "
                "a length of at least 1 symbol, and 1 to 64 sources"
            )
        return pulses


class PulseTrain:
    """White pulses on a signal of unit power. They do not depend on how many samples are taken at a time."""

    def __init__(self, pulses: Pulses, antennas: int, samples_a_symbol: float, rng: np.random.Generator) -> None:
        self._pulses, self._length = pulses, max(pulses.length * samples_a_symbol, 1.0)
        self._stretch_rng, self._noise_rng = map(np.random.default_rng, rng.integers(2**63, size=2))
        # As for noise, the level is what falls into the signal's band.
        amplitude = 10 ** (pulses.level / 20) * math.sqrt(samples_a_symbol)
        phases = rng.random((int(pulses.sources), antennas))
        self._gains = np.vstack([amplitude * np.exp(2j * np.pi * phases), np.zeros(antennas)]).astype(np.complex64)
        # One uniform draw for each interval. The last belongs to the interval of the next sample.
        self._made, self._draws = 0, self._stretch_rng.random(1)

    def take(self, count: int) -> Complex:
        """The next samples: (antennas, count)."""
        stretch = ((self._made + np.arange(count + 1)) // self._length).astype(int)
        stretch -= stretch[0]
        draws = np.r_[self._draws[-1], self._stretch_rng.random(stretch[-1])]
        self._made, self._draws = self._made + count, draws
        sources = len(self._gains) - 1
        source = np.minimum(draws / max(self._pulses.duty, 1e-12) * sources, sources).astype(int)
        return self._gains[source[stretch[:-1]]].T * complex_normal(self._noise_rng, (count,))


def on_slots(pulses: Pulses, signal: Complex, tones: int, rng: np.random.Generator) -> Complex:
    """Pulses for a (frames, slots, rx) signal, relative to each frame's power. An FFT spreads them over ``tones``."""
    frames, slots, rx = signal.shape
    added = np.empty_like(signal)
    for frame in range(frames):
        early = int(rng.integers(min(int(pulses.length), slots)))
        in_time = PulseTrain(pulses, rx, 1, rng).take(early + slots)[:, early:].T
        added[frame] = np.fft.fft(in_time.reshape(-1, tones, rx), axis=1, norm="ortho").reshape(slots, rx)
    return added * np.sqrt(np.mean(abs(signal) ** 2, axis=(1, 2), keepdims=True))
