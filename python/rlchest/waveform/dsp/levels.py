"""Whether samples have met the limits of a converter."""

import numpy as np

from rlchest.arrays import Complex, Real

_MIN_LEVELS = 8  # of a converter; with fewer in use, the largest is common without clipping
_MAX_CLIPPED_PEAKS = 0.02  # of the values in the loud samples; OFDM has far fewer at its very peak


def finite_parts(samples: Complex) -> Real:
    parts = np.ascontiguousarray(samples).view(np.float32)
    return parts[abs(parts) < 1e12]


def peaks_are_clipped(samples: Complex) -> bool:
    """It holds for packets that fill little of the time, too."""
    parts = abs(finite_parts(samples))
    peak = parts.max(initial=0)
    return not is_coarse(parts) and np.sum(parts >= 0.99 * peak) > _MAX_CLIPPED_PEAKS * np.sum(parts > 0.1 * peak) + 20


def is_coarse(parts: Real) -> bool:
    return len(np.unique(parts[:: max(len(parts) >> 16, 1) | 1])) < _MIN_LEVELS
