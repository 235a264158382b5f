"""Blanks short, strong pulses in raw samples, which would mask a preamble or spread over an FFT's bins."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.estimation.envelope import background, pulse_weights
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import FLOAT_LANES, load, store, sum_of_lanes

_CELL = FLOAT_LANES  # samples that share a gain
_LONGEST_PULSE = 13  # cells; shorter than a preamble, so that a preamble is never blanked
_RATIO = 4.5  # over the background; about one cell in 1e4 of noise or OFDM passes it
# Power ratios to the background: the threshold for clipping a cell, and the level that it is clipped to. Clipping also
# destroys the signal, so weaker pulses are left alone. The level is high enough for the slots to be flagged as hit.
_CLIPPED_RATIO, _CLIP_LEVEL = 20.0, 16.0


@leaf
def _cell_energies(parts: Real, energy: Real) -> None:
    for cell in range(len(energy)):
        first, second = load(parts, 2 * _CELL * cell), load(parts, 2 * _CELL * cell + _CELL)
        energy[cell] = sum_of_lanes(first * first + second * second)


@kernel
def blank_pulses(samples: Complex, ratio: float = _RATIO) -> int:
    """Attenuate, in place, cells over ``ratio`` times the background of (antennas, n). Returns the samples hit."""
    parts, hit = samples.view(np.float32), 0
    power = np.empty(samples.shape[1] // _CELL, np.float32)
    for antenna in range(len(parts) if len(power) else 0):
        row = parts[antenna]
        _cell_energies(row, power)
        for cell, weight in enumerate(pulse_weights(power, _LONGEST_PULSE, ratio)):
            if 0 < weight < 1:  # 0 beside a gap in the samples, where there is no background to compare with
                for n in (2 * _CELL * cell, 2 * _CELL * cell + _CELL):
                    store(row, n, load(row, n) * weight)
                hit += _CELL
    return hit


@kernel
def clip_pulses(row: Complex) -> None:
    """Limit the samples of strong pulses, in place, so that the matched filter does not spread them over more slots.

    Use it only with one antenna. Several antennas can null a pulse, and need it unclipped for that.
    """
    energy = np.empty(len(row) // _CELL, np.float32)
    _cell_energies(row.view(np.float32), energy)
    for cell, level in enumerate(background(energy, _LONGEST_PULSE)):
        if energy[cell] > _CLIPPED_RATIO * level > 0:
            limit = np.float32(np.sqrt(_CLIP_LEVEL * level / _CELL))
            for n in range(max(cell - 1, 0) * _CELL, min(cell + 2, len(energy)) * _CELL):
                size = np.sqrt(row[n].real ** 2 + row[n].imag ** 2)
                row[n] *= limit / max(size, limit)
