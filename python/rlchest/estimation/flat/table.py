"""The flat-channel estimators by name."""

from dataclasses import dataclass

from rlchest.estimation.flat.decisions import every_decision, every_mean
from rlchest.estimation.flat.em import expectations
from rlchest.estimation.flat.rl import select_in_block
from rlchest.estimation.flat.rl_subblock import select_in_subblock
from rlchest.estimation.flat.rule import Rule


@dataclass(frozen=True)
class Estimator:
    rule: Rule | None = None  # learns from each block in turn; None for known symbols only
    refiner: Rule | None = None  # learns again from the blocks that failed, after the whole frame
    by_subblock: bool = False  # the estimate changes within a block
    least_squares: bool = False


ESTIMATORS = {
    "ls": Estimator(least_squares=True),
    "lmmse": Estimator(),
    "hard": Estimator(every_decision),
    "soft": Estimator(every_mean),
    "rl": Estimator(select_in_block),
    "rl-subblock": Estimator(select_in_subblock, by_subblock=True),
    "em": Estimator(expectations, refiner=expectations),
    "em-hard": Estimator(every_decision, refiner=every_decision),
    "rl-em": Estimator(select_in_block, refiner=expectations),
}
