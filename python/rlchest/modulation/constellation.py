"""Gray-labelled constellations of unit mean energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlchest.arrays import Bits, Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, maximum, splat, store, zeroed


@dataclass(frozen=True, eq=False)
class Constellation:
    """``points[label]`` is sent for the bits of ``label``, most significant first."""

    points: Complex
    symmetry: int = 1  # a turn by 1 / symmetry maps the points onto themselves

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @cached_property
    def labels(self) -> Bits:
        """The bits of each point: (points, bits)."""
        return (np.arange(len(self.points))[:, None] >> np.arange(self.bits)[::-1] & 1).astype(np.uint8)

    @cached_property
    def least_distance(self) -> float:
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
        mean, variance = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        one = 0.5 + 0.5 * np.tanh(0.5 * np.ascontiguousarray(llr, np.float32))
        _moments(one.reshape(mean.size, self.bits), self.points, mean.reshape(-1, 1), variance.reshape(-1, 1))
        return mean, variance


@kernel
def _map(bits: Bits, width: int, points: Complex, symbols: Complex) -> None:
    """One loop over all bits, and no branch: a loop over each symbol's few would cost several times as much."""
    label, mask, labels = 0, (1 << width) - 1, np.empty(len(bits), np.uint32)
    for n in range(len(bits)):
        labels[n] = label = 2 * label + (bits[n] & 1)
    for n in range(len(symbols)):
        symbols[n] = points[np.uintp(labels[np.uintp(n * width + width - 1)] & mask)]


@kernel
def _moments(one: Real, points: Complex, mean: Complex, variance: Real) -> None:
    """From each bit's probability of being 1, shaped (symbols, bits), for 16 symbols at a time."""
    bits = one.shape[1]
    lanes, probability = zeroed((bits + 3, FLOAT_LANES), np.float32), zeroed((len(points), FLOAT_LANES), np.float32)
    for first in range(0, len(one), FLOAT_LANES):
        count = min(FLOAT_LANES, len(one) - first)
        for n in range(count):
            for bit in range(bits):
                lanes[3 + bit, n] = one[first + n, bit]
        store(probability, 0, splat(1.0, 1))
        for bit in range(bits):  # each label so far becomes two
            for label in range((1 << bit) - 1, -1, -1):
                so_far = load(probability, label)
                store(probability, 2 * label + 1, so_far * load(lanes, 3 + bit))
                store(probability, 2 * label, so_far * (1.0 - load(lanes, 3 + bit)))
        write_moments(
            probability.reshape(1, -1, FLOAT_LANES), points, lanes, mean[first:][:count], variance[first:][:count]
        )


@leaf
def write_moments(marginal: Real, points: Complex, lanes: Real, mean: Complex, variance: Real) -> None:
    """From the points' probabilities (antennas, points, 16), to the means and variances (slots, antennas)."""
    for t in range(len(marginal)):
        real = imag = power = splat(0.0, 1)
        for label in range(len(points)):
            probability, point = load(marginal, (t, label)), points[label]
            real += probability * point.real
            imag += probability * point.imag
            power += probability * (point.real**2 + point.imag**2)
        store(lanes, 0, real)
        store(lanes, 1, imag)
        store(lanes, 2, maximum(power - real * real - imag * imag, 0.0))
        for slot in range(len(mean)):
            mean[slot, t], variance[slot, t] = complex(lanes[0, slot], lanes[1, slot]), lanes[2, slot]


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
