"""Converts a received frame to planes, shaped (..., symbols, subcarriers), and planes to lists of elements."""

from functools import reduce

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.estimation.erasures import erase_non_finite
from rlchest.runtime.jit import kernel
from rlchest.runtime.simd import FLOAT_LANES, interleave, load_column, store


def planes_of(received: Complex) -> tuple[Complex, Mask, float]:
    """(symbols, subcarriers, antennas) with the antennas first, which elements are valid, and the scale taken out.

    An element that is not finite is erased. So is an OFDM symbol of zeros, which would look noise-free.
    """
    shape = received.shape[:2]
    slots, erased = np.ascontiguousarray(received).reshape(1, shape[0] * shape[1], -1), None
    if not (scale := _peak(slots)) < np.inf:
        slots, erased = erase_non_finite(slots)
        scale = _peak(slots)
    scale = scale or 1.0
    if slots.dtype == np.complex64 and 1e-30 < scale < 1e30:
        planes = transposed(slots[0], np.full(slots.shape[2], 1 / scale, np.float32))
    else:
        planes = np.multiply(slots[0].T, 1 / scale, order="C", dtype=complex).astype(np.complex64)
    valid = np.ones(shape, bool) if erased is None else ~erased.reshape(shape)
    planes = planes.reshape(-1, *shape)
    if shape[1] > 1 and not planes[0, :, 0].all():
        valid &= planes.any(axis=(0, 2))[:, None]
    return planes, valid, scale


def flat(planes: Complex, kind: type = np.complex64) -> Complex:
    """As the kernels take them, with the elements on one last axis."""
    return np.ascontiguousarray(planes, kind).reshape(*planes.shape[:-2], planes.shape[-2] * planes.shape[-1])


def at(planes: Complex, places: Index) -> Complex:
    """Some elements of float32 or complex64 planes, on one last axis."""
    rows = np.ascontiguousarray(planes).reshape(-1, planes.shape[-2] * planes.shape[-1])
    return _gather(rows, places).reshape(*planes.shape[:-2], len(places))


def total(planes: Real) -> Real:
    """The sum over the first axis. It is a view if there is one plane."""
    return reduce(np.add, planes)


@kernel
def _gather(rows: Complex, places: Index) -> Complex:
    taken = np.empty((len(rows), len(places)), rows.dtype)
    for row in range(len(rows)):
        for n in range(len(places)):
            taken[row, n] = rows[row, np.uintp(places[n])]
    return taken


@kernel
def energies(rows: Complex) -> Real:
    """The energy of each row of complex64, in double precision."""
    parts, sums = rows.view(np.float32), np.empty(len(rows))
    for r in range(len(rows)):
        total = np.float64(0)
        for n in range(parts.shape[1]):
            total += np.float64(parts[r, n]) ** 2
        sums[r] = total
    return sums


def _peak(slots: Complex) -> float:
    parts = slots.view(slots.real.dtype)
    return max(float(parts.max()), -float(parts.min()))


@kernel
def transposed(slots: Complex, gains: Real) -> Complex:
    """(elements, antennas) -> (antennas, elements), times each antenna's gain."""
    planes, whole = np.empty((len(gains), len(slots)), np.complex64), len(slots) // FLOAT_LANES * FLOAT_LANES
    for r in range(len(gains)):
        out, gain = planes[r].view(np.float32), gains[r]
        for n in range(0, whole, FLOAT_LANES):
            real, imag = load_column(slots[n:], r)
            store(out, 2 * n, interleave(real, imag) * gain)
        for n in range(whole, len(slots)):
            out[2 * n], out[2 * n + 1] = slots[n, r].real * gain, slots[n, r].imag * gain
    return planes
