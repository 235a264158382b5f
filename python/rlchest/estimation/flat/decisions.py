"""``hard`` and ``soft``: every detected slot serves as a pilot."""

from rlchest.estimation.flat.rule import Detected
from rlchest.estimation.sufficient import SufficientStatistics, from_decisions


def every_decision(slots: Detected) -> SufficientStatistics:
    """The most probable symbols."""
    return from_decisions(slots.received, slots.posterior.decision)


def every_mean(slots: Detected) -> SufficientStatistics:
    """The expected symbols. ``E[x] E[x]^H`` falls short of ``E[x x^H]``, so the channel comes out too large."""
    return from_decisions(slots.received, slots.posterior.mean)
