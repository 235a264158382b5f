"""Compiles the kernels of the main job ahead of its first run: ``python -m rlchest.cli.precompile``."""

import atexit
import gc
import os

import numpy as np

from rlchest.links.catalogue import load_link
from rlchest.runtime import QUIET_COMPILE
from rlchest.runtime.allocator import keep_freed_memory
from rlchest.runtime.processes import ProcessPool
from rlchest.simulation.radio import Impairments, RadioChannel
from rlchest.transfer.bursts import FrontEnd, modulate, warm_up
from rlchest.transfer.framing import Frame


def _transmitter() -> None:
    """It goes first, so that both processes start with Numba's compiler loaded."""
    modulate(load_link(), [Frame(b"")])


def _waveform() -> None:
    link = load_link()
    for fading in ("gauss-markov:0.01", "jakes:0.0001"):
        channel = RadioChannel(link, Impairments(fading=fading, clock_ppm=10))
        for burst in FrontEnd(link, link.rx_antennas).push(channel.push(modulate(link, [Frame(b"")]))):
            burst.synchronised(link.waveform)


def _receivers() -> None:
    gc.disable()
    link = load_link("mimo-4x4")
    noise = np.random.default_rng(0).standard_normal((1, link.slots, link.rx_antennas))
    for estimator in link.estimators:
        link.replace(estimator=estimator).receive(noise)


if __name__ == "__main__":
    os.environ[QUIET_COMPILE] = "1"  # the launcher has said so
    gc.disable()  # nearly all that compiling makes is kept in any case
    keep_freed_memory()
    atexit.register(gc.freeze)
    with ProcessPool[None, None](
        lambda _: _receivers(), 1, prepare=_transmitter, cure="free some, and run this again"
    ) as pool:
        receivers = pool.submit(None)
        _waveform()
        receivers.result()
    warm_up(load_link())
