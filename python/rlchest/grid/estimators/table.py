"""The grid estimators by name. Every frame starts from the pilots' LMMSE estimate."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rlchest.estimation.own import Observation, OwnEstimator, own_estimate
from rlchest.grid.estimators.decisions import by_policy, every_decision
from rlchest.grid.estimators.em import expectation_maximisation
from rlchest.grid.estimators.least_squares import least_squares
from rlchest.grid.estimators.select import greedily, with_virtual_pilots
from rlchest.grid.frame import GridFrame, Rule

_MAX_SHOWN_NOISE = 4  # a user's estimator gets no weights, so noisier elements are shown to it as unused


class GridEstimator(NamedTuple):
    update: Rule | None = None  # after each pass of the detector; None for pilots only
    start: Rule | None = None  # before the first


def _policy_then_em(frame: GridFrame) -> None:
    (by_policy if frame.passes == 1 else expectation_maximisation)(frame)


GRID_ESTIMATORS = {
    "ls": GridEstimator(start=least_squares),
    "lmmse": GridEstimator(),
    "hard": GridEstimator(every_decision),
    "rl": GridEstimator(by_policy),
    "em": GridEstimator(expectation_maximisation),
    "rl-em": GridEstimator(_policy_then_em),
    "em-select": GridEstimator(partial(with_virtual_pilots, select=greedily)),
}


def from_own(estimator: OwnEstimator, amplitude: float = 1.0) -> GridEstimator:
    """``amplitude`` is that of the user's constellation, which the frame holds at unit energy."""

    def call(frame: GridFrame) -> None:
        grid = frame.grid
        shown = ~((frame.noise > _MAX_SHOWN_NOISE) & frame.valid)
        mean, variance = (each * shown for each in frame.symbols.posterior)
        observation = Observation(
            received=frame.whitening.undo(frame.received),
            pilots=grid.pilots * shown[..., None] * amplitude,
            data=grid.data & shown,
            symbols=np.moveaxis(mean, 0, 2) * amplitude,
            variance=np.moveaxis(variance, 0, 2) * amplitude**2,
            channel=frame.whitening.undo(frame.estimate.channel) / amplitude,
            noise_var=frame.whitening.noise_var,
            passes=frame.passes,
        )
        channel, error = own_estimate(estimator, observation)
        frame.adopt(frame.whitening.estimate_of(channel * amplitude, error * amplitude**2))

    return GridEstimator(call, call)
