"""The closed forms of QPSK, without priors or moments."""

from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.marginals import LN2
from rlchest.detection.matched import combine, matched_filter
from rlchest.detection.posterior import Estimate, check_shapes
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, MIN_EXPONENT, load, load_complex, maximum, splat, store_column, zeroed

_LEVEL = 0.5**0.5
_MAX_LLR = np.float32(-MIN_EXPONENT * LN2)  # where those of the general kernels saturate


def qpsk_llr(matched: Complex) -> Real:
    """Of single symbols, given ``h* y / noise_var``. It is exact, since each bit has an axis to itself."""
    llr = np.ascontiguousarray(matched, np.complex64).view(np.float32) * np.float32(4 * _LEVEL)
    llr[np.isnan(llr)] = 0  # an erasure
    return np.minimum(np.maximum(llr, -_MAX_LLR), _MAX_LLR)


def qpsk_pair_llr(received: Complex, estimate: Estimate) -> Real:
    """The max-log LLRs of a `Detector` for two streams. Elements must share one noise variance, and be 16 or more.

    For each point of one stream, the other's best is the residual's signs. So 8 hypotheses serve in place of 16,
    and since every point has the same energy, none needs its own. That takes a third of the general detector's time.
    """
    check_shapes(received, estimate, CONSTELLATIONS["qpsk"], None)
    if estimate.channel.shape[-1] != 2 or (estimate.by_element and len(received) < FLOAT_LANES):
        raise ValueError(f"a channel shaped {estimate.channel.shape} does not suit the detector of two QPSK streams")
    if not estimate.by_element:
        return _detect_pieces(np.ascontiguousarray(received, np.complex64), *matched_filter(estimate))
    planes = received[:, 0].T, estimate.channel.transpose(1, 2, 0)
    parts = (np.ascontiguousarray(each, np.complex64).view(np.float32) for each in planes)
    return _detect_elements(*parts, np.float32(2 * _LEVEL / estimate.noise[0]))[:, None]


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


@leaf
def _write_llrs(z0: Any, z1: Any, between: Any, scale: float, llr: Real) -> None:
    """From the two streams' matched filters, and the product of their channels."""
    real, imag = between[0] * _LEVEL, between[1] * _LEVEL
    (i0, q0), (i1, q1) = _llrs(z0, z1, (real, 0.0 - imag)), _llrs(z1, z0, (real, imag))
    store_column(llr.view(np.complex64), 0, (i0 * scale, q0 * scale))
    store_column(llr.view(np.complex64), 1, (i1 * scale, q1 * scale))


@kernel
def _detect_elements(received: Real, channel: Real, scale: float) -> Real:
    count = received.shape[1] // 2
    llr = np.empty((count, 4), np.float32)
    for start in range(0, count, FLOAT_LANES):
        first = min(start, count - FLOAT_LANES)
        z0 = z1 = between = splat(0.0, 1), splat(0.0, 1)
        for r in range(len(received)):
            y, a, b = (
                load_complex(received[r], first),
                load_complex(channel[r, 0], first),
                load_complex(channel[r, 1], first),
            )
            z0, z1, between = _add_product(z0, a, y), _add_product(z1, b, y), _add_product(between, a, b)
        _write_llrs(z0, z1, between, scale, llr[first:])
    return llr


@kernel
def _detect_pieces(received: Complex, weights: Complex, coupling: Complex) -> Real:
    pieces, slots, rx = received.shape
    llr = np.empty((pieces, slots, 4), np.float32)
    planar, matched = zeroed((rx, 2, FLOAT_LANES), np.float32), zeroed((2, 2, FLOAT_LANES), np.float32)
    for piece in range(pieces):
        between = splat(coupling[piece, 0, 1].real, 1), splat(coupling[piece, 0, 1].imag, 1)
        for first in range(0, slots, FLOAT_LANES):
            combine(weights[piece], received[piece, first:], planar, matched)
            z0, z1 = (load(matched, (0, 0)), load(matched, (0, 1))), (load(matched, (1, 0)), load(matched, (1, 1)))
            _write_llrs(z0, z1, between, np.float32(2 * _LEVEL), llr[piece, first:])
    return llr
