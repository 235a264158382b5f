"""A channel estimator of your own, for flat and OFDM links (docs/reference/own-estimator.md).

Run this file to compare it with the built-in ones, or name it in a command:

    gr-rlchest sweep --estimator lmmse,examples/estimator_function.py:local_em --snr=-6:0:2
"""

import numpy as np
from scipy.ndimage import uniform_filter

import rlchest


def local_em(seen, symbols=15, subcarriers=9):
    """EM's M step, ``H = C G^-1``, for a channel that is constant over a flat frame, or over a patch of an OFDM one."""
    if seen.passes == 0:
        return seen.channel  # nothing is detected yet, so keep the estimate from the pilots
    cross = np.einsum("tkr,tks->tkrs", seen.received, seen.symbols.conj())  # y E[x]^H
    gram = np.einsum("tku,tks->tkus", seen.symbols, seen.symbols.conj())  # E[x x^H]
    gram += seen.variance[..., None] * np.eye(gram.shape[-1])
    if seen.data.shape[1] == 1:
        cross, gram = (part.sum(axis=0, keepdims=True) for part in (cross, gram))
    else:
        cross, gram = (uniform_filter(part, (symbols, subcarriers, 1, 1)) for part in (cross, gram))
    return cross @ np.linalg.pinv(gram)


if __name__ == "__main__":
    results = rlchest.sweep("mimo-2x4", ["lmmse", local_em, "em"], snr_db=-3, frames=64)
    for point in results.points:
        print(f"{point.estimator:9} BLER {point.bler:.3f}, NMSE {point.nmse_db:.1f} dB")
