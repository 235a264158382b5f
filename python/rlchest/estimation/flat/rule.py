"""A `Rule` turns detected slots into sufficient statistics. The data-aided estimators differ only in their rules."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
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
    reliability: Real | None = None  # (n, slots): ``received`` and the posterior are `weighted` by it

    @property
    def variance_with_pulses(self) -> Real:
        """The symbols' variance for the policies' reward, plus the excess noise of slots hit by a pulse."""
        variance = self.posterior.variance
        if self.reliability is None:
            return variance
        excess = self.ridge[:, None] * (1 / np.maximum(self.reliability, 1e-12) - 1) / variance.shape[2]
        return variance + excess[..., None].astype(np.float32)


Rule = Callable[[Detected], SufficientStatistics]
