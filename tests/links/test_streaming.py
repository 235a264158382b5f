"""What a live receiver relies on: kernels that are ready, and processes that decode as threads do."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import over_the_air, random_frames
from rlchest import InputError, load_link
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.transfer.parallel import decoding_processes

NEW_KERNELS = """
import gc
from numba.core.dispatcher import Dispatcher
from helpers import over_the_air, random_frames
from rlchest import demodulate, load_link
from rlchest.transfer.bursts import warm_up

def loaded():
    return {(each.__name__, str(kind)) for each in gc.get_objects() if type(each).__mro__[1:2] == (Dispatcher,)
            for kind in each.signatures}

for name, changes in [("siso", {"estimator": "lmmse"}), ("mimo-2x4", {}), ("alamouti-2x1", {}), ("ofdm-2x2", {})]:
    link = load_link(name, **changes)
    frames = random_frames(link, 3)
    heard = [over_the_air(link, frames, snr=snr, tone=tone, dc=0) for snr in (-5, 15) for tone in (-99, 0)]
    warm_up(link)
    before = loaded()
    assert len(before) > 10
    for samples in heard:
        demodulate(link, samples)
    print(*sorted(loaded() - before), end="")
"""


def test_after_warming_up_no_kernel_is_compiled_while_samples_flow():
    assert subprocess.check_output([sys.executable, "-c", NEW_KERNELS], cwd=Path(__file__).parents[1], text=True) == ""


def children():
    return {int(pid) for task in Path("/proc/self/task").iterdir() for pid in (task / "children").read_text().split()}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_processes_give_the_reports_of_threads_and_a_killed_one_is_an_error():
    link, before = load_link(blocks=2), children()
    bursts = FrontEnd(link, 4).push(over_the_air(link, random_frames(link, 9), snr=-4, fading="block"))
    expected = [report[:5] for report in decode_bursts(link, bursts)]
    with decoding_processes(link, 4, threads=2) as decode:
        assert [report[:5] for report in decode(link, bursts[:])] == expected
        assert len(children() - before) == 2
        for pid in children() - before:
            os.kill(pid, signal.SIGKILL)
        with pytest.raises(InputError, match=r"status -9.*--threads 1"):
            decode(link, bursts)
    assert children() == before
