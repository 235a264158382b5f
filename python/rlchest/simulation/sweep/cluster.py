"""Runs trials on a Dask cluster, whose scheduler gives a lost worker's trials to the others."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from rlchest import __version__
from rlchest.errors import InputError
from rlchest.simulation.sweep.schedule import Pool
from rlchest.simulation.sweep.trials import Scores, Trial, score_packed

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120  # for the first worker to join
_RECOUNT_SECONDS = 5  # workers may join later


@contextmanager
def cluster_pool(address: str) -> Iterator[Pool]:
    with _connected(address) as client:
        from distributed import KilledWorker

        _wait_for_a_worker(client)
        threads = lru_cache(maxsize=1)(lambda _: sum(client.nthreads().values()))
        under_way = set()  # Dask drops a task once nobody holds its future
        # A result that is being fetched when the client closes never comes, and its thread keeps Python from exiting.
        fetching, closing = threading.Lock(), threading.Event()

        def submit(trial: Trial) -> "Future[Scores]":
            local: Future[Scores] = Future()

            def finish(remote: Any) -> None:
                try:
                    with fetching:
                        if not closing.is_set():
                            local.set_result(remote.result())
                except Exception as error:
                    local.set_exception(error)
                under_way.discard(remote)

            remote = client.submit(_score_there, __version__, trial.packed(), pure=False)
            under_way.add(remote)
            remote.add_done_callback(finish)
            return local

        try:
            yield Pool(submit, lambda: 3 * max(threads(time.monotonic() // _RECOUNT_SECONDS), 1))
        except KilledWorker:
            raise InputError("a trial has ended several Dask workers; give them more memory") from None
        except (CancelledError, Exception):
            if client.status == "running":
                raise
            raise InputError(f"lost the Dask scheduler at {address}; start it, and run the sweep again") from None
        finally:
            closing.set()
            if fetching.acquire(timeout=_CONNECT_SECONDS):
                fetching.release()


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("a scheduler needs Dask; run 'pip install distributed', which is the cluster extra") from None
    with ExitStack() as stack:
        log = logging.getLogger("distributed.client")  # it prints tracebacks for what we report in a line
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        try:
            get_address_host_port(address)  # a client made from a malformed address hangs when it is collected
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError):
            cure = "start one with 'dask scheduler', and give its address as tcp://HOST:PORT"
            raise InputError(f"no Dask scheduler answers at {address!r}; {cure}") from None
        yield client


def _wait_for_a_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except (TimeoutError, asyncio.TimeoutError):  # two classes before Python 3.11
        raise InputError("the Dask scheduler has no workers; start some with 'dask worker ADDRESS'") from None


def _score_there(release: str, trial: dict[str, Any]) -> Scores:
    if release != __version__:
        raise InputError(f"a Dask worker has gr-rlchest {__version__}; install {release} on every worker")
    return score_packed(trial)
