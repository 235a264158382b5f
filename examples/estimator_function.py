"""A channel estimator of your own, for flat and OFDM links (docs/own-estimator.md).

Run this file to compare it with the built-in ones, or name it in a command:

    gr-rlchest sweep --estimator lmmse,examples/estimator_function.py:local_em --snr=-6:0:2
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

import rlchest


def local_em(seen, subcarriers=9):
    """EM's M step, ``H = C G^-1``, for a channel that is constant over the frame and over a few subcarriers."""
    if seen.passes == 0:
        return seen.channel  # nothing is detected yet, so keep the estimate from the pilots
    cross = np.einsum("tkr,tks->krs", seen.received, seen.symbols.conj())  # C = sum(y E[x]^H)
    gram = np.einsum("tku,tks->kus", seen.symbols, seen.symbols.conj())  # G = sum(E[x x^H])
    gram += seen.variance.sum(axis=0)[:, :, None] * np.eye(gram.shape[-1])
    cross, gram = (uniform_filter1d(part, subcarriers, axis=0, mode="nearest") for part in (cross, gram))
    return (cross @ np.linalg.pinv(gram))[None]  # (1, subcarriers, antennas, streams)


if __name__ == "__main__":
    results = rlchest.sweep("mimo-2x4", ["lmmse", local_em, "em"], snr_db=-3, frames=64)
    for point in results.points:
        print(f"{point.estimator:9} BLER {point.bler:.3f}, NMSE {point.nmse_db:.1f} dB")
