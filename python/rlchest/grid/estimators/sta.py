"""``sta``: spectral-temporal averaging, the usual baseline for 802.11p.

From Fernandez, Borries, Cheng, Vijaya Kumar, Stancil and Bai, "Performance of the 802.11p Physical Layer in
Vehicle-to-Vehicle Environments". Each symbol is decided with the estimate so far. Its decisions give a new estimate,
which is averaged over neighbouring subcarriers and then with the old one.
"""

import numpy as np

from rlchest.arrays import Complex, Mask
from rlchest.errors import InputError
from rlchest.grid.estimators.least_squares import least_squares
from rlchest.grid.fit.lmmse import ChannelEstimate
from rlchest.grid.frame import GridFrame
from rlchest.grid.impairments.phase import with_phase
from rlchest.runtime.jit import kernel

_ALPHA, _BETA = 2, 2  # the new estimate has the weight 1 / alpha, and is the mean over beta subcarriers on each side
_MAX_NOISE = 4  # STA does not weight elements, so those with more noise than this are left out


def spectral_temporal_averaging(frame: GridFrame) -> None:
    """For one stream after a preamble. As in the other estimators, common phase and mean delay are removed first."""
    grid = frame.grid
    if grid.streams > 1:
        raise InputError(f"sta follows one stream, not {grid.streams}; choose another estimator")
    least_squares(frame)
    phasors = np.exp(2j * np.pi * frame.prior.delay.centre * np.arange(grid.subcarriers)).astype(np.complex64)
    phasors = with_phase(np.tile(phasors, (1, grid.symbols, 1)), frame.phasors)
    channel, first = frame.estimate.channel[:, 0] * phasors.conj(), int(grid.data.any(axis=1).argmax())
    usable = frame.noise < _MAX_NOISE
    arrays = grid.pilot_planes[0] * usable, grid.data & usable, frame.settings.constellation.points
    _track(frame.received * phasors.conj(), *arrays, first, channel)
    frame.adopt(ChannelEstimate((channel * phasors)[:, None], frame.estimate.error))
    frame.used = 1.0


@kernel
def _track(received: Complex, pilots: Complex, data: Mask, points: Complex, first: int, channel: Complex) -> None:
    """Overwrite ``channel`` (antennas, symbols, subcarriers) after symbol ``first`` with the tracked estimate."""
    antennas, symbols, subcarriers = received.shape
    inverse = np.empty(subcarriers, np.complex64)  # of each decided symbol; 0 where there is none
    for t in range(first, symbols - 1):
        for f in range(subcarriers):
            decision = pilots[t, f]
            if data[t, f]:
                matched, power, best = 0j, 0.0, -np.inf
                for r in range(antennas):
                    matched += np.conj(channel[r, t, f]) * received[r, t, f]
                    power += channel[r, t, f].real ** 2 + channel[r, t, f].imag ** 2
                for point in points:
                    metric = 2 * (point.conjugate() * matched).real - power * (point.real**2 + point.imag**2)
                    if metric > best:
                        decision, best = point, metric
            inverse[f] = decision.conjugate() * (1 / abs(decision) ** 2) if decision != 0 else 0
        for r in range(antennas):
            for f in range(subcarriers):
                total, count = 0j, 0
                for near in range(max(f - _BETA, 0), min(f + _BETA + 1, subcarriers)):
                    total, count = total + received[r, t, near] * inverse[near], count + (inverse[near] != 0)
                old = channel[r, t, f]
                channel[r, t + 1, f] = old + (total * (1 / count) - old) * (1 / _ALPHA) if count else old
