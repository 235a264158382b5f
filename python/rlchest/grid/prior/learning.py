"""Learns a frame's channel statistics: its Doppler and delay spectra, and each stream's power.

They maximise the posterior probability, with the channel marginalised out. They are learned from the pilots, and
again whenever data has been added to those.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Real
from rlchest.grid.fit.lmmse import Observations, Prior, Spectrum, solve_tiles
from rlchest.grid.fit.solver import Solution
from rlchest.grid.layout import Grid
from rlchest.grid.prior.beliefs import MIN_GAIN, PROFILES, Beliefs
from rlchest.grid.prior.first_guess import HeardPilots, first_guesses
from rlchest.grid.prior.step import differs, improved

MIN_NOISE = 3e-5  # of an antenna's signal, since the sums are float32
_WIDE = 0.4  # times an axis's length; below it, all spectra have much the same eigenvectors
_MAX_STEPS, _MAX_WIDENINGS = 10, 3  # on the pilots


class FromPilots(NamedTuple):
    prior: Prior  # with powers in units of the noise
    power: Real  # (streams,): updated powers, from the solution
    solution: Solution  # from each tile's central elements
    noise_var: Real  # (antennas,)
    cost: float  # minus the logarithm of the pilots' probability, up to a constant


def learn_from_pilots(
    grid: Grid, beliefs: Beliefs, pilots: HeardPilots, observations: Observations, start: Prior | None = None
) -> FromPilots:
    """Learn the prior and the noise variance together. A ``start`` is assumed to have the right delay profile."""
    energy, count, pilot_power = pilots.energy, pilots.count, grid.pilot_power

    def tried(prior: Prior, estimate: bool = True) -> FromPilots:
        solution = solve_tiles(grid, prior, observations, central=True, estimate=estimate)
        noise_var = np.maximum((energy - solution.explained) / count, MIN_NOISE)
        cost = count * sum(map(math.log, noise_var.tolist())) + len(energy) * solution.log_determinant
        return FromPilots(prior, prior.power, solution, noise_var, cost + beliefs.cost(prior))

    def settled(learned: FromPilots) -> FromPilots:
        best, setbacks = learned, 0
        for _ in range(_MAX_STEPS):
            prior = improved(beliefs, learned.prior, learned.solution, learned.noise_var)
            prior = prior._replace(
                power=np.minimum(np.maximum(prior.power, 1e-3 / pilot_power), 1 / (MIN_NOISE * pilot_power))
            )
            best = best._replace(power=prior.power) if best is learned else best
            if setbacks == 2 or not differs(prior, learned.prior):
                break
            learned = tried(prior)
            best, setbacks = (learned, setbacks) if learned.cost < best.cost + MIN_GAIN else (best, setbacks + 1)
        return best

    starts = [start] if start else first_guesses(pilots, beliefs)
    learned = min((settled(tried(each)) for each in starts), key=lambda each: each.cost)
    # Echoes far from the strongest path are mistaken for noise, and no local step finds them, so try wider spectra.
    for _ in range(_MAX_WIDENINGS):
        if sum(learned.noise_var.tolist()) / len(energy) <= max(pilots.max_noise, 3 * MIN_NOISE):
            break
        wider = [settled(tried(prior)) for prior in _wider_priors(beliefs, learned.prior)]
        before, learned = learned, min([learned, *wider], key=lambda each: each.cost)
        if learned is before:
            break
    if (
        start
        and learned.prior.delay.spread <= 1.5 * start.delay.spread
        and learned.prior.doppler.spread * grid.precoding_block[0] <= _WIDE
    ):
        return learned
    prior = _by_trial(grid, beliefs, learned.prior, lambda prior: tried(prior, estimate=False).cost, learned.cost, 2)
    return learned if prior is learned.prior else settled(tried(prior))


def _wider_priors(beliefs: Beliefs, prior: Prior) -> Iterator[Prior]:
    """The prior with its delay spread, and then its Doppler spread, four times as wide."""
    if (spread := beliefs.delay.quantised(4 * max(prior.delay.spread, beliefs.delay.median))) != prior.delay.spread:
        yield prior._replace(delay=Spectrum(prior.delay.centre, spread))
    if (spread := beliefs.doppler.quantised(4 * prior.doppler.spread)) != prior.doppler.spread:
        yield prior._replace(doppler=Spectrum(prior.doppler.centre, spread))


def checked_by_trial(grid: Grid, beliefs: Beliefs, prior: Prior, observations: Observations) -> Prior:
    """The best of this prior and its variants in `_by_trial`, for observations in noise of unit variance."""

    def cost(prior: Prior) -> float:
        solution = solve_tiles(grid, prior, observations, central=True, estimate=False)
        return len(solution.explained) * solution.log_determinant - solution.explained.sum() + beliefs.cost(prior)

    wide = max(prior.doppler.spread * grid.precoding_block[0], prior.delay.spread * grid.precoding_block[1]) > _WIDE
    return _by_trial(grid, beliefs, prior, cost, cost(prior), 2**0.5) if wide else prior


def _by_trial(
    grid: Grid, beliefs: Beliefs, prior: Prior, cost: Callable[[Prior], float], best: float, step: float
) -> Prior:
    """Compare by likelihood what one fit cannot: other delay profiles, and wide spectra narrowed by ``step``.

    The eigenvectors of a wide spectrum change with its spread, so that `improved` may not see that it is too wide.
    """

    def follow(trials: Iterable[Prior]) -> None:
        nonlocal prior, best
        for trial in trials:
            if not (value := cost(trial)) < best:
                return
            prior, best = trial, value

    def narrower(start: Prior, axis: int) -> Iterator[Prior]:
        spectra = [start.doppler, start.delay]
        while spectra[axis].spread * grid.precoding_block[axis] > _WIDE:
            spectra[axis] = Spectrum(spectra[axis].centre, beliefs[axis].quantised(spectra[axis].spread / step))
            yield Prior(spectra[0], spectra[1], start.power, start.profile)

    for axis in range(2):
        follow(narrower(prior, axis))
    if prior.delay.spread * grid.precoding_block[1] > _WIDE:
        place = (names := list(PROFILES)).index(prior.profile)
        for others in (names[place + 1 :], names[:place][::-1]):
            follow(prior._replace(profile=name) for name in others)
    return prior
