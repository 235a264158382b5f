"""Projects planes of (symbols, subcarriers) onto each tile's separable basis, and back.

Each way is two real matrix products, along time and along frequency. A complex plane counts as a real one of twice
the width. The frequency matrix's rows are padded to whole SIMD vectors, so the sums end in some zeros.

``edges`` has a row for each tile: its first element, and the start and end of its central ones.
"""

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, splat, store

# What the planes of each stream are multiplied by, along time and along frequency: (streams or 1, length).
Phasors = tuple[Complex, Complex]
REAL: Phasors = (np.zeros((0, 0), np.complex64),) * 2  # for real planes, which are not rotated


def in_lanes(matrix: Complex) -> Real:
    """As float32, with zeros up to a whole number of SIMD vectors in each row."""
    parts = np.ascontiguousarray(matrix, np.complex64 if matrix.dtype.kind == "c" else np.float32).view(np.float32)
    padded = np.zeros((len(parts), -(-parts.shape[1] // FLOAT_LANES) * FLOAT_LANES), np.float32)
    padded[:, : parts.shape[1]] = parts
    return padded


def as_real(matrix: Complex) -> Real:
    """The real matrix that does to interleaved parts what ``row @ matrix`` does to a complex row."""
    return in_lanes(np.stack([matrix, 1j * matrix], axis=1).reshape(-1, matrix.shape[1]))


@leaf
def _multiply(a: Real, b: Real, out: Real) -> None:
    """``out[: len(a)] = a @ b``, four rows at a time."""
    for m in range(0, len(a), 4):
        m1, m2, m3 = min(m + 1, len(a) - 1), min(m + 2, len(a) - 1), min(m + 3, len(a) - 1)
        for n in range(0, out.shape[1], FLOAT_LANES):
            s0 = s1 = s2 = s3 = splat(0.0, 1)
            for k in range(a.shape[1]):
                row = load(b, (k, n))
                s0, s1, s2, s3 = s0 + row * a[m, k], s1 + row * a[m1, k], s2 + row * a[m2, k], s3 + row * a[m3, k]
            store(out, (m, n), s0)
            store(out, (m1, n), s1)
            store(out, (m2, n), s2)
            store(out, (m3, n), s3)


@leaf
def _copy_rotated(parts: Real, by: complex, out: Real, count: int) -> None:
    if by == 1:
        for n in range(count):
            out[n] = parts[n]
    else:
        for n in range(count // 2):
            real, imag = parts[2 * n], parts[2 * n + 1]
            out[2 * n], out[2 * n + 1] = real * by.real - imag * by.imag, real * by.imag + imag * by.real


@leaf
def _rotate_rows(rows: Real, phasors: Complex, sign: float) -> None:
    for row in rows:
        for n in range(len(phasors)):
            real, imag, cos, sin = row[2 * n], row[2 * n + 1], phasors[n].real, sign * phasors[n].imag
            row[2 * n], row[2 * n + 1] = real * cos - imag * sin, real * sin + imag * cos


@kernel
def analyse(
    planes: Real,
    rows: Mask,
    edges: tuple[Index, Index],
    in_time: Real,
    in_frequency: Real,
    phasors: Phasors,
    central: bool,
) -> Real:
    """Derotate by the ``phasors``, and project these ``rows`` of each tile, or only its ``central`` elements.

    Shapes: (planes, symbols, width), (length, a), (length in the width, b)
    -> (tiles in frequency, planes, tiles in time, a, b).
    """
    (spans, bands), (by_symbol, by_tone), (length, count), width = edges, phasors, in_time.shape, planes.shape[2]
    step = 2 if len(by_symbol) else 1
    sums = np.empty((len(bands), len(planes), len(spans), count, in_frequency.shape[1]), np.float32)
    work = np.zeros((length + count, -(-width // FLOAT_LANES) * FLOAT_LANES), np.float32)
    taken, by_time, weights = work[:length], work[length:], np.empty((count, length), np.float32)
    for p in range(len(planes)):
        for span in range(len(spans)):
            start, used = spans[span, 0], 0
            for t in range(spans[span, 1] if central else start, spans[span, 2] if central else start + length):
                if rows[t]:
                    phasor = np.conj(by_symbol[p % len(by_symbol), t]) if step == 2 else np.complex64(1)
                    _copy_rotated(planes[p, t], phasor, taken[used], width)
                    for a in range(count):
                        weights[a, used] = in_time[t - start, a]
                    used += 1
            _multiply(weights[:, :used], taken, by_time)
            if step == 2:
                _rotate_rows(by_time, by_tone[p % len(by_tone)], np.float32(-1))
            for band in range(len(bands)):
                start = step * bands[band, 0]
                first = step * bands[band, 1] if central else start
                last = step * bands[band, 2] if central else start + len(in_frequency)
                _multiply(by_time[:, first:last], in_frequency[first - start :], sums[band, p, span])
    return sums


@kernel
def synthesise(
    sums: Real, rows: Mask, edges: tuple[Index, Index], in_time: Real, in_frequency: Real, phasors: Phasors
) -> Real:
    """The reverse of `analyse`, with ``in_frequency`` transposed. Rows outside ``rows`` are undefined."""
    (spans, bands), (by_symbol, by_tone), count = edges, phasors, in_time.shape[1]
    step = 2 if len(by_symbol) else 1
    width = step * bands[-1, 2]
    planes = np.empty((sums.shape[1], len(rows), width), np.float32)
    work = np.zeros((4 + count, -(-width // FLOAT_LANES) * FLOAT_LANES), np.float32)
    made, by_time, tile = work[:4], work[4:], np.empty((count, in_frequency.shape[1]), np.float32)
    for p in range(len(planes)):
        for span in range(len(spans)):
            for band in range(len(bands)):
                _multiply(sums[band, p, span, :, : len(in_frequency)], in_frequency, tile)
                start, first, last = step * bands[band, 0], step * bands[band, 1], step * bands[band, 2]
                for a in range(count):
                    _copy_rotated(tile[a, first - start :], np.complex64(1), by_time[a, first:], last - first)
            if step == 2:
                _rotate_rows(by_time, by_tone[p % len(by_tone)], np.float32(1))
            start, t, end = spans[span, 0], spans[span, 1], spans[span, 2]
            while t < end:
                if rows[t]:
                    stop = min(t + 4, end)
                    _multiply(in_time[t - start : stop - start], by_time, made)
                    for n in range(stop - t):
                        phasor = by_symbol[p % len(by_symbol), t + n] if step == 2 else np.complex64(1)
                        _copy_rotated(made[n], phasor, planes[p, t + n], width)
                t += 4 if rows[t] else 1
    return planes
