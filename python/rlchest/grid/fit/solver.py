"""Solves each tile's normal equations.

With the regressor ``f = sqrt(power) x (Kronecker) basis``, a tile is a flat channel ``y = c f + n`` whose coefficients
have unit variance. So the estimate is the flat links': ``c = C (G + I)^-1``, with error covariance ``(G + I)^-1``.
"""

from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.grid.fit.basis import MIN_ENERGY, Basis
from rlchest.grid.fit.tiles import Phasors
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, splat, store, zeroed

_LOADING = np.float32(1 + 1e-6)  # of the diagonal, which keeps a matrix of float32 sums positive definite


class Solution(NamedTuple):
    """Coefficients and covariance are laid out for `tiles.synthesise`. What follows is summed over the tiles."""

    basis: Basis
    phasors: Phasors  # the phase rotation that was removed from the channel
    coefficients: Complex  # a plane for each antenna and stream
    error_covariance: Complex  # minus the prior's: a plane for each stream, over the products of the vectors
    log_determinant: float  # of G + I
    explained: Real  # (antennas,): C (G + I)^-1 C^H
    found: Real  # (antennas, streams, functions): |c|^2
    determined: Real  # (streams, functions): the diagonal of D = I - (G + I)^-1, which is what |c|^2 should be
    determined_squared: Real  # the same of D^2, within each stream


def solve(
    basis: Basis, phasors: Phasors, power: Real, visibility: float, gram: Real, cross: Real, estimate: bool
) -> Solution:
    """From the sums of `tiles.analyse`. Without ``estimate`` it gives only what the likelihood needs.

    A weak stream gets only the functions that are above the noise at this ``visibility``.
    """
    prior = basis.functions, basis.energy, basis.gains, power, MIN_ENERGY / visibility
    return Solution(basis, phasors, *_solve(gram.view(np.complex64), cross.view(np.complex64), *prior, estimate))


@leaf
def _dot(system: Real, column: int, first: int, start: int, stop: int) -> tuple[Any, Any]:
    """``sum(conj(system[k, column]) system[k, first : first + 16])`` for the rows ``k`` from start to stop."""
    rr = ii = ri = ir = splat(0.0, 1)  # four sums, so that none waits for another
    for k in range(np.uintp(start), np.uintp(stop)):
        a_real, a_imag = system[k, 0, np.uintp(column)], system[k, 1, np.uintp(column)]
        b_real, b_imag = load(system, (k, 0, first)), load(system, (k, 1, first))
        rr, ii, ri, ir = rr + b_real * a_real, ii + b_imag * a_imag, ri + b_imag * a_real, ir + b_real * a_imag
    return rr + ii, ri - ir


@leaf
def _factorise(system: Real, identity_at: int, invert: bool) -> float:
    """Turn ``[A, B, I]`` into ``[U, U^-H B, U^-H]``, where ``A = U^H U``. Returns ``ln det A``, for ``A >= I``."""
    log_determinant, determinant = 0.0, 1.0
    for j in range(len(system)):
        scale = np.float32(1)
        for first in range(j - j % FLOAT_LANES, identity_at + (j + 1) * invert, FLOAT_LANES):
            real, imag = _dot(system, j, first, max(first - identity_at, 0), j)
            real, imag = load(system, (j, 0, first)) - real, load(system, (j, 1, first)) - imag
            if first <= j:
                store(system, (j, 0, first), real)
                pivot = max(system[j, 0, j], np.float32(1))
                scale, determinant = np.float32(1) / np.sqrt(pivot), determinant * float(pivot)
            store(system, (j, 0, first), real * scale)
            store(system, (j, 1, first), imag * scale)
        if determinant > 1e200:
            log_determinant, determinant = log_determinant + np.log(determinant), 1.0
    return log_determinant + np.log(determinant)


@leaf
def _list_unknowns(functions: Index, energy: Real, gains: Real, power: Real, min_energy: float, out: Any) -> int:
    """Write each unknown's stream, function, vectors along time and frequency, and prior standard deviation."""
    (table, amplitude), count, strongest = out, 0, 0.0
    for each in power:
        strongest = max(strongest, each)
    for s in range(len(power)):
        for k in range(len(energy)):
            if power[s] > strongest / 4 or k == 0 or power[s] * energy[k] > min_energy:
                table[0, count], table[1, count] = s, k
                table[2, count], table[3, count] = functions[0, k], functions[1, k]
                amplitude[count] = np.sqrt(power[s]) * gains[k]
                count += 1
    return count


@leaf
def _pair(i: int, j: int) -> int:
    high = max(i, j)
    return (high * (high + 1) >> 1) + min(i, j)


@leaf
def _pair_places(table: Index, row_length: int, places: Index) -> None:
    """Where the product of two unknowns' functions lies among a tile's sums."""
    in_time, in_frequency = table[2], table[3]
    for m in range(len(places)):
        for n in range(len(places)):
            places[m, n] = _pair(in_time[m], in_time[n]) * row_length + _pair(in_frequency[m], in_frequency[n])


@leaf
def _load_gram(
    gram: Complex, streams: int, plane: int, table: Index, amplitude: Real, places: Index, system: Real
) -> None:
    """The upper triangle of ``G + I``, from one tile's sums. Those hold a product or, above the diagonal of the
    vectors along frequency, its conjugate; and a plane for the real and one for the imaginary part of ``x x^H``."""
    for m in range(len(system)):
        s = table[0, m]
        for n in range(np.uintp(m), np.uintp(len(system))):  # unsigned, which spares the check for a negative index
            other, scale = table[0, n], amplitude[m] * amplitude[n]
            signed = scale if table[3, m] >= table[3, n] else -scale
            a = gram[np.uintp((other * streams + s) * plane + places[m, n])]
            real, imag = scale * a.real, signed * a.imag
            if other > s:
                b = gram[np.uintp((s * streams + other) * plane + places[m, n])]
                real, imag = real - signed * b.imag, imag + scale * b.real
            system[m, 0, n], system[m, 1, n] = real, imag
        system[m, 0, m] = system[m, 0, m] * _LOADING + np.float32(1)


@leaf
def _store_dots(system: Real, column: int, identity_at: int, start: int, stop: int, row: Real) -> None:
    """Entries from ``start`` to ``stop`` of a column's conjugate times ``U^-H``."""
    for first in range(start - start % FLOAT_LANES, stop, FLOAT_LANES):
        real, imag = _dot(system, column, identity_at + first, max(first, column - identity_at), len(system))
        store(row, (0, first), real)
        store(row, (1, first), imag)


@leaf
def _add_covariance(row: Real, m: int, own: int, table: Index, amplitude: Real, places: Index, out: Any) -> None:
    """Add row ``m`` of ``(G + I)^-1``, from the stream's first unknown up to the diagonal, to the sums in ``out``."""
    (covariance, squared), total = out, np.float32(0)
    for n in range(np.uintp(own), np.uintp(m)):
        scale, size = np.float32(2) * amplitude[m] * amplitude[n], row[0, n] ** 2 + row[1, n] ** 2
        signed = -scale if table[3, n] >= table[3, m] else scale
        covariance[np.uintp(places[m, n])] += np.complex64(complex(scale * row[0, n], signed * row[1, n]))
        squared[n] += size
        total += size
    squared[m] += total + (row[0, m] - 1) ** 2


@kernel
def _solve(
    gram: Complex,
    cross: Complex,
    functions: Index,
    energy: Real,
    gains: Real,
    power: Real,
    min_energy: float,
    estimate: bool,
) -> Any:
    streams, count = len(power), len(energy)
    table, amplitude = np.empty((4, streams * count), np.int32), np.empty(streams * count, np.float32)
    antennas = cross.shape[1] // streams
    unknowns = _list_unknowns(functions, energy, gains, power, min_energy, (table, amplitude))
    places = np.empty((unknowns, unknowns), np.int32)
    _pair_places(table, gram.shape[4], places)
    identity_at = -(-(unknowns + antennas) // FLOAT_LANES) * FLOAT_LANES
    system = zeroed((unknowns, 2, identity_at * (1 + estimate)), np.float32)  # [G + I, C^H, I]
    row, sums, by_unknown = zeroed((2, identity_at), np.float32), gram.ravel(), np.zeros(unknowns, np.float32)

    kept, spans, pairs = len(cross) * estimate, gram.shape[2], gram.shape[3] * gram.shape[4]
    coefficients = np.zeros((kept, *cross.shape[1:]), np.complex64)
    covariance = np.zeros((kept, streams, spans, pairs), np.complex64)
    log_determinant, explained, found = 0.0, np.zeros(antennas), np.zeros((antennas, streams, count))
    determined, squared = np.zeros((streams, count)), np.zeros((streams, count))
    for band in range(len(cross)):
        for span in range(spans):
            if band or span:
                system.fill(0)
            own_sums = sums[(band * streams * streams * spans + span) * pairs :]
            _load_gram(own_sums, streams, spans * pairs, table, amplitude, places, system)
            for m in range(unknowns):
                for r in range(antennas):
                    value = cross[band, r * streams + table[0, m], span, table[2, m], table[3, m]] * amplitude[m]
                    system[m, 0, unknowns + r], system[m, 1, unknowns + r] = value.real, -value.imag
                if estimate:
                    system[m, 0, identity_at + m] = 1
            log_determinant += _factorise(system, identity_at, estimate)
            for m in range(unknowns):
                for r in range(antennas):
                    explained[r] += system[m, 0, unknowns + r] ** 2 + system[m, 1, unknowns + r] ** 2

            for r in range(antennas * estimate):
                _store_dots(system, unknowns + r, identity_at, 0, unknowns, row)
                for m in range(unknowns):
                    s, value = table[0, m], complex(row[0, m], row[1, m])
                    coefficients[band, r * streams + s, span, table[2, m], table[3, m]] = value * amplitude[m]
                    found[r, s, table[1, m]] += value.real**2 + value.imag**2
            own = 0  # the stream's first unknown
            for m in range(unknowns * estimate):
                s = table[0, m]
                own = own if table[0, own] == s else m
                _store_dots(system, identity_at + m, identity_at, own, m + 1, row)
                _add_covariance(row, m, own, table, amplitude, places, (covariance[band, s, span], by_unknown))
                covariance[band, s, span, places[m, m]] += row[0, m] * amplitude[m] ** 2 - power[s]
                determined[s, table[1, m]] += 1 - row[0, m]
    for m in range(unknowns):
        squared[table[0, m], table[1, m]] = by_unknown[m]
    covariance_planes = covariance.reshape((kept, streams, *gram.shape[2:]))
    return coefficients, covariance_planes, log_determinant, explained, found, determined, squared
