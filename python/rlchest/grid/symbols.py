"""What is known of a frame's symbols after a pass of the detector and the decoder."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.posterior import Posterior
from rlchest.grid.layout import Grid
from rlchest.modulation.constellation import Constellation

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
        self.verified: Mask = np.zeros(grid.data.shape, bool)  # the pilots, and data whose every bit is `CERTAIN`
        self.verified.ravel()[grid.pilot_index] = True
        self.all_verified = False
        if llr is not None:
            # A product, since any(axis=1) is slow on short rows.
            certain = (abs(llr) < CERTAIN).astype(np.float32) @ np.ones(llr.shape[1], np.float32) == 0
            self.verified.ravel()[grid.data_index], self.all_verified = certain, bool(certain.all())

    @cached_property
    def extrinsic(self) -> Moments:
        """From the decoder alone, so free of each element's own noise."""
        bits = len(self._grid.data_index), self._grid.streams * self._constellation.bits
        return self._on_grid(*self._constellation.moments(np.zeros(bits) if self.llr is None else self.llr))

    @cached_property
    def posterior(self) -> Moments:
        """From the decoder and the detector together."""
        return self._on_grid(self._detected.mean, self._detected.variance) if self._detected else self.extrinsic

    def decisions(self) -> Complex:
        """The pilots and the most probable data."""
        return self._on_grid(self._detected.decision, None).mean if self._detected else self.extrinsic.mean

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

    def _on_grid(self, mean: Complex, variance: Real | None) -> Moments:
        pilots = self._grid.pilot_planes
        moments = Moments(pilots.copy(), np.zeros(pilots.shape, np.float32))
        for planes, values in zip(moments, (mean, variance), strict=True):
            if values is not None:
                for plane, column in zip(planes, values.reshape(-1, len(planes)).T, strict=True):
                    plane.ravel()[self._grid.data_index] = column
        return moments
