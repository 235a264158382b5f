"""Complex numbers inside kernels."""

import math
from typing import Any

import numpy as np

from rlchest.runtime.jit import leaf


@leaf
def power_of(value: Any) -> Any:
    """``|value|^2``, in the value's own precision."""
    return value.real * value.real + value.imag * value.imag


@leaf
def phasor(cycles: float) -> complex:
    """``exp(2 pi j cycles)``."""
    angle = 2 * math.pi * (cycles - np.rint(cycles))
    return complex(math.cos(angle), math.sin(angle))


@leaf
def cycles_of(value: complex) -> float:
    """The angle, from -1/2 to 1/2."""
    return math.atan2(value.imag, value.real) / (2 * math.pi)
