"""``em``: expectation-maximisation, with the symbols as the hidden variables."""

from rlchest.estimation.flat.rule import Detected
from rlchest.estimation.sufficient import SufficientStatistics, from_decisions, from_pilots


def expectations(slots: Detected) -> SufficientStatistics:
    """The E step: ``C = sum(y E[x]^H)`` and ``G = sum(E[x x^H])``. The M step is the LMMSE estimate."""
    if slots.exact:
        return from_pilots(slots.received, slots.posterior.mean, slots.posterior.gram, slots.reliability)
    # Without the antennas' joint posterior, symbol variance would bias the noise estimate.
    return from_decisions(slots.received, slots.posterior.mean, slots.posterior.gram)
