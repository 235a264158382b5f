"""``em``: expectation-maximisation, with the symbols as the hidden variables."""

from rlchest.estimation.rule import Detected
from rlchest.estimation.sufficient import SufficientStatistics, from_decisions, from_pilots


def expectations(slots: Detected) -> SufficientStatistics:
    """The E step: ``C = sum(y E[x]^H)`` and ``G = sum(E[x x^H])``. The M step is the LMMSE estimate."""
    # Without the antennas' joint posterior, their doubts would be counted as noise.
    learn = from_pilots if slots.exact else from_decisions
    return learn(slots.received, slots.posterior.mean, slots.posterior.gram)
