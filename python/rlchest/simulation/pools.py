"""Where trials run: in this process, in a process for each core, or on a Dask cluster."""

import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

from rlchest.errors import InputError
from rlchest.runtime.threads import usable_cores
from rlchest.simulation.trials import Scores, Trial, score


class Pool(NamedTuple):
    submit: Callable[[Trial], "Future[Scores]"]
    room: Callable[[], int]  # how many trials to keep under way


def open_pool(workers: int | None, scheduler: str | None) -> AbstractContextManager[Pool]:
    if scheduler is not None:
        from rlchest.simulation.cluster import cluster_pool

        return cluster_pool(scheduler)
    workers = workers or usable_cores()
    return nullcontext(Pool(_score_now, lambda: 1)) if workers == 1 else _process_pool(workers)


def _score_now(trial: Trial) -> "Future[Scores]":
    future: Future[Scores] = Future()
    future.set_result(score(trial))
    return future


@contextmanager
def _process_pool(workers: int) -> Iterator[Pool]:
    """Threads would queue for the interpreter between kernels. `multiprocessing` would run the caller's script
    again in each worker, or fork a process that has threads, and its workers outlive a parent that is killed."""
    started: list[subprocess.Popen[bytes]] = []
    idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
    threads = ThreadPoolExecutor(workers)

    def ask(trial: Trial) -> Scores:
        worker = idle.get()
        try:
            return _exchange(worker, trial)
        finally:
            idle.put(worker)

    def submit(trial: Trial) -> "Future[Scores]":
        if len(started) < workers:
            started.append(_start_worker())
            idle.put(started[-1])
        return threads.submit(ask, trial)

    try:
        yield Pool(submit, lambda: 2 * workers)
    finally:
        for worker in started:
            worker.kill()
        threads.shutdown(cancel_futures=True)
        for worker in started:
            with suppress(BrokenPipeError), worker:  # closes its pipes and waits
                pass


def _start_worker() -> "subprocess.Popen[bytes]":
    """It has a session of its own, so that Ctrl-C reaches only the sweep."""
    return subprocess.Popen(
        [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as pools; pools.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        start_new_session=True,
    )


def _exchange(worker: Any, trial: Trial) -> Scores:
    try:
        pickle.dump(trial.to_dict(), worker.stdin)
        worker.stdin.flush()
        answer: Scores | Exception = pickle.load(worker.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        status = worker.wait()
        raise InputError(f"a worker ended with status {status}, perhaps out of memory; use fewer workers") from None
    if isinstance(answer, Exception):
        raise answer
    return answer


def serve() -> None:
    """A worker's life: answer the trials on standard input until it closes."""
    with suppress(EOFError, BrokenPipeError), open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        while True:
            trial = Trial.from_dict(pickle.load(sys.stdin.buffer))
            try:
                answer: Scores | InputError = score(trial)
            except InputError as error:
                answer = error
            pickle.dump(answer, answers)
            answers.flush()
