"""The linear combiner of an orthogonal space-time code, after which each symbol can be detected alone."""

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.modulation.space_time import SpaceTimeCode
from rlchest.runtime.jit import kernel


def combine_codewords(
    received: Complex, channel: Complex, noise_var: Real, code: SpaceTimeCode
) -> tuple[Complex, Real]:
    """Each symbol's ``matched`` and ``precision`` for `demap`: ``z`` and ``repeats ||H||^2`` over the noise variance.

    With white noise and a channel that is constant over a codeword, ``z = repeats ||H||^2 s + noise`` holds all that
    is known of ``s``. For two antennas ``z1 = h1* y1 + h2 y2*`` and ``z2 = h2* y1 - h1 y2*``, summed over ``rx``.

    Shapes: received (frames, codewords, slots, rx), channel (frames, codewords, rx, tx), noise_var (frames,)
    -> (frames, codewords, tx) twice.
    """
    arrays = (np.ascontiguousarray(each, np.complex64).reshape(-1, *each.shape[2:]) for each in (received, channel))
    matched, precision = _combine(*arrays, code.symbol, code.sign, code.conjugated)
    shape, weight = (*channel.shape[:2], code.antennas), (1 / noise_var).astype(np.float32)[:, None, None]
    return weight * matched.reshape(shape), weight * precision.reshape(shape)


@kernel
def _combine(received: Complex, channel: Complex, symbol: Index, sign: Real, conjugated: Mask) -> tuple[Complex, Real]:
    count, rx, tx = channel.shape
    matched, precision = np.zeros((count, tx), np.complex64), np.zeros((count, tx), np.float32)
    for first in range(0, count, 64):  # the innermost loop is the long one, over codewords that fit the cache
        for slot in range(len(symbol)):
            for t in range(tx):
                target, real = symbol[slot, t], sign[slot, t]
                imag = -real if conjugated[slot] else real
                for r in range(rx):
                    for n in range(np.uint64(first), np.uint64(min(first + 64, count))):
                        gain = channel[n, r, t]
                        term = np.conj(gain) * received[n, slot, r]
                        matched[n, target] += np.complex64(complex(real * term.real, imag * term.imag))
                        precision[n, target] += gain.real * gain.real + gain.imag * gain.imag
    return matched, precision
