"""Sweeps on a Dask cluster of this machine's own."""

import signal
import socket
import subprocess
import sys

import pytest

from rlchest import InputError
from rlchest.simulation.sweep import cluster
from rlchest.simulation.sweep.run import sweep

distributed = pytest.importorskip("distributed")
REQUEST = {"link": "mimo-2x4", "estimators": "lmmse,rl", "snr_db": "-6,-2", "errors": 60, "blocks": 2}


def local_cluster(workers):
    """Its workers are threads. Dask serves a status page even without a dashboard, so that too is kept to loopback."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=60,
    )


def test_a_killed_worker_changes_no_number(tmp_path):
    def replace_the_worker(done):
        if done > 0.2 and victim.poll() is None:
            victim.kill()
            victim.wait()
            local.scale(1)

    options = "--no-nanny --no-dashboard --nthreads 1 --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
    with local_cluster(0) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, *options.split()]
        victim = subprocess.Popen([*command, "--local-directory", tmp_path], stderr=subprocess.DEVNULL)
        try:
            results = sweep(**REQUEST, scheduler=local.scheduler_address, progress=replace_the_worker)
            assert victim.poll() == -signal.SIGKILL
        finally:
            victim.kill()
    assert results == sweep(**REQUEST, workers=1)


def test_a_lost_scheduler_ends_the_sweep_and_loses_nothing(tmp_path):
    request = REQUEST | {"resume": tmp_path / "journal"}
    with local_cluster(1) as local, pytest.raises(InputError, match="lost the Dask scheduler"):
        sweep(**request, scheduler=local.scheduler_address, progress=lambda _: local.close())
    assert request["resume"].read_text().count("\n") >= 1
    assert sweep(**request, workers=1) == sweep(**REQUEST, workers=1)


@pytest.mark.parametrize("address", ["", "foo://", "tcp://127.0.0.1", "127.0.0.1:port"])
def test_a_malformed_address_makes_no_client(monkeypatch, address):
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("a client was made"))
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        sweep(**REQUEST, scheduler=address)


def test_a_scheduler_that_is_absent_or_has_no_workers_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            sweep(**REQUEST, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 10)
    with local_cluster(0) as local, pytest.raises(InputError, match="has no workers"):
        sweep(**REQUEST, scheduler=local.scheduler_address)


def test_an_own_estimator_gives_the_same_numbers_on_a_cluster():
    gain = 0.8
    request = REQUEST | {"estimators": [lambda seen: gain * seen.channel], "snr_db": -6, "errors": 5}
    with local_cluster(1) as local:
        assert sweep(**request, scheduler=local.scheduler_address) == sweep(**request, workers=1)
