"""All that a frame's pilots say before any data is detected: its noise, its prior and its common phase."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.grid.beliefs import Beliefs
from rlchest.grid.fit import Observations, Prior, Spectrum, estimate_from, fit, observe, pilot_gram, through
from rlchest.grid.layout import Grid
from rlchest.grid.phase import track_phase, with_phase, without_phase
from rlchest.grid.prior import FromPilots, learn_from_pilots

_LONGEST_PREAMBLE = 4  # symbols over which the phase is taken to hold at first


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


def open_frame(
    grid: Grid, received: Complex, valid: Mask, beliefs: Beliefs, phase_tracking: str, start: Prior | None
) -> Opening:
    """The search for the prior begins at ``start``, if there is one."""
    has_pilot = valid & grid.has_pilot
    count = max(int(np.count_nonzero(has_pilot)), 1)
    level = np.sqrt(np.sum(abs(received[:, has_pilot].astype(complex)) ** 2, axis=1) / count)
    level = np.maximum(level, max(1e-7 * level.max(), 1e-12))  # a dead antenna's
    received = received * has_pilot * (1 / level).astype(np.float32)[:, None, None]
    observations = pilot_observations(grid, received, valid)
    learn = partial(learn_from_pilots, grid, beliefs, received, count=count)
    learned, phase = learn(observations, start=start), None
    if phase_tracking != "off":
        first = observe(received, _first_pilots(grid), valid)
        learned, phase = _with_phase(grid, beliefs, learn, learned, observations, first, phase_tracking == "per-stream")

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


def _with_phase(
    grid: Grid,
    beliefs: Beliefs,
    learn: Callable[..., FromPilots],
    learned: FromPilots,
    observations: Observations,
    first: Observations,
    per_stream: bool,
) -> tuple[FromPilots, Real]:
    """A phase that is measured against the ``first`` pilots also takes in the channel's own changes.

    So it is kept only if it explains the pilots better than what has been ``learned`` without it. Otherwise it is 0.
    """
    tracked = learned._replace(prior=learned.prior._replace(doppler=Spectrum(0.0, beliefs.doppler.rung(0))))
    channel = fit(grid, tracked.prior, first).channel
    for again in (False, True):
        white = (tracked.noise_var**-0.5).astype(np.float32)[:, None, None, None]
        track = track_phase(channel * white, observations._replace(cross=observations.cross * white), per_stream)
        if track.gain < track.complexity_penalty:
            return learned, np.zeros_like(track.phase)
        start = tracked.prior._replace(doppler=Spectrum(0.0, tracked.prior.doppler.spread))
        tracked = learn(without_phase(observations, track.phase), start=start)
        if again or tracked.cost > learned.cost:
            break
        channel = estimate_from(grid, tracked.prior, tracked.solution).channel
    better = tracked.cost + track.complexity_penalty < learned.cost
    return (tracked, track.phase) if better else (learned, np.zeros_like(track.phase))


@lru_cache(8)
def _first_pilots(grid: Grid) -> Complex:
    """The pilots up to the end of each stream's first run of fullest symbols, if that is a short one."""
    counts, last = np.count_nonzero(grid.pilot_planes, axis=2), 0
    for stream in counts:
        start = int(stream.argmax())
        run = int(np.argmin(np.append(stream[start : start + _LONGEST_PREAMBLE + 1] == stream[start], False)))
        last = max(last, start + (run if run <= _LONGEST_PREAMBLE else 1))
    return grid.pilot_planes * (np.arange(grid.symbols) < last)[:, None]
