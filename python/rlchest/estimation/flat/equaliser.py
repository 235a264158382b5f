"""The linear MMSE equaliser of one burst, from its known symbols. The carrier tracker works on its output."""

import numpy as np

from rlchest.arrays import Complex
from rlchest.detection.matched import whitened_filter
from rlchest.estimation.sufficient import lmmse_channel, pilot_sums
from rlchest.estimation.whitening import shrink_covariance
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import invert, multiply, trace


@kernel
def mmse_equaliser(received: Complex, known: Complex) -> tuple[Complex, Complex, float]:
    """``W = (A + I)^-1 H^H R^-1``, its response ``W H``, and a slot's SNR summed over antennas, ``tr(A)``.

    Shapes: received (1, slots, rx), known (1, slots, tx) -> (tx, rx), (tx, tx).
    """
    _, slots, tx = known.shape
    gram, channel, noise = pilot_sums(received, known, np.empty((0, tx, tx), np.complex128))
    factor, inverse = np.empty((tx, tx), np.complex128), np.empty((tx, tx), np.complex128)
    lmmse_channel(gram[0], channel[0], 0.0, factor, channel[0])
    shrink_covariance(noise[0], float(slots - tx))
    weights, coupling = whitened_filter(channel, noise)
    invert(coupling[0], 1.0, factor, inverse)
    equaliser, response = np.empty_like(weights[0]), np.empty_like(inverse)
    multiply(inverse, weights[0], equaliser)
    multiply(inverse, coupling[0], response)
    return equaliser, response, max(trace(coupling[0]), 1e-3)
