"""One frame in the receiver: its channel estimate, and the steps that lead to and from the decoder."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.mmse import mmse_pic_equalise
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.table import DETECTORS, ENUMERATING
from rlchest.estimation.whitening import noise_factor
from rlchest.grid.fit.lmmse import (
    ChannelEstimate,
    Observations,
    Prior,
    estimate_from,
    leave_one_out,
    observe_pilots,
    solve_tiles,
    through,
)
from rlchest.grid.fit.solver import Solution
from rlchest.grid.impairments.amplifier import distortion
from rlchest.grid.impairments.gain_steps import is_interference, stepped_gain
from rlchest.grid.impairments.noise import Whitening, inverted, mixed, residual_sums
from rlchest.grid.impairments.phase import track_phase
from rlchest.grid.layout import Grid
from rlchest.grid.planes import at, planes_of, total
from rlchest.grid.prior.beliefs import beliefs_for
from rlchest.grid.prior.learning import MIN_NOISE, checked_by_trial
from rlchest.grid.prior.pilot_estimate import estimate_from_pilots
from rlchest.grid.prior.step import differs, improved, widening
from rlchest.grid.symbols import SoftSymbols
from rlchest.grid.trust import grown, pilots_only
from rlchest.modulation.constellation import Constellation

_TRIAL_PASSES = (2, 4, 8)  # after which other priors are compared by likelihood
_ENOUGH_PILOTS = 200  # they measure the noise to 7%
ERASED = np.float32(1e30)  # the noise with which a detector ignores an element
_FINAL_WIDENING = 1.5  # when nothing more will be detected, only a far too narrow prior is worth a second fit
_NOISE_TOLERANCE = 0.03  # a smaller change of the noise is not worth whitening again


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
    refit_widening: float | None = None  # if given, a pass fits twice only for a prior that widens by more than this

    @property
    def joint_posterior(self) -> bool:
        """Whether the detector gives the streams' joint posterior, as only the MAP detector does for several."""
        return self.grid.streams == 1 or self.detector in ENUMERATING


def unbiased_mmse(received: Complex, estimate: Estimate) -> Complex:
    """Elements as a detector takes them, equalised: (elements, streams)."""
    matched, precision = mmse_pic_equalise(received, estimate, None)
    return (matched / np.maximum(precision, np.float32(1e-30)))[:, 0]


class Snapshot(NamedTuple):
    """A channel estimate, saved while the frame is processed further."""

    channel: Complex
    whitening: Whitening

    def __call__(self, streams: int) -> Complex:
        """The channel of the first ``streams`` streams, with the whitening undone."""
        return self.whitening.undo(self.channel[:, :streams])


class GridFrame:
    """Takes (symbols, subcarriers, antennas), and starts with the pilots' LMMSE estimate.

    ``start`` is a prior that is likely to suit, such as that of the frame's header. It shortens the search.
    An estimator reads the attributes, and sets its result with `refit` or `adopt`.
    """

    valid: Mask  # False where an element is erased
    received: Complex  # whitened, and rid of pulses and of the amplifiers' distortion
    prior: Prior
    noise: Real  # each element's variance, relative to a clean element's
    phasors: Complex | None  # of the common phase error, if it is tracked
    estimate: ChannelEstimate
    left_out: ChannelEstimate  # the leave-one-out estimate, with which the data is detected
    fitted: Real | None  # the `Observations.gram` behind `estimate`, unless that was made elsewhere
    passes = 0  # of the detector, that the estimator has been shown
    used = 0.0  # the share of the data that served as pilots
    pulsed: Mask | None = None  # (symbols,): those that pulses have hit; None until interference is suspected
    first_rule: "Rule | None" = None

    def __init__(self, settings: Settings, received: Complex, start: Prior | None = None) -> None:
        self.settings, self.grid, self._start = settings, settings.grid, start
        self._beliefs = beliefs_for(self.grid, settings.doppler_spread, settings.delay_spread)
        planes, self.valid, scale = planes_of(received)
        if not self.valid.ravel()[self.grid.pilot_index].any():  # without a pilot the data says nothing either
            planes, self.valid = np.zeros_like(planes), np.zeros_like(self.valid)
        self.noise = np.ones(self.valid.shape, np.float32)
        self.noise[~self.valid] = np.inf
        self.symbols = SoftSymbols(self.grid, settings.constellation, None, None)
        self.trust = pilots_only(self.grid, self.symbols.verified & self.valid)
        if (gain := stepped_gain(self.grid, planes, self.valid)) is not None:
            self._given = planes / gain[..., None]
            self._start_from_pilots(self._given, scale, gain)
            fitted = mixed(self.whitening.factor, through(self.estimate.channel, self.grid.pilot_planes))
            if not is_interference(self.grid, gain, self._given, (self._given - fitted) * self.valid):
                return
        self._given = planes
        self._start_from_pilots(planes, scale, None)

    @property
    def interfered(self) -> bool:
        return self.pulsed is not None

    @property
    def hit(self) -> float:
        """The share of the data that interference has hit."""
        if self.pulsed is None:
            return 0.0
        return self.grid.share_of_data((self.pulsed[:, None] | (self.noise > 1)) & self.valid)

    def begin(self, rule: "Rule") -> None:
        """Replace the pilots' estimate by this rule's. A caller of `restart_from_pilots` must apply it again."""
        self.first_rule = rule
        rule(self)

    def restart_from_pilots(self) -> None:
        """Start from the pilots' LMMSE estimate once more, with the present `noise`."""
        self._start_from_pilots(mixed(self.whitening.factor, self._with_distortion), *self.whitening[1:])

    def as_given(self) -> Complex:
        """The received frame, whitened, with neither pulses nor distortion removed."""
        return mixed(inverted(self.whitening.factor), self._given)

    def take_out_pulses(self, cleaned: Complex) -> None:
        self._with_distortion = self.received = cleaned

    def pilot_observations(self) -> Observations:
        return observe_pilots(self.grid, at(self.received, self.grid.pilot_index), self._pilot_weight())

    def data_elements(self, noise: Real | None = None) -> tuple[Complex, Estimate]:
        """The data as a detector takes it. The estimate's error is added to the ``noise``, by default its own."""
        channel, error = self.left_out
        noise = np.minimum((self.noise if noise is None else noise) + total(error), ERASED)
        received, channel, noise = (at(each, self.grid.data_index) for each in (self.received, channel, noise))
        return received.T[:, None], Estimate(channel.transpose(2, 0, 1), noise)

    def detect(self, *, moments: bool = False) -> Real:
        """The detector's extrinsic LLRs, in the order of the data's elements, then streams, then bits.

        With ``moments`` it also keeps the posterior, for a `feed_back` without a decoder.
        """
        prior = None if self.symbols.llr is None else self.symbols.llr[:, None]
        self._detector = partial(DETECTORS[self.settings.detector], *self.data_elements(), self.settings.constellation)
        self._detected: Posterior = self._detector(prior, moments=moments)
        return self._detected.llr.reshape(-1)

    def feed_back(self, extrinsic: Real | None) -> None:
        """After `detect`, take the decoder's LLRs (`VERIFIED_LLR` for verified bits), or None without a decoder."""
        grid, constellation, detected = self.grid, self.settings.constellation, self._detected
        if extrinsic is None:
            self.symbols = SoftSymbols(grid, constellation, None, lambda: detected)
        else:
            llr = extrinsic.reshape(len(grid.data_index), -1)
            self.symbols = SoftSymbols(grid, constellation, llr, partial(self._detector, llr[:, None]))
        quality = (
            total(self.left_out.error),
            self.noise if self.interfered else None,
            self.prior.power.sum(),
            constellation.min_distance,
        )
        self.trust = grown(self.trust, grid, self.valid, self.symbols.verified & self.valid, *quality)
        self.passes += 1

    def remeasure(self) -> None:
        """Learn the amplifiers' distortion and the noise again, with the help of the data."""
        if self.settings.amplifier:
            weight = self.trust.reliable / np.sqrt(self.noise)
            added = distortion(self._with_distortion, self.estimate.channel, self.symbols.posterior.mean, weight)
            self.received = self._with_distortion - through(self.estimate.channel, added)
        if self.settings.noise_var is None:
            self._whiten_again(*self._residual())

    def refit(self, observations: Observations, *, detected: bool = True) -> None:
        """Estimate the common phase error, the prior and the channel from these observations.

        If they hold ``detected`` symbols, the next detection uses the leave-one-out estimate.
        """
        grid, prior, final = self.grid, self.prior, self.symbols.all_verified
        ones = np.ones(len(self.received))
        if self.phasors is not None:
            self.phasors = track_phase(
                self.estimate.channel, self.phasors, observations, ones, self._max_wander
            ).phasors
        smooth = observations._replace(phasors=self.phasors)
        if self.passes in _TRIAL_PASSES and not final:
            prior = checked_by_trial(grid, self._beliefs, prior, smooth)
        solution, cautious = solve_tiles(grid, prior, smooth), self.passes > 0 and not self.trust.all_in_reach
        better = improved(self._beliefs, prior, solution, ones, cautious=cautious)
        if not math.isfinite(better.power.sum() + better.doppler.centre + better.delay.centre):
            return  # the fit has overflowed, so the last estimate stays
        self.prior = better
        limit = _FINAL_WIDENING if final else self.settings.refit_widening
        if differs(self.prior, prior) if limit is None else widening(prior, self.prior) > limit:
            prior, solution = self.prior, solve_tiles(grid, self.prior, smooth)
        self._adopt_fit(prior, solution, observations)
        if detected and not final:
            self.left_out = leave_one_out(self.estimate, observations)

    def adopt(self, estimate: ChannelEstimate) -> None:
        """Take an estimate that was made elsewhere."""
        self.estimate = self.left_out = estimate
        self.fitted = None

    def snapshot(self) -> Snapshot:
        return Snapshot(self.estimate.channel, self.whitening)

    def snr_db(self, streams: int) -> float:
        """The mean SNR per stream, antenna and element, over the first ``streams`` streams."""
        channel, error = self.estimate.channel[:, :streams], self.estimate.error[:streams]
        power = float(np.vdot(channel, channel).real) / channel.size + float(error.sum()) / error.size
        return 10 * math.log10(max(power, 1e-10))

    def equalised(self) -> Complex:
        """The data after an unbiased MMSE equaliser: (data elements, streams)."""
        return unbiased_mmse(*self.data_elements())

    def _start_from_pilots(self, planes: Complex, scale: float, gain: Real | None) -> None:
        settings, pilots = self.settings, (at(planes, self.grid.pilot_index), self._pilot_weight())
        from_pilots = estimate_from_pilots(self.grid, *pilots, self._beliefs, settings.phase_tracking, self._start)
        self.phasors, self._max_wander = from_pilots.phasors, from_pilots.max_wander
        self._noise_floor = MIN_NOISE * from_pilots.level**2
        if settings.noise_var is None:
            factor = noise_factor(from_pilots.residual, float(from_pilots.degrees_of_freedom), self._noise_floor)
        else:
            factor = np.diag(np.sqrt(np.maximum(settings.noise_var / scale / scale, self._noise_floor) + 0j))
        inverse = inverted(factor)
        self.whitening = Whitening(factor, scale, gain)
        self._with_distortion = self.received = mixed(inverse, planes)
        # The pilot estimate's powers are in units of the noise that it measured.
        measured = np.vdot(inverse, inverse @ from_pilots.residual).real / (
            from_pilots.degrees_of_freedom * len(inverse)
        )
        self.prior = from_pilots.prior._replace(power=from_pilots.prior.power * measured)
        observations = self.pilot_observations()._replace(phasors=self.phasors)
        self._adopt_fit(self.prior, solve_tiles(self.grid, self.prior, observations), observations)

    def _pilot_weight(self) -> Real | None:
        noise = at(self.noise, self.grid.pilot_index)
        return None if noise.max() == 1 else 1 / noise

    def _adopt_fit(self, prior: Prior, solution: Solution, observations: Observations) -> None:
        self.adopt(estimate_from(self.grid, prior, solution))
        self.fitted = observations.gram

    def _residual(self) -> tuple[Complex, float]:
        """The pilots' residual sums; if pilots are few, also the expected residual of the detected data."""
        grid, channel, fit = self.grid, self.estimate.channel, (self.received, self.estimate, self.fitted, self.noise)
        if len(grid.pilot_index) >= _ENOUGH_PILOTS or not self.settings.joint_posterior:
            return residual_sums(*fit, grid.pilot_planes, grid.pilot_index[self.valid.ravel()[grid.pilot_index]])
        places = np.flatnonzero(self.trust.reliable)
        residual, degrees_of_freedom = residual_sums(*fit, self.symbols.posterior.mean, places)
        through_covariance = np.zeros(channel.shape, np.complex64)
        self.symbols.add_covariance(channel, 1 / self.noise**2, 1, through_covariance)
        left, right = (at(each, places).reshape(len(channel), -1) for each in (through_covariance, channel))
        return residual + left @ right.conj().T, degrees_of_freedom

    def _whiten_again(self, residual: Complex, degrees_of_freedom: float) -> None:
        old, identity = self.whitening.factor, np.eye(len(residual))
        new = noise_factor(old @ (residual + identity) @ old.conj().T, degrees_of_freedom + 1, self._noise_floor)
        change = inverted(new) @ old
        if abs(change.conj().T @ change - identity).max() < _NOISE_TOLERANCE:
            return
        estimates = self.estimate, self.left_out
        arrays = self._with_distortion, self.received, *(each.channel for each in estimates)
        # Some of these are the same array, which is transformed only once.
        changed = {key: mixed(change, array) for key, array in {id(array): array for array in arrays}.items()}
        self._with_distortion, self.received, *channels = (changed[id(array)] for array in arrays)
        self.estimate, self.left_out = map(ChannelEstimate, channels, (each.error for each in estimates))
        self.whitening = self.whitening._replace(factor=new)
        self.prior = self.prior._replace(power=self.prior.power * np.vdot(change, change).real / len(change))


Rule = Callable[[GridFrame], None]  # it gives the frame a new estimate
