"""What is known of a frame's symbols after a pass of the detector and the decoder."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.detection.posterior import Posterior
from rlchest.grid.layout import Grid
from rlchest.grid.planes import flat
from rlchest.modulation.constellation import Constellation
from rlchest.runtime.jit import kernel

CERTAIN = np.float32(30)  # the size of a verified bit's LLR


def unverified(extrinsic: Real) -> Real:
    """LLRs that no check has confirmed, kept short of `CERTAIN`."""
    return np.minimum(np.maximum(extrinsic, 1 - CERTAIN), CERTAIN - 1)


class Moments(NamedTuple):
    """On the whole grid, pilots included: (streams, symbols, subcarriers)."""

    mean: Complex
    variance: Real


class SoftSymbols:
    """Each view is computed when an estimator first asks for it.

    Args:
        llr: the decoder's extrinsic LLRs, (data elements, streams * bits); None without a decoder.
        detect: gives the detector's posterior, with those as its prior; None before the first pass.
    """

    def __init__(
        self, grid: Grid, constellation: Constellation, llr: Real | None, detect: Callable[[], Posterior] | None
    ) -> None:
        self._grid, self._constellation, self.llr, self._detect = grid, constellation, llr, detect
        self.verified: Mask = grid.has_pilot.copy()  # the pilots, and data whose every bit is `CERTAIN`
        self.all_verified = False
        if llr is not None and max(llr.max(), -llr.min()) >= CERTAIN:
            # A product, since any(axis=1) is slow on short rows.
            certain = (abs(llr) < CERTAIN).astype(np.float32) @ np.ones(llr.shape[1], np.float32) == 0
            self.verified.ravel()[grid.data_index], self.all_verified = certain, bool(certain.all())

    @cached_property
    def extrinsic(self) -> Moments:
        """From the decoder alone, so free of each element's own noise."""
        bits = len(self._grid.data_index), self._grid.streams * self._constellation.bits
        return on_grid(self._grid, *self._constellation.moments(np.zeros(bits) if self.llr is None else self.llr))

    @cached_property
    def posterior(self) -> Moments:
        """From the decoder and the detector together."""
        return on_grid(self._grid, self._detected.mean, self._detected.variance) if self._detected else self.extrinsic

    def decisions(self) -> Complex:
        """The pilots and the most probable data."""
        return (
            on_grid(self._grid, self._detected.decision, self._detected.variance).mean
            if self._detected
            else self.extrinsic.mean
        )

    def covariance_through(self, channel: Complex) -> Complex:
        """``H Cov(x)`` a posteriori, in the shape of ``channel``. Only the MAP detector relates the streams."""
        product = channel * self.posterior.variance
        if self._detected and len(self._detected.gram):
            mean, gram = self._detected.mean[:, 0].T, self._detected.gram.transpose(1, 2, 0)
            plane = np.zeros(self._grid.data.shape, np.complex64)
            for i, j in zip(*np.triu_indices(len(mean), 1), strict=True):
                plane.ravel()[self._grid.data_index] = gram[i, j] - mean[i] * mean[j].conj()
                product[:, j] += channel[:, i] * plane
                product[:, i] += channel[:, j] * plane.conj()
        return product

    @cached_property
    def _detected(self) -> Posterior | None:
        return self._detect() if self._detect and not self.all_verified else None


def on_grid(grid: Grid, mean: Complex, variance: Real) -> Moments:
    """The data's moments, in the order of its elements and then streams, among the pilots."""
    moments = Moments(grid.pilot_planes.copy(), np.zeros(grid.pilot_planes.shape, np.float32))
    by_element = (np.ascontiguousarray(each).reshape(-1, grid.streams) for each in (mean, variance))
    _scatter(*by_element, grid.data_index, flat(moments.mean), flat(moments.variance, np.float32))
    return moments


@kernel
def _scatter(mean: Complex, variance: Real, places: Index, means: Complex, variances: Real) -> None:
    for s in range(len(means)):
        for n in range(len(places)):
            means[s, np.uintp(places[n])], variances[s, np.uintp(places[n])] = mean[n, s], variance[n, s]
