"""Random frames at symbol level, with the channel and noise that they meet."""

import importlib
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Bits, Complex
from rlchest.links.link import Link, Truth
from rlchest.simulation.channels.pulses import Pulses, on_slots


class Draw(NamedTuple):
    """The noise has unit variance, so that every SNR and every estimator can use the same draw."""

    messages: Bits  # (frames, blocks, message bits)
    symbols: Complex  # as `Truth.symbols`
    channel: Complex  # as `Truth.channel`
    reference: Complex  # what `Reception.channel` estimates, in its shape
    signal: Complex  # (frames, slots, rx): what arrives without noise
    noise: Complex  # the same shape

    def received(self, noise_var: float) -> Complex:
        return self.signal + np.float32(noise_var**0.5) * self.noise

    def truth(self, noise_var: float) -> Truth:
        return Truth(self.channel, noise_var, self.symbols)


def draw(
    link: Link, frames: int, rng: np.random.Generator, fading: str | None = None, pulses: Pulses | None = None
) -> Draw:
    """Without ``fading``, the channel is that of the link's paper. Each family has a file in this folder."""
    family = importlib.import_module(f"{__name__}.{link.family}")
    result: Draw = family.draw(link, frames, rng, fading)
    if pulses is None:
        return result
    tones = family.tones(link) if hasattr(family, "tones") else 1
    return result._replace(signal=result.signal + on_slots(pulses, result.signal, tones, rng))


def random_messages(link: Link, frames: int, rng: np.random.Generator) -> Bits:
    return rng.integers(2, size=(frames, link.blocks, link.message_bits), dtype=np.uint8)
