"""Max-log detection of two QPSK streams on a resource grid, without priors, at a third of the general detector's cost.

For each point of one stream, the other's best is the signs of what is left. So 8 hypotheses serve in place of 16, and
since every point has the same energy, none needs its own.
"""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, deinterleave, interleave, load, maximum, splat, store, unstack

_LEVEL = 0.5**0.5


def detect_qpsk_pair(received: Complex, channel: Complex, noise_var: float) -> Real:
    """Shapes: (antennas, elements), (antennas, 2, elements), at least 16 elements -> LLRs (elements, 4)."""
    if channel.shape != (len(received), 2, received.shape[1]) or received.shape[1] < FLOAT_LANES:
        raise ValueError(f"a channel shaped {channel.shape} does not fit samples shaped {received.shape}")
    parts = (np.ascontiguousarray(each, np.complex64).view(np.float32) for each in (received, channel))
    return _detect(*parts, np.float32(2 * _LEVEL / noise_var))


@leaf
def _complex_at(parts: Real, first: int) -> tuple[Any, Any]:
    return deinterleave(load(parts, 2 * first), load(parts, 2 * first + FLOAT_LANES))


@leaf
def _add_product(total: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """``total + conj(a) b``."""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[0] * b[1] - a[1] * b[0]


@leaf
def _metric(own: Any, other: Any, coupling: Any, real: float, imag: float) -> Any:
    """Of the point with these signs, and the other stream's best."""
    left_real = other[0] - (coupling[0] * real - coupling[1] * imag)
    left_imag = other[1] - (coupling[0] * imag + coupling[1] * real)
    return own[0] * real + own[1] * imag + maximum(left_real, 0.0 - left_real) + maximum(left_imag, 0.0 - left_imag)


@leaf
def _llrs(own: Any, other: Any, coupling: Any) -> tuple[Any, Any]:
    """``coupling`` is what a point of unit parts adds to the other stream's matched filter."""
    both, neither = _metric(own, other, coupling, 1.0, 1.0), _metric(own, other, coupling, -1.0, -1.0)
    first, second = _metric(own, other, coupling, 1.0, -1.0), _metric(own, other, coupling, -1.0, 1.0)
    return maximum(both, first) - maximum(neither, second), maximum(both, second) - maximum(neither, first)


@kernel
def _detect(received: Real, channel: Real, scale: float) -> Real:
    count = received.shape[1] // 2
    llr = np.empty((count, 4), np.float32)
    for start in range(0, count, FLOAT_LANES):
        first = min(start, count - FLOAT_LANES)
        early = late = between = splat(0.0, 1), splat(0.0, 1)
        for r in range(len(received)):
            y, a, b = (
                _complex_at(received[r], first),
                _complex_at(channel[r, 0], first),
                _complex_at(channel[r, 1], first),
            )
            early, late, between = _add_product(early, a, y), _add_product(late, b, y), _add_product(between, a, b)
        real, imag = between[0] * _LEVEL, between[1] * _LEVEL
        (i0, q0), (i1, q1) = _llrs(early, late, (real, 0.0 - imag)), _llrs(late, early, (real, imag))
        in_phase, quadrature = unstack(interleave(i0, i1) * scale), unstack(interleave(q0, q1) * scale)
        store(llr, first, interleave(in_phase[0], quadrature[0]))
        store(llr, first + FLOAT_LANES // 2, interleave(in_phase[1], quadrature[1]))
    return llr
