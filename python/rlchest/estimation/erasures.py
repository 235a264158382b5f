"""Turns received values that are not finite into erasures."""

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.runtime.jit import kernel

_MAX_VALUE = 1e18  # the square of a larger one, summed over a symbol, would overflow single precision


def without_broken_values(samples: Complex) -> Complex:
    """A row of samples as complex64, with 0 for each that is NaN, infinite or too large to square."""
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.ascontiguousarray(samples, np.complex64)
        parts = samples.view(np.float32)
        parts.flags.writeable = False  # as a recording's are, so that one compiled signature serves both
        return np.where(abs(samples) < _MAX_VALUE, samples, np.complex64(0)) if _count_broken(parts) else samples


@kernel
def _count_broken(parts: Real) -> int:
    count = np.int32(0)
    for n in range(len(parts)):
        count = np.int32(count + (not abs(parts[n]) < np.float32(_MAX_VALUE)))
    return int(count)


def erase_non_finite(received: Complex) -> tuple[Complex, Mask | None]:
    """The frames with 0 in each slot that holds a NaN or an infinity, and those slots, or None if all is finite.

    An antenna that is not finite for most of a frame erases nothing: it is set to 0 throughout, as a dead antenna.

    Shapes: (frames, slots, rx) -> (frames, slots, rx), (frames, slots).
    """
    if np.isfinite(received.view(received.real.dtype)).all():  # faster on real numbers
        return received, None
    broken = ~np.isfinite(received)
    dead = broken.mean(axis=1, keepdims=True) > 0.5
    dead &= ~dead.all(axis=2, keepdims=True)
    erased = (broken & ~dead).any(axis=2)
    return np.where(dead | erased[..., None], 0, received), erased
