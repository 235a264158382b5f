"""The OFDM links' estimators: the grid receiver's, those of Park et al. that only they have, and the oracles."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rlchest.grid.estimators import GRID_ESTIMATORS, GridEstimator
from rlchest.grid.fit import observe
from rlchest.grid.frame import GridFrame
from rlchest.grid.select import by_paper_score, greedily, with_virtual_pilots
from rlchest.links.link import Truth
from rlchest.links.ofdm.multi_user import single_user_em

_SELECTORS = {"em-select": greedily, "em-select-paper": by_paper_score}
ESTIMATORS = (*GRID_ESTIMATORS, "em-select-paper", "em-single")


def named_estimator(name: str, virtual_pilots: int) -> GridEstimator:
    """An oracle has no rule of its own: `Oracle.start` gives it the truth."""
    if name in _SELECTORS:
        return GridEstimator(partial(with_virtual_pilots, select=_SELECTORS[name], count=virtual_pilots))
    return GridEstimator(single_user_em) if name == "em-single" else GRID_ESTIMATORS.get(name, GridEstimator())


class Oracle(NamedTuple):
    name: str  # ``perfect`` or ``genie``
    truth: Truth

    @property
    def noise_var(self) -> float | None:
        return self.truth.noise_var if self.name == "perfect" else None

    def start(self, frame: GridFrame, number: int) -> None:
        """Give this frame of the batch its estimate."""
        shape = frame.grid.data.shape
        if self.name == "genie":
            frame.refit(observe(frame.received, self.truth.symbols[number].T.reshape(-1, *shape), frame.valid))
            frame.used = 1.0
        else:
            matrix = self.truth.channel.shape[2:]
            channel = np.broadcast_to(self.truth.channel[number], (frame.grid.data.size, *matrix)).reshape(
                *shape, *matrix
            )
            frame.adopt(frame.whitened(channel, np.zeros(channel.shape, np.float32)))
