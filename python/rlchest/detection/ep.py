"""Expectation propagation: the most accurate detector for alphabets too large to enumerate, and the slowest.

Each symbol's constellation is approximated by a Gaussian, which is refined until the linear estimate and the
symbol's own posterior agree in mean and variance.
"""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.matched import combine, matched_filter
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.scalar import demap, with_gram
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, maximum, splat, stack, store, zeroed

_ITERATIONS = 10
_STEP = 0.3  # the share of each update that is taken
# The factorisation is float32. These keep its matrix well enough conditioned.
_MIN_VARIANCE, _MAX_STRENGTH = 1e-3, 3e4


def detect_ep(
    received: Complex,
    estimate: Estimate,
    constellation: Constellation,
    prior: Real | None = None,
    *,
    moments: bool = True,
) -> Posterior:
    """A `Detector`. It factorises one matrix for each slot and iteration."""
    weights, coupling = matched_filter(estimate)
    cap = _MAX_STRENGTH / np.maximum(coupling.real.max(axis=(1, 2), keepdims=True), _MAX_STRENGTH)
    problem = np.ascontiguousarray(received, np.complex64), weights * cap, coupling * cap
    beliefs = demap(np.zeros((*received.shape[:2], weights.shape[1])), np.zeros(()), constellation, prior)
    precision = 1 / np.maximum(beliefs.variance, np.float32(_MIN_VARIANCE))
    shift = beliefs.mean * precision
    for _ in range(_ITERATIONS):
        mean, variance = _gaussian_marginals(*problem, shift, precision)
        # The cavity: what the channel and the other symbols say, without this symbol's own approximation.
        cavity_shift, cavity_precision = mean / variance - shift, np.maximum(1 / variance - precision, 0)
        beliefs = demap(cavity_shift, cavity_precision, constellation, prior)
        wanted = 1 / np.maximum(beliefs.variance, np.float32(_MIN_VARIANCE))
        step = np.float32(_STEP) * (wanted > cavity_precision)  # a Gaussian needs a positive precision
        shift += step * (beliefs.mean * wanted - cavity_shift - shift)
        precision += step * (wanted - cavity_precision - precision)
    return with_gram(beliefs, estimate, moments)


@leaf
def _subtract_dot(real: Any, imag: Any, a: Real, b: Real, start: int, stop: int) -> tuple[Any, Any]:
    """Subtract ``sum(a[k] b[k])`` from a complex number. The arrays are shaped (k, real or imag, 16)."""
    real_part = imag_part = splat(0.0, 1)  # four sums, so that none waits for another
    for k in range(start, stop):
        a_real, a_imag, b_real, b_imag = load(a, (k, 0)), load(a, (k, 1)), load(b, (k, 0)), load(b, (k, 1))
        real, real_part = real - a_real * b_real, real_part + a_imag * b_imag
        imag, imag_part = imag - a_real * b_imag, imag_part - a_imag * b_real
    return real + real_part, imag + imag_part


@leaf
def _factorise(coupling: Complex, precision: Real, lower: Real, inverse_pivot: Real, work: Real) -> None:
    """``A + diag(precision) = L D L^H``, a slot a lane, with ones on the diagonal of ``L``."""
    for j in range(len(coupling)):
        for k in range(j):
            pivot = 1.0 / load(inverse_pivot, k)
            store(work, (k, 0), load(lower, (j, k, 0)) * pivot)
            store(work, (k, 1), 0.0 - load(lower, (j, k, 1)) * pivot)
        for i in range(j, len(coupling)):
            entry = coupling[i, j]
            real, imag = _subtract_dot(splat(entry.real, 1), splat(entry.imag, 1), lower[i], work, 0, j)
            if i == j:
                store(inverse_pivot, j, 1.0 / (maximum(real, 0.0) + load(precision, j)))
            store(lower, (i, j, 0), real * load(inverse_pivot, j))
            store(lower, (i, j, 1), imag * load(inverse_pivot, j))


@leaf
def _substitute(lower: Real, start: int, x: Real) -> None:
    """Overwrite ``x``, which is 0 before ``start``, with ``L^-1 x``."""
    for i in range(start + 1, len(x)):
        real, imag = _subtract_dot(load(x, (i, 0)), load(x, (i, 1)), lower[i], x, start, i)
        store(x, (i, 0), real)
        store(x, (i, 1), imag)


@kernel
def _gaussian_marginals(
    received: Complex, weights: Complex, coupling: Complex, shift: Complex, precision: Real
) -> tuple[Complex, Real]:
    """The mean ``S (W y + shift)`` and the diagonal of ``S = (A + diag(precision))^-1``, for each slot."""
    pieces, slots, tx = shift.shape
    mean, variance = np.empty(shift.shape, np.complex64), np.empty(shift.shape, np.float32)
    lower, planar = (
        zeroed((tx, tx, 2, FLOAT_LANES), np.float32),
        zeroed((received.shape[2], 2, FLOAT_LANES), np.float32),
    )
    right, column = zeroed((tx, 2, FLOAT_LANES), np.float32), zeroed((tx, 2, FLOAT_LANES), np.float32)
    diagonal, inverse_pivot = zeroed((tx, FLOAT_LANES), np.float32), zeroed((tx, FLOAT_LANES), np.float32)
    lanes = zeroed((3, FLOAT_LANES), np.float32)
    diagonal.fill(1)
    for piece in range(pieces):
        for first in range(0, slots, FLOAT_LANES):
            count = min(FLOAT_LANES, slots - first)
            combine(weights[piece], received[piece, first : first + count], planar, right)
            for t in range(tx):
                for n in range(count):
                    right[t, 0, n] += shift[piece, first + n, t].real
                    right[t, 1, n] += shift[piece, first + n, t].imag
                    diagonal[t, n] = precision[piece, first + n, t]
            _factorise(coupling[piece], diagonal, lower, inverse_pivot, column)
            _substitute(lower, 0, right)
            for t in range(tx):
                for i in range(t, tx):
                    store(column, (i, 0), splat(1.0 * (i == t), 1))
                    store(column, (i, 1), splat(0.0, 1))
                _substitute(lower, t, column)
                real = imag = spread = splat(0.0, 1)
                for i in range(t, tx):
                    a, b = load(column, (i, 0)), load(column, (i, 1))
                    c, d, scale = load(right, (i, 0)), load(right, (i, 1)), load(inverse_pivot, i)
                    real, imag = real + (a * c + b * d) * scale, imag + (a * d - b * c) * scale
                    spread += (a * a + b * b) * scale
                store(lanes, 0, stack(stack(real, imag), spread))
                for n in range(count):
                    mean[piece, first + n, t] = complex(lanes[0, n], lanes[1, n])
                    variance[piece, first + n, t] = lanes[2, n]
    return mean, variance
