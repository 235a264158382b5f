"""Estimates a frame's noise, channel prior and common phase error from its pilots, before any data is detected."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.grid.fit.lmmse import Observations, Prior, Spectrum, channel_from, observe_pilots, solve_tiles, through
from rlchest.grid.impairments.phase import PhaseTrack, track_phase, wander_limit
from rlchest.grid.layout import Grid
from rlchest.grid.planes import at, energies
from rlchest.grid.prior.beliefs import Beliefs
from rlchest.grid.prior.first_guess import HeardPilots
from rlchest.grid.prior.learning import FromPilots, learn_from_pilots
from rlchest.runtime.cache import cached_arrays

_LONGEST_PREAMBLE = 4  # symbols over which the phase is at first assumed constant


class PilotEstimate(NamedTuple):
    prior: Prior  # with powers in units of the noise
    phasors: Complex | None  # of the common phase error, if it is tracked
    max_wander: float  # the largest phase-noise step variance allowed in data-aided tracking
    level: Real  # (antennas,): the pilots' root-mean-square amplitude
    residual: Complex  # (antennas, antennas): sum(e e^H) over the pilots
    degrees_of_freedom: float  # of ``residual``


def estimate_from_pilots(
    grid: Grid, heard: Complex, weight: Real | None, beliefs: Beliefs, phase_tracking: str, start: Prior | None
) -> PilotEstimate:
    """From (antennas, pilots), with a ``weight`` for each pilot unless all are 1. The search begins at ``start``."""
    root = np.float32(1) if weight is None else np.sqrt(weight)
    count = heard.shape[1] if weight is None else max(int(np.count_nonzero(weight)), 1)
    level = np.sqrt(energies(heard * root) / count)
    level = np.maximum(level, max(1e-7 * max(level.tolist()), 1e-12))  # a dead antenna's
    heard = heard * (1 / level).astype(np.float32)[:, None]
    observations = observe_pilots(grid, heard, weight)
    learn = partial(learn_from_pilots, grid, beliefs, HeardPilots(grid, heard * root, count))
    learned, phasors, track = learn(observations, start), None, None
    if phase_tracking != "off":
        phasors = np.ones((grid.streams if phase_tracking == "per-stream" else 1, grid.symbols), np.complex64)
        first = observe_pilots(grid, heard, _first_pilots(grid) * root**2)
        if tracked := _with_phase(grid, beliefs, learn, learned, observations, first, phasors):
            learned, track = tracked

    residual, degrees_of_freedom = np.ones((1, 1), complex), max(count - learned.solution.determined.sum(), 1)
    if len(heard) > 1:
        channel = at(channel_from(grid, learned.solution, grid.symbol_has_pilot), grid.pilot_index)
        errors = (heard - through(channel, grid.pilot_values)) * root**2  # as `residual_sums` weights them
        residual = errors @ errors.conj().T + 1e-12 * np.eye(len(heard))
    # The residual gives the antennas' correlation, and the likelihood their variances.
    scale = level * np.sqrt(learned.noise_var * degrees_of_freedom / residual.diagonal().real)
    return PilotEstimate(
        learned.prior._replace(power=learned.power),
        track.phasors if track else phasors,
        wander_limit(track.phase if track else None),
        level,
        residual * scale * scale[:, None],
        degrees_of_freedom,
    )


def _with_phase(
    grid: Grid,
    beliefs: Beliefs,
    learn: Callable[..., FromPilots],
    learned: FromPilots,
    observations: Observations,
    first: Observations,
    phasors: Complex,
) -> tuple[FromPilots, PhaseTrack] | None:
    """Track the common phase error against the ``first`` pilots. It also absorbs the channel's own variation.

    So it is kept only if it explains the pilots better than what has been ``learned`` without it.
    """
    tracked = learned._replace(prior=learned.prior._replace(doppler=Spectrum(0.0, beliefs.doppler.quantised(0))))
    solution = solve_tiles(grid, tracked.prior, first)
    for again in (False, True):
        track = track_phase(channel_from(grid, solution, grid.every_symbol), phasors, observations, tracked.noise_var)
        if track.gain < track.complexity_penalty:
            return None
        start = tracked.prior._replace(doppler=Spectrum(0.0, tracked.prior.doppler.spread))
        tracked = learn(observations._replace(phasors=track.phasors), start)
        if again or tracked.cost > learned.cost:
            break
        solution, phasors = tracked.solution, track.phasors
    return (tracked, track) if tracked.cost + track.complexity_penalty < learned.cost else None


@cached_arrays
def _first_pilots(grid: Grid) -> Real:
    """1 for the pilots up to the end of each stream's first run of symbols with the most pilots, if it is short."""
    counts, last = np.count_nonzero(grid.pilot_planes, axis=2), 0
    for stream in counts:
        start = int(stream.argmax())
        run = int(np.argmin(np.append(stream[start : start + _LONGEST_PREAMBLE + 1] == stream[start], False)))
        last = max(last, start + (run if run <= _LONGEST_PREAMBLE else 1))
    return (grid.pilot_index < last * grid.subcarriers).astype(np.float32)
