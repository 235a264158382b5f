"""The process pool."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rlchest.runtime import background
from rlchest.runtime.processes import ProcessPool

SCRIPT = """
import json, os, threading
import numpy as np
from rlchest.runtime.processes import ProcessPool

class Odd(Exception):
    def __init__(self, a, b):
        super().__init__(a + b)

def work(arrays):
    if arrays == "odd":
        raise Odd("a", "b")
    return [float(each.sum().real) for each in arrays], "RLCHEST_MARK" in open("/proc/self/cmdline").read()

rng = np.random.default_rng(0)
arrays = [rng.integers(9, size=shape).astype(kind)[..., ::2]
          for shape, kind in [((3, 900), "c8"), (5, "f4"), (9001, "u1"), ((40, 4000), "f8"), (2000, "f8")]]
forked = []
for _ in range(2):
    with ProcessPool(work, 1, prepare=lambda: None, shared_bytes=1 << 16) as pool:
        for job, error in [(None, TypeError), ("odd", RuntimeError)]:
            try:
                pool.call(job)
                raise SystemExit("no error")
            except error as raised:
                assert "in work" in str(raised.__cause__)
        sums, inherited = pool.submit(arrays).result()
    assert sums == work(arrays)[0]
    forked.append(inherited)
    threading.Thread(target=threading.Event().wait, daemon=True).start()
print(json.dumps(forked))
"""
ONLY_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="the pool forks on Linux only")


@ONLY_LINUX
def test_it_forks_only_without_threads_and_arrays_and_errors_arrive_either_way():
    assert json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT])) == [True, False]


@ONLY_LINUX
def test_rx_starts_no_thread_before_its_pool():
    """Or its workers would be fresh interpreters, which start slowly."""
    modules = "rlchest.cli.main, rlchest.cli.rx, rlchest.flowgraphs.radios, rlchest.flowgraphs.sockets"
    script = f"import os, {modules}; print(len(os.listdir('/proc/self/task')))"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"1\n"


def test_an_interrupted_call_leaves_no_answer_for_the_next_even_without_memfd(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.delattr(os, "memfd_create", raising=False)
    with ProcessPool(np.sum, 1, prepare=int, shared_bytes=1 << 16) as pool:
        with pytest.raises(KeyboardInterrupt):
            pool.call(np.ones(5000), on_sent=interrupt)
        assert pool.call(np.ones(6000)) == 6000


@pytest.fixture
def crowded(monkeypatch):
    """A `BackgroundPool` whose workers are starting. Its work gives the process and an array's sum."""
    monkeypatch.setattr(background, "_OVERLAP_SECONDS", 0.01)

    def work(array):
        time.sleep(0.05)
        return os.getpid(), array.sum()

    pool = background.BackgroundPool(work, 2, prepare=lambda: None, shared_bytes=1 << 16)
    threads = threading.active_count()
    assert [pool.call(np.ones(2)) for _ in range(2)] == [(os.getpid(), 2)] * 2
    assert threading.active_count() <= threads, "calls that do not overlap start nothing"
    yield pool
    pool.close()


def overlap(pool):
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(pool.call, [np.ones(3)] * 2)) == [(os.getpid(), 3)] * 2


def test_work_moves_to_processes_under_load_and_comes_back_if_one_dies(crowded):
    overlap(crowded)
    while (answer := crowded.call(np.arange(5000)))[0] == os.getpid():
        pass
    assert answer[1] == 5000 * 4999 // 2
    os.kill(answer[0], signal.SIGKILL)
    assert [crowded.call(np.ones(4)) for _ in range(2)][1] == (os.getpid(), 4)


@pytest.mark.parametrize("interpreter", [sys.executable, "/absent"])
def test_work_stays_here_if_the_workers_are_closed_as_they_start_or_cannot_start(interpreter, crowded, monkeypatch):
    monkeypatch.setattr(sys, "executable", interpreter)
    overlap(crowded)
    crowded.close()
    overlap(crowded)
