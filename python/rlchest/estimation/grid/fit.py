"""The linear estimate of every layer's channel at once, from pilots and from data used as pilots.

With the regressor ``f = sqrt(power) x (Kronecker) basis``, a tile is a flat channel ``y = c f + n``, so the
estimate is the flat links': ``c = C (G + I)^-1``.
"""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.grid.prior import Prior
from rlchest.runtime.jit import kernel


class GridEstimate(NamedTuple):
    channel: Complex  # (elements, tiles, rx, layers)
    error: Real  # (elements, tiles, layers): its variance


class Symbols(NamedTuple):
    """Both are shaped (elements, tiles, layers)."""

    mean: Complex
    variance: Real


class Sums(NamedTuple):
    """With ``unknowns = layers * shapes``."""

    gram: Complex  # (tiles, unknowns, unknowns): G = sum(weight f f^H)
    cross: Complex  # (tiles, rx, unknowns): C = sum(weight y f^H)

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.gram + other.gram, self.cross + other.cross)


def sums(prior: Prior, elements: slice, received: Complex, symbols: Complex, weight: Real | None = None) -> Sums:
    """Over some elements of each tile. Shapes: (elements, tiles, rx), (elements, tiles, layers), (elements, tiles)."""
    (_, tiles, layers), shapes = symbols.shape, prior.basis.shape[1]
    weight = np.ones(symbols.shape[:2], np.float32) if weight is None else np.ascontiguousarray(weight, np.float32)
    received, symbols = (np.ascontiguousarray(each, np.complex64) for each in (received, symbols))
    pairs, matches = _products(received, symbols, weight, np.sqrt(prior.power))
    cross = _times(prior.basis[elements].T, matches).transpose(1, 2, 3, 0)
    gram = _unfold(_times(prior.products[elements].T, pairs), layers, shapes)
    return Sums(gram, cross.reshape(tiles, -1, layers * shapes))


def solve(prior: Prior, evidence: Sums) -> GridEstimate:
    (tiles, rx, unknowns), layers = evidence.cross.shape, len(prior.power)
    spread = np.linalg.inv(evidence.gram + np.eye(unknowns))
    weights = (evidence.cross @ spread).reshape(tiles, rx, layers, -1) * np.sqrt(prior.power)[:, None]
    channel = _times(prior.basis, np.moveaxis(weights, 3, 0).astype(np.complex64, order="C"))
    own = np.einsum("tmimj->ijtm", spread.real.reshape(tiles, layers, unknowns // layers, layers, -1)) * prior.power
    error = prior.products @ own.reshape(-1, tiles * layers).astype(np.float32)
    error = np.maximum(error, 0, out=error) + prior.missed[:, None] * np.tile(prior.power, tiles)
    return GridEstimate(channel, error.reshape(-1, tiles, layers))


def _times(matrix: Real, array: Complex) -> Complex:
    """A real matrix times a complex array's first axis, at the cost of real arithmetic."""
    product = matrix @ array.reshape(len(array), -1).view(np.float32)
    return product.view(np.complex64).reshape(-1, *array.shape[1:])


@kernel
def _products(received: Complex, symbols: Complex, weight: Real, amplitude: Real) -> tuple[Complex, Complex]:
    """``weight x x^H`` on and below its diagonal, and ``weight y x^H``, for ``x = amplitude * symbols``."""
    (elements, tiles, layers), rx = symbols.shape, received.shape[2]
    pairs = np.empty((elements, tiles, layers * (layers + 1) // 2), np.complex64)
    matches, x = np.empty((elements, tiles, rx, layers), np.complex64), np.empty(layers, np.complex64)
    for n in range(elements):
        for tile in range(tiles):
            for m in range(layers):
                x[m] = symbols[n, tile, m] * amplitude[m]
                weighted = np.conj(x[m]) * weight[n, tile]
                for other in range(m + 1):
                    pairs[n, tile, m * (m + 1) // 2 + other] = x[other] * weighted
                for r in range(rx):
                    matches[n, tile, r, m] = received[n, tile, r] * weighted
    return pairs, matches


@kernel
def _unfold(folded: Complex, layers: int, shapes: int) -> Complex:
    """Shapes: (shapes^2, tiles, pairs of layers) -> (tiles, unknowns, unknowns)."""
    gram = np.empty((folded.shape[1], layers * shapes, layers * shapes), np.complex128)
    for tile in range(len(gram)):
        for m in range(layers):
            for other in range(m + 1):
                for i in range(shapes):
                    for j in range(shapes):
                        entry = folded[i * shapes + j, tile, m * (m + 1) // 2 + other]
                        gram[tile, other * shapes + i, m * shapes + j] = entry
                        gram[tile, m * shapes + j, other * shapes + i] = np.conj(entry)
    return gram


@kernel
def unexplained(channel: Complex, error: Real, variance: Real) -> Real:
    """The power that the symbols' doubt adds to an antenna's noise, by layer: ``variance (|h|^2 + error)``."""
    elements, tiles, rx, layers = channel.shape
    power = np.empty((elements, tiles, layers), np.float32)
    for n in range(elements):
        for tile in range(tiles):
            for m in range(layers):
                total = np.float32(0)
                for r in range(rx):
                    total += channel[n, tile, r, m].real ** 2 + channel[n, tile, r, m].imag ** 2
                power[n, tile, m] = variance[n, tile, m] * (total / np.float32(rx) + error[n, tile, m])
    return power


def over_layers(values: Real) -> Real:
    """The sum over the last axis. NumPy's own is slow when that is short."""
    return (values.reshape(-1, values.shape[-1]) @ np.ones(values.shape[-1], values.dtype)).reshape(values.shape[:-1])
