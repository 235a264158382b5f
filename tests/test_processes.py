"""The process pool."""

import json
import subprocess
import sys

import pytest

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
    """Or its workers would be fresh interpreters, which start slowly and share no memory."""
    modules = "rlchest.cli.main, rlchest.cli.rx, rlchest.flowgraphs.radios, rlchest.flowgraphs.sockets"
    script = f"import os, {modules}; print(len(os.listdir('/proc/self/task')))"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"1\n"
