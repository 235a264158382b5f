"""The DFT codebook of the multi-user links. Layer 0 is the user's, and the others take beams orthogonal to it."""

import numpy as np

from rlchest.arrays import Complex, Index, Real

BEAMS = 256
_STRIDE = 157  # near the golden section, so that any run of blind beams is evenly spread


def steering(beams: Real, antennas: int) -> Complex:
    """Each antenna's weight for these beams, of magnitude 1: (...) -> (..., antennas)."""
    return np.exp(-2j * np.pi * np.multiply.outer(beams, np.arange(antennas)) / BEAMS).astype(np.complex64)


def precoder(beam: Index, places: Index, powers: Real) -> Complex:
    """The matrices (..., antennas, layers) that put layer m on orthogonal beam ``places[..., m]`` after ``beam``."""
    layers = len(powers)
    weights = steering(beam[..., None] + places * BEAMS / layers, layers)
    return weights.swapaxes(-1, -2) * np.sqrt(powers, dtype=np.float32)


def best_beam(channel: Complex) -> Index:
    """What a user feeds back: the beam that brings the most power through (..., samples, antennas)."""
    antennas = channel.shape[-1]
    codebook = steering(np.arange(BEAMS), antennas)
    covariance = channel.conj().swapaxes(-1, -2) @ channel
    pairs = (codebook.conj()[:, :, None] * codebook[:, None]).reshape(BEAMS, -1)
    return (covariance.reshape(*channel.shape[:-2], -1) @ pairs.T).real.argmax(axis=-1)


def blind_beams(resource_blocks: int) -> Index:
    """Without feedback each resource block has its own beam, so that some of them reach the user."""
    return _STRIDE * np.arange(resource_blocks) % BEAMS
