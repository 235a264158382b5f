"""One frame in the receiver: its channel estimate, and the steps that lead to and from the decoder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.detection.mmse import mmse_pic_equalise
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.table import DETECTORS, ENUMERATING
from rlchest.estimation.erasures import erase_non_finite
from rlchest.grid.amplifier import distortion
from rlchest.grid.beliefs import beliefs_for
from rlchest.grid.fit import ChannelEstimate, Observations, Prior, estimate_from, leave_one_out, solve_tiles, through
from rlchest.grid.layout import Grid
from rlchest.grid.noise import noise_factor
from rlchest.grid.opening import open_frame, pilot_observations
from rlchest.grid.phase import track_phase, wander_limit, with_phase, without_phase
from rlchest.grid.prior import LEAST_NOISE, checked_by_trial
from rlchest.grid.prior_step import differs, improved
from rlchest.modulation.constellation import Constellation

CERTAIN = np.float32(30)  # the size of a verified bit's LLR
_TRIAL_PASSES = (2, 4, 8)  # after which other priors are tried
_ENOUGH_PILOTS = 200  # they measure the noise to 7%
_NOISE_TOLERANCE = 0.03  # a smaller change of the noise is not worth whitening again
_FIRST_HORIZON = 6  # symbols, or as many as have pilots
# Detected symbols are relied on where the estimate's error is below the noise, or below this share of the channel's
# power times the squared distance between points: on QPSK, a phase error of 9 degrees. The limit is
# raised after each pass that takes in hardly any more data.
_RELIABLE, _RELAXATION = 0.025, 1.5


@dataclass(frozen=True)
class Settings:
    """What all frames of a batch share. `receive_grid` explains the options."""

    grid: Grid
    constellation: Constellation
    detector: str  # among `DETECTORS`
    phase_tracking: str = "off"
    amplifier: bool = False
    noise_var: float | None = None
    doppler_spread: float | None = None
    delay_spread: float | None = None


def unverified(extrinsic: Real) -> Real:
    """LLRs that no check has confirmed, kept short of `CERTAIN`."""
    return np.minimum(np.maximum(extrinsic, 1 - CERTAIN), CERTAIN - 1)


class SoftSymbols(NamedTuple):
    """On the whole grid, pilots included: (streams, symbols, subcarriers)."""

    mean: Complex
    variance: Real


class GridFrame:
    """Takes (symbols, subcarriers, antennas), and starts with the pilots' LMMSE estimate.

    ``start`` is a prior that is likely to suit, such as that of the frame's header. It shortens the search.

    An estimator reads its attributes and soft symbols, and answers by `refit` or `adopt`.
    """

    def __init__(self, settings: Settings, received: Complex, start: Prior | None = None) -> None:
        self.settings, self.grid = settings, settings.grid
        grid, (slots, erased) = (
            self.grid,
            erase_non_finite(np.ascontiguousarray(received).reshape(1, self.grid.data.size, -1)),
        )
        received = slots.reshape(received.shape)
        self.valid: Mask = np.ones(grid.data.shape, bool) if erased is None else ~erased.reshape(grid.data.shape)
        self._scale = float(abs(slots.view(slots.real.dtype)).max()) or 1.0
        self._heard = np.multiply(received.transpose(2, 0, 1), 1 / self._scale, order="C").astype(
            np.complex64, copy=False
        )

        self._beliefs = beliefs_for(grid, settings.doppler_spread, settings.delay_spread)
        opening = open_frame(grid, self._heard, self.valid, self._beliefs, settings.phase_tracking, start)
        self.phase, self._noise_floor = opening.phase, LEAST_NOISE * opening.level**2
        self._most_wander = 0.0 if self.phase is None else wander_limit(self.phase)
        self._noise_factor = noise_factor(opening.residual, opening.degrees_of_freedom, self._noise_floor)
        if settings.noise_var is not None:
            told = np.maximum(settings.noise_var / self._scale / self._scale, self._noise_floor)
            self._noise_factor = np.diag(np.sqrt(told + 0j))
        whitener = np.linalg.inv(self._noise_factor)
        gain = np.einsum("ij,jk,ik->", whitener, opening.residual, whitener.conj()).real
        self.prior = opening.prior._replace(
            power=opening.prior.power * gain / opening.degrees_of_freedom / len(whitener)
        )
        self._heard = self.received = _mixed(whitener, self._heard)  # the second is rid of the amplifiers' distortion

        self.estimate: ChannelEstimate
        self.left_out: ChannelEstimate  # what the data is detected with: without each element's own detected symbols
        self._detected: Posterior | None = None
        self._checked = np.zeros(len(grid.data_index), bool)  # the data elements whose every bit is `CERTAIN`
        self.passes = 0  # of the detector, that the estimator has been shown
        self._relaxation, self._relied_on = 1.0, len(grid.pilot_index)
        self.used = 0.0  # the share of the data that served as pilots
        self.prior_llr: Real | None = None  # (data elements, streams * bits): the decoder's extrinsic values
        self._horizon = max(_FIRST_HORIZON, int(np.count_nonzero(grid.pilot_distance == 0))) / 2
        self._fit(self.pilot_observations())

    def pilot_observations(self) -> Observations:
        return pilot_observations(self.grid, self.received, self.valid)

    def detect(self, *, moments: bool = False) -> Real:
        """The detector's extrinsic LLRs, in the order of the data's elements, then streams, then bits."""
        self._detected = detected = self._run_detector(moments)
        return detected.llr.reshape(-1)

    def feed_back(self, extrinsic: Real | None) -> None:
        """Take the decoder's LLRs, which are `CERTAIN` for verified bits; None if there is no decoder."""
        if extrinsic is not None:
            self.prior_llr, self._detected = extrinsic.reshape(len(self.grid.data_index), -1), None
            uncertain = (abs(self.prior_llr) < CERTAIN).astype(np.float32)
            self._checked = uncertain @ np.ones(uncertain.shape[1], np.float32) == 0  # faster than any(axis=1)
        if "reliable" in self.__dict__:
            before, self._relied_on = self._relied_on, int(np.count_nonzero(self.reliable))
            if self.still_growing and self._relied_on < 1.02 * before:
                self._relaxation = min(self._relaxation * _RELAXATION, 1e6)
        for name in ("extrinsic", "_posterior", "posterior", "verified", "in_reach", "reliable"):
            self.__dict__.pop(name, None)
        self.passes, self._horizon = self.passes + 1, 2 * self._horizon

    @cached_property
    def extrinsic(self) -> SoftSymbols:
        """From the decoder alone, so free of each element's own noise."""
        bits = len(self.grid.data_index), self.grid.streams * self.settings.constellation.bits
        return self._on_grid(
            *self.settings.constellation.moments(np.zeros(bits) if self.prior_llr is None else self.prior_llr)
        )

    @cached_property
    def posterior(self) -> SoftSymbols:
        """From the decoder and the detector together."""
        return self.extrinsic if self.all_verified else self._on_grid(self._posterior.mean, self._posterior.variance)

    def decisions(self) -> Complex:
        """The pilots and the most probable data: (streams, symbols, subcarriers)."""
        return self.extrinsic.mean if self.all_verified else self._on_grid(self._posterior.decision, None).mean

    def symbol_covariance_through(self, channel: Complex) -> Complex:
        """``H Cov(x)`` a posteriori, in the shape of ``channel``."""
        product = channel * self.posterior.variance
        if self.grid.streams > 1 and self.joint_posterior and not self.all_verified:
            mean, gram = self._posterior.mean[:, 0].T, self._posterior.gram.transpose(1, 2, 0)
            plane = np.zeros(self.grid.data.shape, np.complex64)
            for i, j in zip(*np.triu_indices(len(mean), 1), strict=True):
                plane.ravel()[self.grid.data_index] = gram[i, j] - mean[i] * mean[j].conj()
                product[:, j] += channel[:, i] * plane
                product[:, i] += channel[:, j] * plane.conj()
        return product

    @cached_property
    def verified(self) -> Mask:
        """The elements whose every symbol is known: pilots, and data that has passed a check."""
        known = np.zeros(self.grid.data.shape, bool)
        known.ravel()[self.grid.pilot_index], known.ravel()[self.grid.data_index] = True, self._checked
        return known & self.valid

    @cached_property
    def in_reach(self) -> Mask:
        """The elements that may serve as pilots.

        Until the data has shown the Doppler spread, the estimate far from the pilots may be wrong by more than its
        error says. So unverified data is taken in outwards from the pilots, twice as far on each pass.
        """
        return self.verified | (self.grid.data & self.valid & (self.grid.pilot_distance <= self._horizon)[:, None])

    @cached_property
    def reliable(self) -> Mask:
        """Those of them where the estimate cannot be a whole decision region off, as its decisions would confirm it."""
        limit = max(_RELIABLE * self.settings.constellation.least_distance**2 * self.prior.power.sum(), 1)
        return self.verified | (self.in_reach & (self.left_out.error.sum(axis=0) < self._relaxation * limit))

    @property
    def joint_posterior(self) -> bool:
        """Whether the detector gives the streams' joint posterior, as only the MAP detector does for several."""
        return self.grid.streams == 1 or self.settings.detector in ENUMERATING

    @property
    def still_growing(self) -> bool:
        """Whether a later pass may take in more of the data."""
        return not self.reliable[self.grid.data & self.valid].all()

    def snapshot(self) -> Callable[[int], Complex]:
        """Gives the present estimate of the first so many streams, as `unwhitened` would, at any later time."""
        channel, factor = self.estimate.channel, self._noise_factor
        return lambda streams: _unwhitened(channel[:, :streams], factor, self._scale)

    def remeasure(self) -> None:
        """Learn the amplifiers' distortion and the noise again, with the help of the data."""
        channel = self.estimate.channel
        if self.settings.amplifier:
            added = distortion(self._heard, channel, self.posterior.mean, self.reliable)
            self.received = self._heard - through(channel, added)
        if self.settings.noise_var is None:
            self._measure_noise()

    def refit(self, observations: Observations, *, detected: bool = True) -> None:
        """Learn the common phase, the prior and the channel from these.

        If they hold ``detected`` symbols, each element is next detected without its own.
        """
        if self.phase is not None:
            self.phase = track_phase(self._smooth.channel, observations, len(self.phase) > 1, self._most_wander).phase
        self._fit(observations, learn=True)
        if detected and not self.all_verified:
            self.left_out = leave_one_out(self.estimate, observations)

    def adopt(self, estimate: ChannelEstimate) -> None:
        """Take an estimate that was made elsewhere."""
        self.estimate = self.left_out = estimate
        self._leverage = np.zeros(self.grid.data.shape, np.float32)

    def unwhitened(self, planes: Complex) -> Complex:
        """(antennas, ..., symbols, subcarriers) as the antennas see it, and with the elements first."""
        return _unwhitened(planes, self._noise_factor, self._scale)

    def whitened(self, channel: Complex, error: Real) -> ChannelEstimate:
        """From a channel, and its error's variance, shaped (symbols, subcarriers, antennas, streams)."""
        whitener = np.linalg.inv(self._noise_factor)
        gains = np.mean(abs(whitener) ** 2, axis=0) / self._scale / self._scale
        error = np.einsum("tfrs,r->stf", error, gains, order="C").astype(np.float32)
        return ChannelEstimate(_mixed(whitener, channel.transpose(2, 3, 0, 1) / self._scale), error)

    @property
    def noise_var(self) -> float:
        """As the antennas see it, on average."""
        return float(np.sum(abs(self._noise_factor) ** 2)) / len(self._noise_factor) * self._scale * self._scale

    def snr_db(self, streams: int) -> float:
        """What one of the first so many streams brings to one antenna on an element, over the noise."""
        channel, error = self.estimate.channel[:, :streams], self.estimate.error[:streams]
        return float(10 * np.log10(max(np.vdot(channel, channel).real / channel.size + error.mean(), 1e-10)))

    def equalised(self) -> Complex:
        """The data after an unbiased MMSE equaliser: (data elements, streams)."""
        matched, precision = mmse_pic_equalise(*self.data_elements(), None)
        return (matched / np.maximum(precision, np.float32(1e-30)))[:, 0]

    def _fit(self, observations: Observations, learn: bool = False) -> None:
        turned = observations if self.phase is None else without_phase(observations, self.phase)
        grid, prior = self.grid, self.prior
        final = learn and self.passes > 0 and self.all_verified  # nothing more will be detected
        if learn and not final and self.passes in _TRIAL_PASSES:
            prior = checked_by_trial(grid, self._beliefs, prior, turned)
        solution = solve_tiles(grid, prior, turned)
        if learn:
            self.prior = improved(
                self._beliefs,
                prior,
                solution,
                np.ones(len(self.received)),
                cautious=not self.in_reach[grid.data & self.valid].all(),
            )
            widened = (
                self.prior.doppler.spread > 1.5 * prior.doppler.spread
                or self.prior.delay.spread > 1.5 * prior.delay.spread
            )
            if widened if final else differs(self.prior, prior):
                prior, solution = self.prior, solve_tiles(grid, self.prior, turned)
        channel, error = self._smooth = estimate_from(grid, prior, solution)
        self.estimate = ChannelEstimate(channel if self.phase is None else with_phase(channel, self.phase), error)
        self.left_out = self.estimate
        self._leverage = np.einsum("sstf,stf->tf", observations.gram, error)

    def data_elements(self) -> tuple[Complex, Estimate]:
        """The data as a detector takes it. The estimate's error counts as noise."""
        channel, error = self.left_out
        noise = np.where(self.valid, 1 + error.sum(axis=0), np.float32(1e30))
        received, channel, noise = (_elements(each, self.grid.data_index) for each in (self.received, channel, noise))
        return received.T[:, None], Estimate(channel.transpose(2, 0, 1), noise)

    def _run_detector(self, moments: bool) -> Posterior:
        prior = None if self.prior_llr is None else self.prior_llr[:, None]
        return DETECTORS[self.settings.detector](
            *self.data_elements(), self.settings.constellation, prior, moments=moments
        )

    @cached_property
    def _posterior(self) -> Posterior:
        return self._detected if self._detected and len(self._detected.mean) else self._run_detector(True)

    @property
    def all_verified(self) -> bool:
        return bool(self._checked.all())

    def _on_grid(self, mean: Complex, variance: Real | None) -> SoftSymbols:
        symbols = SoftSymbols(self.grid.pilot_planes.copy(), np.zeros(self.grid.pilot_planes.shape, np.float32))
        for planes, values in zip(symbols, (mean, variance), strict=True):
            if values is not None:
                for plane, column in zip(planes, values.reshape(-1, len(planes)).T, strict=True):
                    plane.ravel()[self.grid.data_index] = column
        return symbols

    def _measure_noise(self) -> None:
        """From the known symbols' residuals; if those are few, also the expected ones of the detected data."""
        (channel, error), antennas = self.estimate, len(self.received)
        with_data = self.joint_posterior and len(self.grid.pilot_index) < _ENOUGH_PILOTS
        places = (
            np.flatnonzero(self.reliable)
            if with_data
            else self.grid.pilot_index[self.valid.ravel()[self.grid.pilot_index]]
        )
        received, counted, mean, error, leverage = (
            _elements(each, places)
            for each in (
                self.received,
                channel,
                self.posterior.mean if with_data else self.grid.pilot_planes,
                error,
                self._leverage,
            )
        )
        errors = received - through(counted, mean)
        residual = (errors @ errors.conj().T).astype(complex)
        if with_data:
            uncertain = _elements(self.symbol_covariance_through(channel), places).reshape(antennas, -1)
            residual += uncertain @ counted.reshape(antennas, -1).conj().T
        # An element that was not in the fit meets the estimate's error, and one that was has lost some of its noise.
        degrees_of_freedom = float(np.maximum(1 + (error * abs(mean) ** 2).sum(axis=0) - 2 * leverage, 0.1).sum())
        old = self._noise_factor
        residual = old @ (residual + np.eye(antennas)) @ old.conj().T
        new = noise_factor(residual, degrees_of_freedom + 1, self._noise_floor)
        change = np.linalg.solve(new, old)
        if abs(change.conj().T @ change - np.eye(antennas)).max() < _NOISE_TOLERANCE:
            return

        self._noise_factor = new
        self._heard, self.received = _each_mixed(change, self._heard, self.received)
        estimates = self.estimate, self.left_out, self._smooth
        channels = _each_mixed(change, *(each.channel for each in estimates))
        self.estimate, self.left_out, self._smooth = map(ChannelEstimate, channels, (each.error for each in estimates))
        self.prior = self.prior._replace(power=self.prior.power * np.sum(abs(change) ** 2) / antennas)


def _elements(planes: Complex, places: Index) -> Complex:
    return planes.reshape(*planes.shape[:-2], -1).take(places, axis=-1)


def _unwhitened(planes: Complex, noise_factor: Complex, scale: float) -> Complex:
    kind = np.complex64 if 1e-25 < scale < 1e25 else complex
    return np.moveaxis(np.multiply(_mixed(noise_factor, planes), scale, dtype=kind), (-2, -1), (0, 1))


def _mixed(matrix: Complex, planes: Complex) -> Complex:
    """``matrix`` times the antennas, which are the first axis."""
    planes, matrix = np.ascontiguousarray(planes, np.complex64), matrix.astype(np.complex64)
    return (
        planes * matrix[0, 0] if len(matrix) == 1 else (matrix @ planes.reshape(len(planes), -1)).reshape(planes.shape)
    )


def _each_mixed(matrix: Complex, *arrays: Complex) -> list[Complex]:
    """An array that is given twice is mixed once."""
    mixed = {key: _mixed(matrix, array) for key, array in {id(array): array for array in arrays}.items()}
    return [mixed[id(array)] for array in arrays]
