"""Where trials run: in this process, in a process for each core, or on a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rlchest.runtime.processes import ProcessPool
from rlchest.simulation.sweep.schedule import Pool
from rlchest.simulation.sweep.trials import Scores, Trial, score, score_packed


def open_pool(workers: int, scheduler: str | None) -> AbstractContextManager[Pool]:
    if scheduler is not None:
        from rlchest.simulation.sweep.cluster import cluster_pool

        return cluster_pool(scheduler)
    return nullcontext(Pool(_score_now, lambda: 1)) if workers == 1 else _process_pool(workers)


def _score_now(trial: Trial) -> "Future[Scores]":
    future: Future[Scores] = Future()
    future.set_result(score(trial))
    return future


@contextmanager
def _process_pool(workers: int) -> Iterator[Pool]:
    with ProcessPool(score_packed, workers) as pool:
        yield Pool(lambda trial: pool.submit(trial.packed()), lambda: 2 * workers)
