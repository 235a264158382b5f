"""Complex numbers and small matrices inside kernels, where a call to LAPACK would cost more than the arithmetic."""

import math
from typing import Any

import numpy as np

from rlchest.arrays import Complex
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, splat, stack, store, zeroed

_TINY = 1e-300


@leaf
def power_of(value: Any) -> Any:
    """``|value|^2``, in the value's own precision."""
    return value.real * value.real + value.imag * value.imag


@leaf
def phasor(cycles: float) -> complex:
    """``exp(2 pi j cycles)``."""
    angle = 2 * math.pi * (cycles - np.rint(cycles))
    return complex(math.cos(angle), math.sin(angle))


@leaf
def cycles_of(value: complex) -> float:
    """The angle, from -1/2 to 1/2."""
    return math.atan2(value.imag, value.real) / (2 * math.pi)


@leaf
def cholesky(matrix: Complex) -> None:
    """Overwrite the lower triangle of a positive definite ``A`` with ``L``, where ``A = L L^H``.

    The diagonal holds the reciprocals of ``L``'s. Pivots have a floor, so a singular matrix stays finite.
    """
    for j in range(len(matrix)):
        pivot = least = matrix[j, j].real
        for k in range(j):
            pivot -= matrix[j, k].real ** 2 + matrix[j, k].imag ** 2
        reciprocal = 1 / np.sqrt(max(pivot, 1e-9 * least, _TINY))
        matrix[j, j] = reciprocal
        for i in range(j + 1, len(matrix)):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * np.conj(matrix[j, k])
            matrix[i, j] = entry * reciprocal


@leaf
def divide(rows: Complex, factor: Complex) -> None:
    """Overwrite ``B`` with ``B A^-1``, given the `cholesky` of ``A``."""
    size = len(factor)
    for r in range(len(rows)):
        for j in range(size):
            entry = rows[r, j]
            for k in range(j):
                entry -= rows[r, k] * np.conj(factor[j, k])
            rows[r, j] = entry * factor[j, j].real
        for j in range(size - 1, -1, -1):
            entry = rows[r, j]
            for k in range(j + 1, size):
                entry -= rows[r, k] * factor[k, j]
            rows[r, j] = entry * factor[j, j].real


@leaf
def copy_loaded(matrix: Complex, loading: float, out: Complex) -> None:
    """``out = matrix + loading I``; a matrix that is not square needs a loading of 0."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i, j] = matrix[i, j] + (loading if i == j else 0.0)


@leaf
def invert(matrix: Complex, loading: float, factor: Complex, out: Complex) -> None:
    """``out = (matrix + loading I)^-1``, leaving its `cholesky` in ``factor``."""
    copy_loaded(matrix, loading, factor)
    cholesky(factor)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = i == j
    divide(out, factor)


@leaf
def multiply(a: Complex, b: Complex, out: Complex) -> None:
    """``out = a @ b``."""
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            entry = 0j
            for k in range(a.shape[1]):
                entry += a[i, k] * b[k, j]
            out[i, j] = entry


@leaf
def trace(matrix: Complex) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total


def correlate(a: Complex, b: Complex) -> Complex:
    """``sum(a b^H)`` over the slots. Shapes: (n, slots, i), (n, slots, j) -> (n, i, j)."""
    return sum_outer(np.ascontiguousarray(a, np.complex64), np.ascontiguousarray(b, np.complex64))


@kernel
def sum_outer(left: Complex, right: Complex) -> Complex:
    """`correlate`, for other kernels.

    The lanes run along a slot of ``right`` and past it, so the last few slots are added one by one.
    """
    a, b = left.view(np.float32), right.view(np.float32)
    sums = np.empty((len(a), left.shape[2], right.shape[2]), np.complex128)
    slots, width = b.shape[1:]
    lanes = zeroed((4, FLOAT_LANES), np.float32)
    inside = max(slots - (FLOAT_LANES + width - 1) // width, 0)
    for n in range(len(a)):
        for i in range(0, a.shape[2], 4):
            other = min(i + 2, a.shape[2] - 2)  # two antennas of a at a time keep the multipliers busy
            for start in range(0, width, FLOAT_LANES):
                total = splat(0.0, 4)
                for slot in range(inside):
                    row = load(b, (n, slot, start))
                    first = stack(row * a[n, slot, i], row * a[n, slot, i + 1])
                    total += stack(first, stack(row * a[n, slot, other], row * a[n, slot, other + 1]))
                store(lanes, 0, total)
                for half, column in enumerate((i, other)):
                    real, imag = 2 * half, 2 * half + 1
                    for j in range(0, min(FLOAT_LANES, width - start), 2):
                        entry = complex(lanes[real, j] + lanes[imag, j + 1], lanes[imag, j] - lanes[real, j + 1])
                        for slot in range(inside, slots):
                            entry += left[n, slot, column // 2] * np.conj(right[n, slot, (start + j) // 2])
                        sums[n, column // 2, (start + j) // 2] = entry
    return sums
