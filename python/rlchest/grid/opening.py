"""All that a frame's pilots say before any data is detected: its noise, its prior and its common phase."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.grid.beliefs import Beliefs
from rlchest.grid.fit import Observations, Prior, Spectrum, estimate_from, fit, observe, pilot_gram, through
from rlchest.grid.layout import Grid
from rlchest.grid.phase import track_phase, with_phase, without_phase
from rlchest.grid.prior import learn_from_pilots


class Opening(NamedTuple):
    prior: Prior  # with powers in units of the noise
    phase: Real | None
    level: Real  # (antennas,): the pilots' root-mean-square amplitude
    residual: Complex  # (antennas, antennas): sum(e e^H) over the pilots
    degrees_of_freedom: float  # of that


def pilot_observations(grid: Grid, received: Complex, valid: Mask) -> Observations:
    if valid.ravel()[grid.pilot_index].all():
        return Observations(pilot_gram(grid), received[:, None] * grid.pilot_planes.conj(), pilots_only=True)
    return observe(received, grid.pilot_planes, valid)


def open_frame(grid: Grid, received: Complex, valid: Mask, beliefs: Beliefs, phase_tracking: str) -> Opening:
    has_pilot = valid & grid.pilot_planes.any(axis=0)
    count = max(int(np.count_nonzero(has_pilot)), 1)
    level = np.sqrt(np.sum(abs(received[:, has_pilot].astype(complex)) ** 2, axis=1) / count)
    level = np.maximum(level, max(1e-7 * level.max(), 1e-12))  # a dead antenna's
    received = received * has_pilot * (1 / level).astype(np.float32)[:, None, None]
    observations = pilot_observations(grid, received, valid)
    learned, phase = learn_from_pilots(grid, beliefs, received, observations, count), None

    if phase_tracking != "off":
        # A phase measured against the first pilots also takes in the channel's own changes. So it is kept only if it
        # explains the pilots better than a Doppler spread does.
        per_stream = phase_tracking == "per-stream"
        still = learned.prior._replace(doppler=Spectrum(0.0, beliefs.doppler.rung(0)))
        channel = fit(grid, still, observe(received, _first_pilots(grid), valid)).channel
        tracked = learned._replace(prior=still)
        for _ in range(2):
            white = (tracked.noise_var**-0.5).astype(np.float32)[:, None, None, None]
            track = track_phase(channel * white, observations._replace(cross=observations.cross * white), per_stream)
            turned = without_phase(observations, track.phase)
            start = tracked.prior._replace(doppler=Spectrum(0.0, tracked.prior.doppler.spread))
            tracked = learn_from_pilots(grid, beliefs, received, turned, count, start)
            channel = fit(grid, tracked.prior, turned).channel
        phase = np.zeros_like(track.phase)
        if tracked.cost + track.complexity_penalty < learned.cost:
            learned, phase = tracked, track.phase

    residual = np.ones((1, 1), complex)
    if len(received) > 1:
        channel = estimate_from(grid, learned.prior, learned.solution).channel
        channel = channel if phase is None else with_phase(channel, phase)
        errors = received[:, has_pilot] - through(channel[..., has_pilot], grid.pilot_planes[:, has_pilot])
        residual = errors @ errors.conj().T + 1e-12 * np.eye(len(received))
    # The residual gives the antennas' correlation, and the likelihood their variances.
    scale = level * np.sqrt(learned.noise_var * learned.degrees_of_freedom / residual.diagonal().real)
    return Opening(
        learned.prior._replace(power=learned.power),
        phase,
        level,
        residual * np.outer(scale, scale),
        learned.degrees_of_freedom,
    )


def _first_pilots(grid: Grid) -> Complex:
    """The pilots up to the first symbol by which each stream has had its fullest one."""
    last = np.count_nonzero(grid.pilot_planes, axis=2).argmax(axis=1).max()
    return grid.pilot_planes * (np.arange(grid.symbols) <= last)[:, None]
