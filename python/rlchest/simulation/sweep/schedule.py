"""Decides which trials a sweep needs, and keeps a pool busy with them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rlchest.simulation.sweep.journal import Journal
from rlchest.simulation.sweep.trials import Scores, Trial


class Pool(NamedTuple):
    submit: Callable[[Trial], "Future[Scores]"]
    room: Callable[[], int]  # how many trials to keep under way


@dataclass
class Tally:
    """The trials at one SNR. Chunks are counted in index order, and only once every estimator has finished them.

    So the results do not depend on the workers, and all estimators receive the same frames.
    """

    firsts: Sequence[Trial]  # each estimator's first
    max_frames: int
    enough_errors: int | None  # failed frames, for every estimator
    frames: int = 0
    counted: list[list[Scores]] = field(default_factory=list)  # by chunk, then estimator
    _waiting: dict[Trial, Scores] = field(default_factory=dict)
    _errors: np.ndarray | int = 0

    @property
    def done(self) -> float:
        """From 0 to 1."""
        by_errors = np.min(self._errors) / self.enough_errors if self.enough_errors else 0
        return min(max(self.frames / self.max_frames, float(by_errors)), 1)

    def trials(self, chunk: int) -> list[Trial]:
        """Empty if the chunk is not needed."""
        size = self.firsts[0].chunk_frames
        frames = min(size, self.max_frames - chunk * size)
        return [first._replace(chunk=chunk, frames=frames) for first in self.firsts if frames > 0 and self.done < 1]

    def add(self, trial: Trial, scores: Scores) -> None:
        self._waiting[trial] = scores
        while (trials := self.trials(len(self.counted))) and all(each in self._waiting for each in trials):
            self.counted.append([self._waiting[each] for each in trials])
            self.frames += trials[0].frames
            self._errors += np.array([np.count_nonzero(each.block_errors) for each in self.counted[-1]])


def run_trials(tallies: Sequence[Tally], pool: Pool, journal: Journal, progress: Callable[[float], None]) -> int:
    """Fill the tallies. Returns how many trials the journal had already."""
    wanted, resumed = _wanted(tallies), 0
    running: dict[Future[Scores], tuple[Tally, Trial]] = {}
    while any(tally.done < 1 for tally in tallies):
        while len(running) < pool.room() and (job := next(wanted, None)):
            tally, trial = job
            if trial in journal.earlier:
                tally.add(trial, journal.earlier[trial])
                resumed += 1
            else:
                running[pool.submit(trial)] = job
        for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
            tally, trial = running.pop(future)
            journal.record(trial, future.result())
            tally.add(trial, future.result())
        progress(sum(tally.done for tally in tallies) / len(tallies))
    return resumed


def _wanted(tallies: Sequence[Tally]) -> Iterator[tuple[Tally, Trial]]:
    """Chunk by chunk and then estimator by estimator, so that a worker seldom draws the same frames twice."""
    for chunk in itertools.count():
        rows = [[(tally, trial) for trial in trials] for tally in tallies if (trials := tally.trials(chunk))]
        if not rows:
            return
        for jobs in zip(*rows, strict=True):
            yield from ((tally, trial) for tally, trial in jobs if tally.done < 1)
