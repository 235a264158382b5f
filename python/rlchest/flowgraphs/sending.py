"""A file to a radio or a socket, in real time."""

import math
import os
import secrets
import time
from collections.abc import Callable, Iterator
from io import BufferedIOBase

import numpy as np
import pmt

from rlchest.arrays import Complex
from rlchest.blocks.base.endpoints import POLL, Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.transmitter import LEAD_TIME, LinkBursts
from rlchest.errors import InputError
from rlchest.flowgraphs.files import pieces_of
from rlchest.flowgraphs.radios import Radio
from rlchest.flowgraphs.running import chain, run
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleOutlet
from rlchest.links.link import Link
from rlchest.transfer.bursts import Modulator
from rlchest.transfer.framing import Frame, Framer, Splitter

_CATCH_UP = 0.1  # seconds of lost time that a socket's sender may catch up
_DRIVER_BUFFER = 1 << 17  # samples. A Soapy driver may send only full buffers; this is the size of a HackRF's.
_PADDING = 4 * _DRIVER_BUFFER  # silent samples after the last burst
_SETTLING = 0.3  # seconds for a radio without a clock to begin playing what it has taken
_DRIFT = 1e-4  # the largest relative offset between a radio's sample clock and the host's clock
_STALLED = 3.0  # seconds past its time that a radio gets to drain after a stop
_DEAD_TICKS = 100  # progress checks, about 10 s, for which a radio may leave overdue samples unread


class Broadcast:
    """The frames of a file, repeated ``times`` times, and counts of what has been sent.

    ``transfer`` is None for a pipe, whose bytes do not wait for a frame to fill.
    """

    def __init__(self, file: BufferedIOBase, link: Link, transfer: int | None, times: float = 1) -> None:
        self.link, self.times = link, times
        self._file, self.piped = file, transfer is None
        self._transfer = secrets.randbits(32) if transfer is None else transfer
        self.bursts = self.bytes = self.rounds = 0

    def frames(self, stop: Stop) -> Iterator[Frame | None]:
        """None is a pause in the input. A file that ``stop`` cuts short gets no last frame, so it never looks whole."""
        rounds, version = 0, self._version()
        while rounds < self.times:
            if rounds:
                self._file.seek(0)
            for frame in self._round():
                if stop():
                    return
                if self._version() != version:  # a receiver would mix the old bytes with the new
                    raise InputError("the file changed while it was sent; send it again")
                yield frame
            rounds += 1

    def count(self, frame: Frame) -> None:
        self.bursts += 1
        self.bytes += len(frame.payload)
        self.rounds += frame.last

    def _version(self) -> int:
        return 0 if self.piped else os.fstat(self._file.fileno()).st_mtime_ns

    def _round(self) -> Iterator[Frame | None]:
        splitter, held_since = Splitter(Framer(self.link).capacity, self._transfer), math.inf
        for piece in pieces_of(self._file):
            if piece:
                yield from (frames := splitter.push(piece))
                held_since = time.monotonic() if frames else min(held_since, time.monotonic())
            if self.piped and time.monotonic() - held_since >= POLL:
                yield splitter.flush()
                held_since = math.inf
            elif not piece:
                yield None
        yield splitter.flush(last=True)


def cable(outputs: int, inputs: int) -> Complex:
    """A fixed channel matrix, (outputs, inputs), that is as well conditioned as its shape allows."""
    if outputs >= inputs:
        return np.eye(inputs, dtype=np.complex64)[np.arange(outputs) % inputs]
    phases = np.random.RandomState(0).uniform(size=(inputs, outputs))  # this generator's stream never changes
    return np.linalg.qr(np.exp(2j * np.pi * phases))[0].T.astype(np.complex64)


def send_to_socket(
    broadcast: Broadcast, socket: SampleOutlet, antennas: int, sample_rate: float, stop: Stop, tick: Callable[[], None]
) -> bool:
    """One message a burst, through a `cable`, no faster than ``sample_rate``. False if some were left unsent."""
    modulator, wiring = Modulator(broadcast.link, sample_rate), cable(antennas, broadcast.link.tx_antennas)
    patience = {"patience": math.inf} if broadcast.times == math.inf else {}
    due = 0.0
    for frame in broadcast.frames(stop):
        if frame:
            samples = wiring @ modulator.burst(frame)
            time.sleep(max(due - time.monotonic(), 0))
            if not socket.send(samples, stop, **patience):
                break
            due = max(due, time.monotonic() - _CATCH_UP) + samples.shape[1] / sample_rate
            broadcast.count(frame)
        tick()
    return socket.drain(stop)


def send_to_radio(broadcast: Broadcast, radio: Radio, stop: Stop, tick: Callable[[], None]) -> bool:
    """Returns when the last burst is on the air. False if the radio has stalled with some unsent.

    The stream is held open until then, since a sink discards what its driver has queued as soon as its input ends.
    """
    bursts = LinkBursts(broadcast.link, radio.sample_rate, False, radio.clock, LEAD_TIME)
    playout = _Playout(radio.sample_rate)
    drained, stopped_at, overdue = False, math.inf, 0

    def untaken() -> bool:
        return bool(playout.samples and radio.block.nitems_read(0) < playout.samples)

    def chunks() -> Iterator[Chunk | None]:
        nonlocal drained
        last = None
        for frame in broadcast.frames(stop):
            if frame:
                last = bursts.timed(bursts.chunk(bursts.modulator.burst(frame)))
                yield playout.add(last)
                broadcast.count(frame)
            # Fill a pause with silence, or the driver would hold back the end of a burst in its partly filled buffer.
            if broadcast.piped and not radio.clock and (short := playout.short_of_lead()):
                yield playout.add(bursts.silence(short))
            elif not frame:
                yield None
        if last:
            if not radio.clock:
                yield playout.add(bursts.silence(_PADDING))
            yield from _pause(lambda: not untaken())
            clock = radio.clock or time.monotonic
            end = _end_time(last, radio.sample_rate) if radio.clock else clock() + playout.seconds_left()
            yield from _pause(lambda: clock() > end)
        drained = True

    def stalled() -> bool:
        nonlocal stopped_at, overdue
        tick()
        now = time.monotonic()
        overdue = overdue + 1 if not drained and now > playout.due and untaken() else 0
        if stop():
            stopped_at = min(stopped_at, now)
        return overdue > _DEAD_TICKS or now > max(stopped_at, playout.due) + _STALLED

    source = Outlet(Faults("transmitter"), bursts.ports.signature, chunks(), bursts.ports.buffer_items)
    run(chain(source, radio.block), [source], stalled)
    if overdue > _DEAD_TICKS:
        raise InputError("the radio has stopped taking samples; check its cable, and its driver's messages above")
    return drained


class _Playout:
    """Estimates from the host's clock how much a radio has yet to transmit, however deep its driver's queue is."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self.samples = 0
        self.due = -math.inf  # the earliest time at which it can have played them all

    def add(self, chunk: Chunk) -> Chunk:
        count = len(chunk.items[0])
        self.samples += count
        self.due = max(self.due, time.monotonic()) + count / self._rate * (1 - _DRIFT)
        return chunk

    def short_of_lead(self) -> int:
        """The samples to add so that the radio has `LEAD_TIME` queued, plus one driver buffer."""
        ahead = max(self.due - time.monotonic(), 0)
        return max(round((LEAD_TIME - ahead) * self._rate) + _DRIVER_BUFFER, 0)

    def seconds_left(self) -> float:
        """An upper bound on the time until every sample has been transmitted."""
        return max(self.due - time.monotonic(), 0) + 2 * _DRIFT * self.samples / self._rate + _SETTLING


def _pause(over: Callable[[], bool]) -> Iterator[None]:
    while not over():
        time.sleep(POLL)
        yield None


def _end_time(burst: Chunk, sample_rate: float) -> float:
    """When a burst ends by the radio's clock, with a margin for its filters."""
    (start,) = (pmt.to_python(value) for _, key, value in burst.tags if key == "tx_time")
    return sum(start) + len(burst.items[0]) / sample_rate + 0.01
