"""``ls``: least squares on the nearest pilots, with no statistics of the channel.

A subcarrier's own pilots dominate, weighted by their distance in time. Its neighbours' matter only where those are
not enough: on a subcarrier without pilots, or for streams that are separated by a code across subcarriers.
"""

import numpy as np

from rlchest.arrays import Complex
from rlchest.grid.fit.lmmse import ChannelEstimate, unpacked
from rlchest.grid.frame import GridFrame
from rlchest.grid.impairments.phase import with_phase, without_phase

# Weights fall exponentially: by this many nepers from one pilot to the next.
_IN_TIME, _IN_FREQUENCY = 2.0, 5.0
_RELIABILITY_EXPONENT = 3  # extra power of a pilot's reliability, so that distant clean pilots outweigh hit ones
_MAX_NEPERS = 300  # over an axis, so that no weight underflows


def least_squares(frame: GridFrame) -> None:
    grid, (gram, cross, *_) = frame.grid, without_phase(frame.pilot_observations(), frame.phasors)
    has_pilot = frame.valid & grid.has_pilot
    carriers = max(np.count_nonzero(has_pilot.any(axis=0)), 1)
    symbols, subcarriers = grid.precoding_block
    planes = np.concatenate([has_pilot[None], *unpacked(gram), *cross]).astype(complex)
    if frame.interfered:
        planes[1:] *= frame.noise.astype(float) ** -_RELIABILITY_EXPONENT
    planes = planes.reshape(len(planes), -1, symbols, grid.subcarriers // subcarriers, subcarriers)

    planes = _smoothed(planes, 2, _IN_TIME * np.count_nonzero(has_pilot) / (carriers * grid.symbols))
    planes /= np.maximum(planes[0].real, 1e-150)
    planes = _smoothed(planes, 4, _IN_FREQUENCY * carriers / grid.subcarriers)
    sums = planes[1:].reshape(-1, grid.streams, *grid.data.shape)  # the rows of G, then those of C
    # Gauss-Jordan on all elements at once, for H = C G^-1. LAPACK would wake its threads for each small matrix.
    for s in range(grid.streams):
        sums[s, s] = sums[s, s] * (1 + 1e-9) + 1e-290
    for s in range(grid.streams):
        column = sums[:, s] / sums[s, s].real
        sums -= column[:, None] * sums[s]
        sums[:, s] = column
    channel = sums[grid.streams :].astype(np.complex64, order="C")

    pilot_energy = np.sum(abs(grid.pilot_planes) ** 2, axis=(1, 2)) / np.count_nonzero(grid.pilot_planes, axis=(1, 2))
    error = np.broadcast_to((1 / pilot_energy).astype(np.float32)[:, None, None], grid.pilot_planes.shape)
    frame.adopt(ChannelEstimate(with_phase(channel, frame.phasors), error))


def _smoothed(planes: Complex, axis: int, rate: float) -> Complex:
    """The sum along an axis with the weights ``exp(-rate |distance|)``."""
    values = np.moveaxis(planes, axis, 0)
    decay, forward, backward = np.exp(-min(rate, _MAX_NEPERS / len(values))), values.copy(), values.copy()
    for n in range(1, len(values)):
        forward[n] += decay * forward[n - 1]
        backward[-1 - n] += decay * backward[-n]
    return np.moveaxis(forward + backward - values, 0, axis)
