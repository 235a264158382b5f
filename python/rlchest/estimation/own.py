"""The input of a user's own channel estimator, and the check of its output (docs/reference/own-estimator.md)."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.errors import InputError

_MAX_GAIN = 1e6  # of an answer over the largest sample or estimate; far more would overflow the detector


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


def _as_array(values: Any) -> Any:
    try:
        return np.asarray(values)
    except (TypeError, ValueError):
        return np.array(None)


def own_estimate(estimator: OwnEstimator, observation: Observation) -> tuple[Complex, Real]:
    """Call it, and return its channel and error variance, both in the shape of ``observation.channel``."""
    level = max(float(abs(each).max()) for each in (observation.received, observation.channel)) or 1.0
    shape, kind, answer = observation.channel.shape, observation.channel.dtype, estimator(observation)
    wanted = f"return the channel, shaped {shape} or with 1 for an axis along which it is constant"
    parts = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, 0.0)
    returned, (channel, error) = f"the estimator {name_of(estimator)} returned", map(_as_array, parts)
    if channel.dtype.kind not in "iufc":
        raise InputError(f"{returned} {type(answer).__name__}; {wanted}")
    if error.dtype.kind not in "iuf":
        raise InputError(f"{returned} an error variance that is not real numbers; return those, or the channel alone")
    for what, array, axes, cure in (
        ("a channel", channel, (2, 4), wanted),
        ("an error variance", error, (0, 1, 2, 4), f"return one number, or variances that broadcast to {shape}"),
    ):
        fits = array.ndim in axes and all(n in (1, m) for n, m in zip(array.shape[::-1], shape[::-1], strict=False))
        if not fits:
            raise InputError(f"{returned} {what} shaped {array.shape}; {cure}")
        if not np.isfinite(array).all():
            raise InputError(f"{returned} {what} that is not finite")
    if (error < 0).any():
        raise InputError(f"{returned} a negative error variance")
    error = error.astype(float)  # the square of a sample may be beyond single precision
    most = min(_MAX_GAIN * level, float(np.finfo(kind).max))
    for what, size in (("a channel", float(abs(channel).max())), ("an error variance", float(error.max()) ** 0.5)):
        if size > most:
            raise InputError(f"{returned} {what} far larger than the samples allow; keep to the scale of received")
    return np.broadcast_to(channel.astype(kind), shape), np.broadcast_to(error, shape)


def raised_by_own_estimator(error: Exception) -> bool:
    """Whether the error came from a user's estimator. The user must see such an error, so it ends the run."""
    return any(frame.f_code is own_estimate.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))
