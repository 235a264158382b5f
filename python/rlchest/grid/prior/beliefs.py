"""Hyperpriors on the Doppler and delay spreads. Spreads are quantised to half octaves, so that bases are shared."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Real
from rlchest.grid.fit.basis import SPREAD_LEVELS
from rlchest.grid.fit.lmmse import Prior
from rlchest.grid.layout import Grid
from rlchest.runtime.cache import cached_arrays

_WIDEST = 0.36  # at this spread neighbouring elements are as good as independent
_NARROWEST = 0.002  # times an axis's length: the channel then changes by less than the least noise
_USUAL_DOPPLER, _USUAL_DELAY = 0.005, 0.006  # at LTE's numerology, 70 Hz and 0.4 us
_USUAL_AGEING = 0.02  # the Doppler spread times the largest distance to a pilot; a frame is designed to keep it small
_UNKNOWN, GIVEN = math.log(3), math.log(1.2)  # the standard deviation of a spread's logarithm
PROFILES = {"decaying": 0.0, "bounded": 1.0, "rising": 4.0}  # in order of skew, with minus the log-prior of each
OFF_CENTRE = 0.7  # of the Doppler spread; a smaller shift is more likely the estimate's noise
MIN_GAIN = 0.3  # the gain in log-probability below which a step is not taken
_LONGEST_STEP = 3  # in half octaves


class Belief(NamedTuple):
    """A roughly log-normal hyperprior on a spread. It decides where the observations carry little information."""

    median: float
    deviation: float
    narrowest: float

    def cost(self, spread: float) -> float:
        """Minus the log-prior. Its tails are linear, so that clear evidence of an unusual channel outweighs it."""
        return math.hypot(2, math.log(spread / self.median) / self.deviation) * 2

    def quantised(self, spread: float) -> float:
        """The nearest allowed spread, in half-octave steps."""
        return float(2 ** (round(2 * math.log2(min(max(spread, self.narrowest), _WIDEST))) / 2))

    def candidates(self, spread: float, level: int) -> tuple[list[float], Real]:
        """The spread and cost at each of `SPREAD_LEVELS`, given this one's ``level``. Unreachable ones cost inf."""
        return _candidates(self, spread, level)


@lru_cache(1024)
def _candidates(belief: Belief, spread: float, level: int) -> tuple[list[float], Real]:
    steps = np.arange(len(SPREAD_LEVELS)) - level
    spreads = [belief.quantised(spread * 2 ** (step / 2)) for step in steps]
    # A fit says little about a spectrum with other eigenvectors, so long steps are for the narrow ones alone.
    narrow = np.where(steps > 0, SPREAD_LEVELS <= 0.2, SPREAD_LEVELS[level] <= 0.5)
    allowed = np.isclose(spreads, spread * 2 ** (steps / 2)) & ((abs(steps) <= _LONGEST_STEP) | narrow)
    return spreads, np.where(allowed, [belief.cost(each) for each in spreads], np.inf)


class Beliefs(NamedTuple):
    doppler: Belief
    delay: Belief

    def cost(self, prior: Prior) -> float:
        spreads = self.doppler.cost(prior.doppler.spread) + self.delay.cost(prior.delay.spread)
        off_centre = 2 * math.log1p((prior.doppler.centre / max(prior.doppler.spread, self.doppler.median)) ** 2)
        return spreads + off_centre + PROFILES[prior.profile]


@cached_arrays
def beliefs_for(grid: Grid, doppler_spread: float | None, delay_spread: float | None) -> Beliefs:
    usual = min(_USUAL_DOPPLER, _USUAL_AGEING / max(grid.pilot_distance.max(), 1)), _USUAL_DELAY
    beliefs = []
    for given, median, length in zip((doppler_spread, delay_spread), usual, grid.precoding_block, strict=True):
        narrowest = _NARROWEST / length if length > 1 else _WIDEST
        median, deviation = (median, _UNKNOWN) if given is None else (given, GIVEN)
        beliefs.append(Belief(max(median, narrowest), deviation, narrowest))
    return Beliefs(*beliefs)
