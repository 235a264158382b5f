"""A `Rule` turns detected slots into sufficient statistics. The data-aided estimators differ only in their rules."""

from collections.abc import Callable
from typing import NamedTuple

from rlchest.arrays import Complex, Mask, Real
from rlchest.detection.posterior import Posterior
from rlchest.estimation.sufficient import SufficientStatistics


class Detected(NamedTuple):
    """Slots that have been detected but not verified, with what was known before them."""

    received: Complex  # (n, slots, rx)
    posterior: Posterior
    exact: bool  # whether that is the joint posterior, or takes the antennas as independent
    information: Complex  # (n, tx, tx): G + ridge I so far
    ridge: Real  # (n,): the papers' noise variance
    backup_samples: int
    discount: float
    erased: Mask | None = None  # (n, slots): where ``received`` and the posterior are 0


Rule = Callable[[Detected], SufficientStatistics]
