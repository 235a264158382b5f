"""A user's own channel estimator: what it is given, and the check of what it returns (docs/own-estimator.md)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Observation:
    """One frame, as an estimator of your own sees it. A flat link is a grid of one subcarrier."""

    received: Complex  # (symbols, subcarriers, antennas), with 0 in place of what was not finite
    pilots: Complex  # (symbols, subcarriers, streams): 0 where a stream sends no pilot
    data: Mask  # (symbols, subcarriers)
    symbols: Complex  # as ``pilots``: the pilots, and each data symbol's a-posteriori mean, which is 0 at first
    variance: Real  # the same shape: each data symbol's a-posteriori variance
    channel: Complex  # (symbols, subcarriers, antennas, streams): the estimate so far, which is ``lmmse``'s at first
    noise_var: float  # measured, as a mean over the antennas
    passes: int  # of the detector so far


# It returns the channel, or the channel and the variance of its error.
OwnEstimator = Callable[[Observation], Complex | tuple[Complex, Real]]


def name_of(estimator: OwnEstimator) -> str:
    """A label for reports and errors."""
    return str(getattr(getattr(estimator, "func", estimator), "__name__", type(estimator).__name__))


def own_estimate(estimator: OwnEstimator, observation: Observation) -> tuple[Complex, Real]:
    """Call it, and return its channel and error variance, both in the shape of ``observation.channel``."""
    shape, answer = observation.channel.shape, estimator(observation)
    wanted = f"return the channel, shaped {shape} or with 1 for an axis along which it is constant"
    parts = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, 0.0)
    try:
        channel, error = map(np.asarray, parts)
        numeric = channel.dtype.kind in "iufc" and error.dtype.kind in "iuf"
    except (TypeError, ValueError):
        numeric = False
    if not numeric:
        raise InputError(f"the estimator {name_of(estimator)} returned {type(answer).__name__}; {wanted}")
    for what, array, axes in (("a channel", channel, (2, 4)), ("an error variance", error, (0, 1, 2, 4))):
        fits = array.ndim in axes and all(n in (1, m) for n, m in zip(array.shape[::-1], shape[::-1], strict=False))
        if not fits:
            raise InputError(f"the estimator {name_of(estimator)} returned {what} shaped {array.shape}; {wanted}")
        if not np.isfinite(array).all():
            raise InputError(f"the estimator {name_of(estimator)} returned {what} that is not finite")
    if (error < 0).any():
        raise InputError(f"the estimator {name_of(estimator)} returned a negative error variance")
    return np.broadcast_to(channel.astype(np.complex64), shape), np.broadcast_to(error.astype(np.float32), shape)
