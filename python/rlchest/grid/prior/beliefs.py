"""What is believed of a channel before its frame is seen. Spreads lie on a ladder, so that bases are shared."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Real
from rlchest.grid.fit.basis import LADDER
from rlchest.grid.fit.lmmse import Prior
from rlchest.grid.layout import Grid
from rlchest.runtime.cache import cached_arrays

_WIDEST = 0.36  # at this spread neighbouring elements are as good as independent
_NARROWEST = 0.002  # times an axis's length: the channel then changes by less than the least noise
_USUAL_DOPPLER, _USUAL_DELAY = 0.005, 0.006  # at LTE's numerology, 70 Hz and 0.4 us
_USUAL_AGEING = 0.02  # the Doppler spread times the longest wait for a pilot; a frame is designed to keep it small
_UNKNOWN, TOLD = math.log(3), math.log(1.2)  # a spread's standard deviation, as a logarithm
PROFILES = {"decaying": 0.0, "bounded": 1.0, "rising": 4.0}  # in order of skew, with minus the log-prior of each
OFF_CENTRE = 0.7  # of the Doppler spread; a smaller shift is more likely the estimate's noise
WORTHWHILE = 0.3  # the gain in log-probability below which a step is not taken
_LONGEST_STEP = 3  # in rungs


class Belief(NamedTuple):
    """A log-normal belief in a spread. It decides where the observations say little."""

    median: float
    deviation: float
    narrowest: float

    def cost(self, spread: float) -> float:
        """Minus the log-prior. It levels off, so that clear evidence of an unusual channel is soon believed."""
        return math.hypot(2, math.log(spread / self.median) / self.deviation) * 2

    def rung(self, spread: float) -> float:
        """The nearest spread on the ladder."""
        return float(2 ** (round(2 * math.log2(min(max(spread, self.narrowest), _WIDEST))) / 2))

    def ladder(self, spread: float, rung: int) -> tuple[list[float], Real]:
        """The spread at each rung of `LADDER` if this one is at that ``rung``, and its cost, infinite out of reach."""
        return _ladder(self, spread, rung)


@lru_cache(1024)
def _ladder(belief: Belief, spread: float, rung: int) -> tuple[list[float], Real]:
    steps = np.arange(len(LADDER)) - rung
    spreads = [belief.rung(spread * 2 ** (step / 2)) for step in steps]
    # A fit says little about a spectrum with other eigenvectors, so long steps are for the narrow ones alone.
    narrow = np.where(steps > 0, LADDER <= 0.2, LADDER[rung] <= 0.5)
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
    for told, median, length in zip((doppler_spread, delay_spread), usual, grid.precoding_block, strict=True):
        narrowest = _NARROWEST / length if length > 1 else _WIDEST
        median, deviation = (median, _UNKNOWN) if told is None else (told, TOLD)
        beliefs.append(Belief(max(median, narrowest), deviation, narrowest))
    return Beliefs(*beliefs)
