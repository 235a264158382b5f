"""Every vector of symbols as a hypothesis, for 16 slots at a time. Antenna 0's label is its most significant digit."""

from functools import cache
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.marginals import NEVER, merge
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import leaf
from rlchest.runtime.simd import load, maximum, splat, store


@cache
def symbol_vectors(constellation: Constellation, tx: int) -> tuple[Complex, Real]:
    """Every symbol vector (k, tx), and the real numbers that make up its ``x x^H`` (tx, tx, k).

    Those are the real parts on and below the diagonal and the imaginary parts above it.
    """
    labels = np.indices((len(constellation.points),) * tx).reshape(tx, -1)
    vectors = constellation.points[labels]
    outer = vectors[:, None] * vectors.conj()
    products = np.where(np.tri(tx, dtype=bool)[..., None], outer.real, outer.imag)
    return np.ascontiguousarray(vectors.T), np.ascontiguousarray(products)


@leaf
def write_metrics(own: Real, energy: Real, bits: int, metric: Real) -> Any:
    """The metric of every hypothesis. Returns the best."""
    tx, points = own.shape[:2]
    best = splat(NEVER, 1)
    for first in range(0, len(energy), points):
        others = splat(0.0, 1)
        for t in range(tx - 1):
            others += load(own, (t, (first >> bits * (tx - 1 - t)) & (points - 1)))
        for label in range(points):
            value = others + load(own, (tx - 1, label)) - energy[first + label]
            store(metric, first + label, value)
            best = maximum(value, best)
    return best


@leaf
def marginalise(values: Real, bits: int, by_maximum: bool, marginal: Real) -> None:
    """Merge the hypotheses in which an antenna sends a point, into ``marginal[antenna, point]``."""
    tx, points = marginal.shape[:2]
    nothing = splat(NEVER if by_maximum else 0.0, 1)
    for t in range(tx):
        for label in range(points):
            store(marginal, (t, label), nothing)
    for first in range(0, len(values), points):
        run = nothing
        for label in range(points):
            value = load(values, first + label)
            store(marginal, (tx - 1, label), merge(load(marginal, (tx - 1, label)), value, by_maximum))
            run = merge(run, value, by_maximum)
        for t in range(tx - 1):
            place = t, (first >> bits * (tx - 1 - t)) & (points - 1)
            store(marginal, place, merge(load(marginal, place), run, by_maximum))
