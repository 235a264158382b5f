"""The whitened matched filter, whose output holds all that ``y`` says about ``x``."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.detection.posterior import Estimate
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cholesky, copy_loaded, divide, multiply
from rlchest.runtime.simd import load, load_column, splat, stack, store


def matched_filter(estimate: Estimate) -> tuple[Complex, Complex]:
    """``W = H^H R^-1`` and ``A = W H``, so that ``ln p(y | x) = 2 Re(x^H W y) - x^H A x + constant``.

    Shapes: (pieces, tx, rx), (pieces, tx, tx).
    """
    if estimate.by_element:
        estimate = Estimate(estimate.channel, estimate.noise[:, None, None] * np.eye(estimate.channel.shape[1]))
    return whitened_filter(*(np.ascontiguousarray(each, np.complex128) for each in estimate))


@kernel
def whitened_filter(channel: Complex, noise: Complex) -> tuple[Complex, Complex]:
    """`matched_filter`, for other kernels."""
    pieces, rx, tx = channel.shape
    weights, coupling = np.empty((pieces, tx, rx), np.complex128), np.empty((pieces, tx, tx), np.complex128)
    factor = np.empty((rx, rx), np.complex128)
    for piece in range(pieces):
        for t in range(tx):
            for r in range(rx):
                weights[piece, t, r] = np.conj(channel[piece, r, t])
        copy_loaded(noise[piece], 0.0, factor)
        cholesky(factor)
        divide(weights[piece], factor)
        multiply(weights[piece], channel[piece], coupling[piece])
    return weights, coupling


@leaf
def combine(weights: Complex, received: Complex, planar: Real, out: Real) -> None:
    """``W y`` for up to 16 slots, one a lane; the lanes after them are 0.

    Shapes: weights (tx, rx), received (slots, rx), workspace planar (rx, 2, 16), out (tx, real or imag, 16).
    """
    for r in range(len(planar)):
        real, imag = load_column(received, r)
        store(planar, r, stack(real, imag))
    for t in range(len(out)):
        real = imag = splat(0.0, 1)
        for r in range(len(planar)):
            weight, y_real, y_imag = weights[t, r], load(planar, (r, 0)), load(planar, (r, 1))
            real += y_real * weight.real - y_imag * weight.imag
            imag += y_real * weight.imag + y_imag * weight.real
        store(out, (t, 0), real)
        store(out, (t, 1), imag)
