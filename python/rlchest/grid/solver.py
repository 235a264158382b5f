"""Solves each tile's normal equations.

With the regressor ``f = sqrt(power) x (Kronecker) basis``, a tile is a flat channel ``y = c f + n`` whose coefficients
have unit variance. So the estimate is the flat links': ``c = C (G + I)^-1``, with error covariance ``(G + I)^-1``.
"""

from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.basis import Basis
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, splat, store, zeroed

_LOADING = np.float32(1 + 1e-6)  # of the diagonal, which keeps a matrix of float32 sums positive definite


class Solution(NamedTuple):
    """Coefficients and covariance are laid out for `Basis.synthesise`. What follows is summed over the tiles."""

    basis: Basis
    amplitude: Real  # (streams, functions): each coefficient's prior deviation, 0 if it is left out
    coefficients: Complex  # a plane for each antenna and stream
    error_covariance: Real  # a plane for each stream, over `Basis.products`
    log_determinant: float  # of G + I
    explained: Real  # (antennas,): C (G + I)^-1 C^H
    found: Real  # (antennas, streams, functions): |c|^2
    determined: Real  # (streams, functions): the diagonal of D = I - (G + I)^-1, which is what |c|^2 should be
    determined_squared: Real  # the same of D^2, within each stream


def solve(basis: Basis, amplitude: Real, gram: Real, cross: Complex, *, estimate: bool) -> Solution:
    """From the sums of `Basis.analyse`. Without ``estimate`` it gives only what the likelihood needs."""
    coefficients, covariance, *sums = _solve(gram.view(np.complex64), cross, basis.functions, amplitude, estimate)
    return Solution(basis, amplitude, coefficients, covariance.view(np.float32), *sums)


@leaf
def _pair(i: int, j: int) -> int:
    high = max(i, j)
    return high * (high + 1) // 2 + min(i, j)


@leaf
def _dot(system: Real, column: int, first: int, start: int, stop: int) -> tuple[Any, Any]:
    """``sum(conj(system[k, column]) system[k, first : first + 16])`` for the rows ``k`` from start to stop."""
    rr = ii = ri = ir = splat(0.0, 1)  # four sums, so that none waits for another
    for k in range(start, stop):
        a_real, a_imag = system[k, 0, column], system[k, 1, column]
        b_real, b_imag = load(system, (k, 0, first)), load(system, (k, 1, first))
        rr, ii, ri, ir = rr + b_real * a_real, ii + b_imag * a_imag, ri + b_imag * a_real, ir + b_real * a_imag
    return rr + ii, ri - ir


@leaf
def _factorise(system: Real, identity_at: int, invert: bool) -> float:
    """Turn ``[A, B, I]`` into ``[U, U^-H B, U^-H]``, where ``A = U^H U``. Returns ``ln det A``, for ``A >= I``."""
    log_determinant = 0.0
    for j in range(len(system)):
        scale = np.float32(1)
        for first in range(j - j % FLOAT_LANES, identity_at + (j + 1) * invert, FLOAT_LANES):
            real, imag = _dot(system, j, first, max(first - identity_at, 0), j)
            real, imag = load(system, (j, 0, first)) - real, load(system, (j, 1, first)) - imag
            if first <= j:
                store(system, (j, 0, first), real)
                pivot = max(system[j, 0, j], np.float32(1))
                scale, log_determinant = np.float32(1) / np.sqrt(pivot), log_determinant + np.log(pivot)
            store(system, (j, 0, first), real * scale)
            store(system, (j, 1, first), imag * scale)
    return log_determinant


@leaf
def _load_gram(gram: Complex, places: Index, factors: Real, system: Real) -> None:
    """The upper triangle of ``G + I``, from one tile's sums and the tables of `_where_sums_are`."""
    for m in range(len(system)):
        for n in range(m, len(system)):
            a, b = gram[places[m, n, 0]], gram[places[m, n, 1]]
            scale, sign, apart = factors[m, n, 0], factors[m, n, 1], factors[m, n, 2]
            system[m, 0, n] = scale * (a.real - apart * sign * b.imag)
            system[m, 1, n] = scale * (sign * a.imag + apart * b.real)
        system[m, 0, m] = system[m, 0, m] * _LOADING + np.float32(1)


@leaf
def _where_sums_are(
    stream: Index, function: Index, functions: Index, amplitude: Real, shape: Any, places: Index, factors: Real
) -> None:
    """For unknowns ``m <= n``: where the sums of the real and imaginary parts of their symbols' product lie; and their
    amplitudes' product, -1 if those sums hold their functions' product conjugated, and 1 if their streams differ."""
    streams, plane = len(amplitude), shape[2] * shape[3] * shape[4]
    for m in range(len(stream)):
        s, k = stream[m], function[m]
        for n in range(m, len(stream)):
            other, j = stream[n], function[n]
            pair = _pair(functions[0, k], functions[0, j]) * shape[4] + _pair(functions[1, k], functions[1, j])
            places[m, n, 0], places[m, n, 1] = (
                (other * streams + s) * plane + pair,
                (s * streams + other) * plane + pair,
            )
            factors[m, n, 0], factors[m, n, 2] = amplitude[s, k] * amplitude[other, j], other > s
            factors[m, n, 1] = 1 if functions[1, k] >= functions[1, j] else -1


@leaf
def _store_dots(system: Real, column: int, identity_at: int, start: int, stop: int, row: Real) -> None:
    """Entries from ``start`` to ``stop`` of a column's conjugate times ``U^-H``."""
    for first in range(start - start % FLOAT_LANES, stop, FLOAT_LANES):
        real, imag = _dot(system, column, identity_at + first, max(first, column - identity_at), len(system))
        store(row, (0, first), real)
        store(row, (1, first), imag)


@kernel
def _solve(gram: Complex, cross: Complex, functions: Index, amplitude: Real, estimate: bool) -> Any:
    (streams, count), (stream, function) = amplitude.shape, np.nonzero(amplitude)
    antennas, unknowns = cross.shape[1] // streams, len(stream)
    places, factors = np.empty((unknowns, unknowns, 2), np.uint32), np.empty((unknowns, unknowns, 3), np.float32)
    _where_sums_are(stream, function, functions, amplitude, gram.shape, places, factors)
    cross_at = -(-unknowns // FLOAT_LANES) * FLOAT_LANES
    identity_at = cross_at + -(-antennas // FLOAT_LANES) * FLOAT_LANES
    system = zeroed((unknowns, 2, identity_at + cross_at * estimate), np.float32)  # [G + I, C^H, I]
    row, sums = zeroed((2, cross_at), np.float32), gram.ravel()

    kept, pairs = len(cross) * estimate, gram.shape[3] * gram.shape[4]
    coefficients = np.zeros((kept, *cross.shape[1:]), np.complex64)
    covariance = np.zeros((kept, streams, gram.shape[2], pairs), np.complex64)
    log_determinant, explained, found = 0.0, np.zeros(antennas), np.zeros((antennas, streams, count))
    determined, squared = np.zeros((streams, count)), np.zeros((streams, count))
    for band in range(cross.shape[0]):
        for span in range(cross.shape[2]):
            system.fill(0)
            _load_gram(sums[(band * gram.shape[1] * gram.shape[2] + span) * pairs :], places, factors, system)
            for m in range(unknowns):
                s, k = stream[m], function[m]
                for r in range(antennas):
                    value = cross[band, r * streams + s, span, functions[0, k], functions[1, k]] * amplitude[s, k]
                    system[m, 0, cross_at + r], system[m, 1, cross_at + r] = value.real, -value.imag
                if estimate:
                    system[m, 0, identity_at + m] = 1
            log_determinant += _factorise(system, identity_at, estimate)
            for m in range(unknowns):
                for r in range(antennas):
                    explained[r] += system[m, 0, cross_at + r] ** 2 + system[m, 1, cross_at + r] ** 2

            for r in range(antennas * estimate):
                _store_dots(system, cross_at + r, identity_at, 0, unknowns, row)
                for m in range(unknowns):
                    s, k, value = stream[m], function[m], complex(row[0, m], row[1, m])
                    coefficients[band, r * streams + s, span, functions[0, k], functions[1, k]] = (
                        value * amplitude[s, k]
                    )
                    found[r, s, k] += value.real**2 + value.imag**2
            own = 0  # the stream's first unknown
            for m in range(unknowns * estimate):
                s, k = stream[m], function[m]
                own = own if stream[own] == s else m
                _store_dots(system, identity_at + m, identity_at, own, m + 1, row)
                offset = (s * streams + s) * gram.shape[2] * pairs
                for n in range(own, m + 1):
                    entry = complex(row[0, n], -factors[n, m, 1] * row[1, n])
                    covariance[band, s, span, places[n, m, 0] - offset] += entry * (
                        factors[n, m, 0] * np.float32(1 + (n < m))
                    )
                    size = (entry.real - (n == m)) ** 2 + entry.imag**2
                    squared[s, k] += size
                    squared[s, function[n]] += size * (n < m)
                determined[s, k] += 1 - row[0, m]
    covariance_planes = covariance.reshape((kept, streams, *gram.shape[2:]))
    return coefficients, covariance_planes, log_determinant, explained, found, determined, squared
