"""Least squares in a box, with a convex piecewise-linear penalty, for a whole batch of slots.

It is ADMM: one matrix inverse serves every slot and every iteration, and each SIMD lane holds one slot. Everything
is real, with each antenna's real and imaginary parts as neighbouring rows, and slots along the last axis.
"""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, if_greater, load_like, minimum, splat, store, zeroed

_RUN = 2 * FLOAT_LANES  # slots solved together
_RHO = 0.3  # relative to a column's squared norm; from 0.2 to 0.4 converges fastest at 64 antennas
_RELAXATION = 1.7


def real_form(matrix: Complex) -> Real:
    """The real matrix that acts on interleaved parts as ``matrix`` does on complex vectors."""
    real = np.empty((len(matrix), 2, matrix.shape[1], 2), np.float32)
    real[:, 0, :, 0] = real[:, 1, :, 1] = matrix.real
    real[:, 1, :, 0], real[:, 0, :, 1] = matrix.imag, -matrix.imag
    return real.reshape(2 * len(matrix), -1)


def to_rows(slots: Complex) -> Real:
    """Shapes: (slots, antennas) -> (2 antennas, slots)."""
    return np.ascontiguousarray(np.ascontiguousarray(slots, np.complex64).view(np.float32).T)


def from_rows(rows: Real) -> Complex:
    return np.ascontiguousarray(rows.T, np.float32).view(np.complex64)


def times(matrix: Complex, rows: Real) -> Real:
    """``matrix`` times each slot. A system's NumPy often has no tuned BLAS to do this."""
    return _times(real_form(matrix), np.ascontiguousarray(rows, np.float32))


def solve_in_box(coupling: Complex, matched: Real, levels: Real, slopes: Real, iterations: int) -> Real:
    """Minimise ``x^T A x / 2 - x^T z + sum(penalty(x[k]))``, with each ``x[k]`` between its outer levels.

    The penalty rises by ``slopes[k, i]`` for each unit between levels ``i`` and ``i + 1``; slopes must not fall
    with ``i``. A solution that rests on a level equals it exactly.

    Shapes: coupling (tx, tx), matched (2 tx, slots), levels (real or imag, n), slopes (2 tx, n - 1, slots).
    """
    strength = coupling.diagonal().real
    rho = _RHO * np.maximum(strength, 1e-6 * strength.max() + 1e-30)
    inverse = np.linalg.inv(coupling + np.diag(rho))
    shifts = (slopes / np.repeat(rho, 2)[:, None, None]).astype(np.float32)
    step = real_form(_RELAXATION * inverse * rho)
    return _admm(step, times(_RELAXATION * inverse, matched), levels, shifts, iterations)


@leaf
def _multiply(matrix: Real, x: Real, out: Real) -> None:
    for i in range(0, len(matrix), 2):
        even = odd = splat(0.0, 2)
        for j in range(len(x)):
            column = load_like(x, j, even)
            even, odd = even + column * matrix[i, j], odd + column * matrix[i + 1, j]
        store(out, i, even)
        store(out, i + 1, odd)


@leaf
def _copy_columns(source: Real, first: int, target: Real, to: int) -> None:
    for row in range(len(source)):
        for n in range(min(source.shape[1] - first, target.shape[1] - to, _RUN)):
            target[row, to + n] = source[row, first + n]


@kernel
def _times(matrix: Real, rows: Real) -> Real:
    product = np.empty((len(matrix), rows.shape[1]), np.float32)
    x, out = zeroed((len(rows), _RUN), np.float32), zeroed((len(matrix), _RUN), np.float32)
    for first in range(0, rows.shape[1], _RUN):
        _copy_columns(rows, first, x, 0)
        _multiply(matrix, x, out)
        _copy_columns(out, 0, product, first)
    return product


@kernel
def _admm(step: Real, offsets: Real, levels: Real, shifts: Real, iterations: int) -> Real:
    (size, slots), segments = offsets.shape, shifts.shape[1]
    solution, shift = np.empty((size, slots), np.float32), zeroed((size * segments, _RUN), np.float32)
    offset, stepped = zeroed((size, _RUN), np.float32), zeroed((size, _RUN), np.float32)
    boxed, reflected = zeroed((size, _RUN), np.float32), zeroed((size, _RUN), np.float32)
    for first in range(0, slots, _RUN):
        _copy_columns(offsets, first, offset, 0)
        _copy_columns(shifts.reshape(-1, slots), first, shift, 0)
        boxed.fill(0)
        reflected.fill(0)
        for _ in range(iterations):
            _multiply(step, reflected, stepped)
            for k in range(size):
                x = splat(levels[k % 2, 0], 2)
                # With z the boxed solution and w the dual, ``reflected`` is z - w.
                target = load_like(offset, k, x) + load_like(stepped, k, x) - load_like(reflected, k, x)
                target += load_like(boxed, k, x) * (2 - _RELAXATION)
                for i in range(segments):  # the proximal step: each segment that the target reaches moves x
                    wanted = target - load_like(shift, k * segments + i, x)
                    x = if_greater(wanted, levels[k % 2, i], minimum(wanted, levels[k % 2, i + 1]), x)
                store(boxed, k, x)
                store(reflected, k, x * 2 - target)
        _copy_columns(boxed, 0, solution, first)
    return solution
