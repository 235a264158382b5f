"""Decodes batches of bursts in forked processes.

Kernels release the GIL, but a fifth of the receiver's time is Python between them, and threads that wait for it
leave their cores idle. Processes do not wait for each other.
"""

import mmap
import multiprocessing
import os
import queue
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection

import numpy as np

from rlchest.arrays import Complex
from rlchest.links.link import Link
from rlchest.runtime.threads import decoding_threads
from rlchest.transfer.bursts import Report, decode_bursts, largest_batch, warm_up
from rlchest.waveform.finder import RawBurst
from rlchest.waveform.preamble import LEAD

Decode = Callable[[Link, list[RawBurst]], list[Report]]


@contextmanager
def decoding_processes(link: Link, antennas: int, threads: int | None) -> Iterator[Decode]:
    """Gives a `decode_bursts` for this link that ``threads`` threads may call at once, with a batch each.

    That may empty the list that it is given.

    It forks, so enter it before a radio or a window is opened. With one thread, or off Linux, it uses no process.
    """
    link, count = link.replace(rx_antennas=antennas), decoding_threads(threads)
    link.require_real_estimator()
    if count < 2 or sys.platform != "linux":
        yield decode_bursts
        return
    warm_up(link)  # so that the children have the kernels
    free: queue.SimpleQueue[_Child] = queue.SimpleQueue()

    def decode(_: Link, bursts: list[RawBurst]) -> list[Report]:
        child = free.get()
        try:
            return child.decode(bursts)
        finally:
            free.put(child)

    with ExitStack() as stack:
        for _ in range(count):
            free.put(child := _Child(link))
            stack.callback(child.close)
        yield decode


class _Child:
    """Samples reach it through shared memory, and the rest through a pipe."""

    def __init__(self, link: Link) -> None:
        shape = (largest_batch(link), link.rx_antennas, LEAD + link.waveform.reach)
        self._samples = np.frombuffer(mmap.mmap(-1, 8 * int(np.prod(shape))), np.complex64).reshape(shape)
        self._samples.fill(0)  # takes the memory now, so that it does not grow with the load
        self._pipe, theirs = multiprocessing.Pipe()
        self._pid = os.fork()
        if not self._pid:
            try:
                _serve(link, self._samples, theirs)
            finally:
                os._exit(0)  # the parent's files and exit handlers are not ours to close or run
        theirs.close()

    def decode(self, bursts: list[RawBurst]) -> list[Report]:
        np.stack([each.samples for each in bursts], out=self._samples[: len(bursts)])
        places = [each[1:] for each in bursts]
        bursts.clear()  # their memory can go, since the child has a copy
        try:
            self._pipe.send(places)
            answer: list[Report] | Exception = self._pipe.recv()
        except (EOFError, OSError):
            raise OSError("a decoding process was killed, perhaps for lack of memory; try --threads 1") from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        self._pipe.close()
        with suppress(ChildProcessError, ProcessLookupError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)


def _serve(link: Link, samples: Complex, pipe: Connection) -> None:
    """Until the parent's end of the pipe closes, however the parent ends."""
    for each in (signal.SIGINT, signal.SIGTERM):  # the parent still needs us while it flushes
        signal.signal(each, signal.SIG_IGN)
    os.closerange(0, pipe.fileno())  # a copy held here would keep a pipe or a port open
    os.closerange(pipe.fileno() + 1, max(map(int, os.listdir("/proc/self/fd"))) + 1)
    for _ in range(3):
        os.open(os.devnull, os.O_RDWR)  # the standard streams
    while True:
        bursts = [RawBurst(shared, *rest) for shared, rest in zip(samples, pipe.recv(), strict=False)]
        try:
            pipe.send(decode_bursts(link, bursts))
        except Exception as error:
            pipe.send(error)
