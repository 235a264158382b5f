"""Turns received values that are not finite into erasures."""

import numpy as np

from rlchest.arrays import Complex, Mask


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
