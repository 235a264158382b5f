"""The OFDM links' estimators: the grid receiver's, and those of Park et al. that only they have."""

from functools import partial

from rlchest.grid.estimators.select import by_paper_score, greedily, with_virtual_pilots
from rlchest.grid.estimators.table import GRID_ESTIMATORS, GridEstimator
from rlchest.links.ofdm.multi_user import single_user_em

_SELECTORS = {"em-select": greedily, "em-select-paper": by_paper_score}
ESTIMATORS = (*GRID_ESTIMATORS, "em-select-paper", "em-single")


def named_estimator(name: str, virtual_pilots: int) -> GridEstimator:
    """An oracle has no rule of its own: `Oracle.start` gives it the truth."""
    if name in _SELECTORS:
        return GridEstimator(partial(with_virtual_pilots, select=_SELECTORS[name], count=virtual_pilots))
    return GridEstimator(single_user_em) if name == "em-single" else GRID_ESTIMATORS.get(name, GridEstimator())
