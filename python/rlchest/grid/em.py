"""``em``: expectation-maximisation, with the data as the hidden variables."""

import numpy as np

from rlchest.grid.fit import observe, symbol_noise
from rlchest.grid.frame import GridFrame

# EM's M-step adds all of a symbol's variance to G, and is slow; a Newton step would add none, and can diverge. They
# have the same fixed point. Half was as fast as none on sparse pilots, and did not diverge.
_DAMPING = np.float32(0.5)


def expectation_maximisation(frame: GridFrame) -> None:
    """Each expected symbol is a pilot.

    Where the detector can be relied on, the symbols are a posteriori, and the step is EM's. Elsewhere they are the
    decoder's alone, and their variance counts as noise, which is the linear MMSE estimate given the decoder.
    """
    estimate, reliable = frame.left_out, frame.reliable & ~frame.verified
    if len(frame.received) < frame.grid.streams and not frame.joint_posterior:
        reliable[:] = False  # the streams' errors are then far from independent
    mean, variance = frame.extrinsic
    weight = frame.in_reach / (1 + symbol_noise(estimate, variance).sum(axis=0))
    frame.used = float(np.mean((frame.reliable if frame.prior_llr is None else frame.in_reach)[frame.grid.data]))
    if not reliable.any():
        return frame.refit(observe(frame.received, mean, weight), detected=False)

    mean, variance = np.where(reliable, frame.posterior.mean, mean), frame.posterior.variance
    step = reliable / (1 + estimate.error.sum(axis=0) * variance.sum(axis=0))
    gram, cross, _ = observations = observe(frame.received, mean, np.where(reliable, step, weight))
    np.einsum("sstf->stf", gram)[...] += _DAMPING * step * variance
    cross += step * (_DAMPING * variance * estimate.channel - frame.symbol_covariance_through(estimate.channel))
    frame.refit(observations)
