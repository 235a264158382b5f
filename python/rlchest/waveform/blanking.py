"""Turns down short, strong pulses in raw samples, which would hide a preamble or spread over an FFT."""

import numpy as np

from rlchest.arrays import Complex
from rlchest.estimation.envelope import pulse_weights
from rlchest.runtime.jit import kernel
from rlchest.runtime.simd import FLOAT_LANES, load, store, sum_of_lanes

_CELL = FLOAT_LANES  # samples that share a gain
_LONGEST_PULSE = 13  # cells; shorter than a preamble, which must not be taken for one
_RATIO = 4.5  # over the background; about one cell in 1e4 of noise or OFDM passes it


@kernel
def blank_pulses(samples: Complex, ratio: float = _RATIO) -> int:
    """Turn down, in place, what is ``ratio`` times the background of (antennas, n). Returns the samples hit."""
    parts, hit = samples.view(np.float32), 0
    power = np.empty(samples.shape[1] // _CELL, np.float32)
    for antenna in range(len(parts) if len(power) else 0):
        row = parts[antenna]
        for cell in range(len(power)):
            first, second = load(row, 2 * _CELL * cell), load(row, 2 * _CELL * cell + _CELL)
            power[cell] = sum_of_lanes(first * first + second * second)
        for cell, weight in enumerate(pulse_weights(power, _LONGEST_PULSE, ratio)):
            if 0 < weight < 1:  # 0 beside a gap in the samples, where there is no background to compare with
                for n in (2 * _CELL * cell, 2 * _CELL * cell + _CELL):
                    store(row, n, load(row, n) * weight)
                hit += _CELL
    return hit
