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

VERIFIED_LLR = np.float32(30)  # the magnitude of a verified bit's LLR


def unverified(extrinsic: Real) -> Real:
    """LLRs that no check has confirmed, clipped to just below `VERIFIED_LLR`."""
    return np.minimum(np.maximum(extrinsic, 1 - VERIFIED_LLR), VERIFIED_LLR - 1)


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
        self.verified: Mask = grid.has_pilot.copy()  # the pilots, and data whose every bit is `VERIFIED_LLR`
        self.all_verified = False
        if llr is not None and max(llr.max(), -llr.min()) >= VERIFIED_LLR:
            # A product, since any(axis=1) is slow on short rows.
            certain = (abs(llr) < VERIFIED_LLR).astype(np.float32) @ np.ones(llr.shape[1], np.float32) == 0
            self.verified.ravel()[grid.data_index], self.all_verified = certain, bool(certain.all())

    @cached_property
    def extrinsic(self) -> Moments:
        """From the decoder alone, so independent of each element's own noise."""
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

    def add_covariance(self, channel: Complex, weight: Real, share: float, sums: Complex) -> None:
        """Add ``weight H Cov(x)`` a posteriori to ``sums``, which has the shape of ``channel``.

        The diagonal of ``Cov(x)`` is scaled by ``share``. Only the MAP detector gives off-diagonal terms.
        """
        planes = flat(channel), flat(weight, np.float32), flat(sums)
        _add_own_variance(*planes, flat(self.posterior.variance, np.float32), np.float32(share))
        if self._detected and len(self._detected.gram) and self._grid.streams > 1:
            moments = self._detected.mean[:, 0].T, self._detected.gram.transpose(1, 2, 0)
            _add_cross_covariance(*planes, *map(np.ascontiguousarray, moments), self._grid.data_index)

    @cached_property
    def _detected(self) -> Posterior | None:
        return self._detect() if self._detect and not self.all_verified else None


def on_grid(grid: Grid, mean: Complex, variance: Real) -> Moments:
    """The data's moments, in the order of its elements and then streams, among the pilots."""
    moments = Moments(grid.pilot_planes.copy(), np.zeros(grid.pilot_planes.shape, np.float32))
    mean, variance = (each.reshape(-1, grid.streams) for each in (mean, variance))
    by_stream = mean.flags.f_contiguous and variance.flags.f_contiguous  # as the MAP detector leaves them
    lists = (each.ravel("F" if by_stream else "C") for each in (mean, variance))
    _scatter(*lists, bool(by_stream), grid.data_index, flat(moments.mean), flat(moments.variance, np.float32))
    return moments


@kernel
def _scatter(mean: Complex, variance: Real, by_stream: bool, places: Index, means: Complex, variances: Real) -> None:
    for s in range(len(means)):
        first, step = (s * len(places), 1) if by_stream else (s, len(means))
        for n in range(len(places)):
            place, own = np.uintp(places[n]), np.uintp(first + n * step)
            means[s, place], variances[s, place] = mean[own], variance[own]


@kernel
def _add_own_variance(channel: Complex, weight: Real, sums: Complex, variance: Real, share: float) -> None:
    for r in range(len(channel)):
        for s in range(len(variance)):
            h, out = channel[r, s], sums[r, s]
            for n in range(len(weight)):
                scale = share * weight[n] * variance[s, n]
                out[n] += complex(scale * h[n].real, scale * h[n].imag)


@kernel
def _add_cross_covariance(
    channel: Complex, weight: Real, sums: Complex, mean: Complex, gram: Complex, places: Index
) -> None:
    for j in range(len(mean)):
        for i in range(j):
            for n in range(len(places)):
                place = np.uintp(places[n])
                covariance = (gram[i, j, n] - mean[i, n] * np.conj(mean[j, n])) * weight[place]
                for r in range(len(channel)):
                    sums[r, j, place] += channel[r, i, place] * covariance
                    sums[r, i, place] += channel[r, j, place] * np.conj(covariance)
