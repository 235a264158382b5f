"""Gray-labelled constellations of unit mean energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlchest.arrays import Bits, Complex, Real
from rlchest.runtime.jit import kernel


@dataclass(frozen=True, eq=False)
class Constellation:
    """``points[label]`` is sent for the bits of ``label``, most significant first."""

    points: Complex
    symmetry: int  # a turn by 1 / symmetry maps the points onto themselves

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @cached_property
    def labels(self) -> Bits:
        """The bits of each point: (points, bits)."""
        return (np.arange(len(self.points))[:, None] >> np.arange(self.bits)[::-1] & 1).astype(np.uint8)

    def map(self, bits: Bits) -> Complex:
        """Shapes: (..., n * self.bits) -> (..., n)."""
        symbols = np.empty((*bits.shape[:-1], bits.shape[-1] // self.bits), np.complex64)
        _map(
            np.ascontiguousarray(bits, np.uint8).reshape(symbols.size, self.bits),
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
        _moments(one.reshape(mean.size, self.bits), self.labels, self.points, mean.ravel(), variance.ravel())
        return mean, variance


@kernel
def _map(bits: Bits, points: Complex, symbols: Complex) -> None:
    for n in range(len(bits)):
        label = 0
        for bit in range(bits.shape[1]):
            label = 2 * label + (bits[n, bit] & 1)
        symbols[n] = points[label]


@kernel
def _moments(one: Real, labels: Bits, points: Complex, mean: Complex, variance: Real) -> None:
    for n in range(len(one)):
        first, second = 0j, 0.0
        for label, point in enumerate(points):
            probability = 1.0
            for bit in range(one.shape[1]):
                probability *= one[n, bit] if labels[label, bit] else 1 - one[n, bit]
            first += probability * point
            second += probability * (point.real**2 + point.imag**2)
        mean[n], variance[n] = first, max(second - first.real**2 - first.imag**2, 0.0)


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
