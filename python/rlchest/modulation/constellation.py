"""Gray-labelled constellations of unit mean energy."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rlchest.arrays import Bits, Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import (
    FLOAT_LANES,
    exp2,
    if_greater,
    interleave,
    load,
    load_column,
    maximum,
    minimum,
    splat,
    store,
    store_column,
    zeroed,
)


@dataclass(frozen=True, eq=False)
class Constellation:
    """``points[label]`` is sent for the bits of ``label``, most significant first."""

    points: Complex
    symmetry: int = 1  # a phase rotation by 2 pi / symmetry maps the points onto themselves

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @cached_property
    def labels(self) -> Bits:
        """The bits of each point: (points, bits)."""
        return (np.arange(len(self.points))[:, None] >> np.arange(self.bits)[::-1] & 1).astype(np.uint8)

    @cached_property
    def min_distance(self) -> float:
        return min(float(abs(self.points[:n] - self.points[n]).min()) for n in range(1, len(self.points)))

    def map(self, bits: Bits) -> Complex:
        """Shapes: (..., n * self.bits) -> (..., n)."""
        symbols = np.empty((*bits.shape[:-1], bits.shape[-1] // self.bits), np.complex64)
        _map(
            np.ascontiguousarray(bits, np.uint8).reshape(symbols.size * self.bits),
            self.bits,
            self.points,
            symbols.ravel(),
        )
        return symbols

    def moments(self, llr: Real) -> tuple[Complex, Real]:
        """The mean and variance of symbols whose bits are independent with these LLRs.

        Shapes: (..., n * self.bits) -> (..., n), (..., n).
        """
        shape = (*llr.shape[:-1], llr.shape[-1] // self.bits)
        count = math.prod(shape)
        mean, variance = _moments(np.ascontiguousarray(llr, np.float32).reshape(count, self.bits), self.points)
        return mean[: 2 * count].view(np.complex64).reshape(shape), variance[:count].reshape(shape)


@kernel
def _map(bits: Bits, width: int, points: Complex, symbols: Complex) -> None:
    """One loop over all bits, and no branch: a loop over each symbol's few would cost several times as much."""
    label, mask, labels = 0, (1 << width) - 1, np.empty(len(bits), np.uint32)
    for n in range(len(bits)):
        labels[n] = label = 2 * label + (bits[n] & 1)
    for n in range(len(symbols)):
        symbols[n] = points[np.uintp(labels[np.uintp(n * width + width - 1)] & mask)]


@kernel
def _moments(llr: Real, points: Complex) -> tuple[Real, Real]:
    """From (symbols, bits), for 16 symbols at a time. The means are pairs of float32, and both are padded."""
    count, bits = llr.shape
    mean, variance = np.empty(2 * (count + FLOAT_LANES), np.float32), np.empty(count + FLOAT_LANES, np.float32)
    probability = zeroed((len(points), FLOAT_LANES), np.float32)
    for first in range(0, count, FLOAT_LANES):
        store(probability, 0, splat(1.0, 1))
        for bit in range(bits):  # each label so far becomes two
            value = load_column(llr[first:], bit) * np.log2(np.e)
            likelier = 1.0 / (1.0 + exp2(minimum(value, 0.0 - value)))  # it reaches 1, so no product is subnormal
            one = if_greater(value, 0.0, likelier, 1.0 - likelier)
            for label in range((1 << bit) - 1, -1, -1):
                so_far = load(probability, label)
                store(probability, 2 * label + 1, so_far * one)
                store(probability, 2 * label, so_far * (1.0 - one))
        real, imag, spread = _mean_and_variance(probability, points)
        store(mean, 2 * first, interleave(real, imag))
        store(variance, first, spread)
    return mean, variance


@leaf
def _mean_and_variance(probability: Real, points: Complex) -> tuple[Any, Any, Any]:
    real = imag = power = splat(0.0, 1)
    for label in range(len(points)):
        weight, point = load(probability, label), points[label]
        real += weight * point.real
        imag += weight * point.imag
        power += weight * (point.real**2 + point.imag**2)
    return real, imag, maximum(power - real * real - imag * imag, 0.0)


@leaf
def write_moments(marginal: Real, points: Complex, mean: Complex, variance: Real) -> None:
    """From the points' probabilities (antennas, points, 16), to the means and variances (slots, antennas)."""
    for t in range(len(marginal)):
        real, imag, spread = _mean_and_variance(marginal[t], points)
        store_column(mean, t, (real, imag))
        store_column(variance, t, spread)


def _by_gray_label(neighbours: Complex) -> Complex:
    position = np.arange(len(neighbours))
    return neighbours[np.argsort(position ^ position >> 1)]


def _normalised(points: Complex, symmetry: int) -> Constellation:
    return Constellation((points / np.sqrt(np.mean(abs(points) ** 2))).astype(np.complex64), symmetry)


def _qam(side: int) -> Constellation:
    """The first half of the bits sets I and the second Q. The first bit of each half is 1 when positive."""
    levels = _by_gray_label(np.arange(1 - side, side, 2))
    return _normalised((levels[:, None] + 1j * levels).ravel(), symmetry=4)


CONSTELLATIONS = {
    "bpsk": _normalised(np.array([-1, 1]), symmetry=2),
    "qpsk": _qam(2),
    "8psk": _normalised(_by_gray_label(np.exp(2j * np.pi * np.arange(8) / 8)), symmetry=8),
    "16qam": _qam(4),
    "64qam": _qam(8),
}
