"""A file or 802.11 packets to a radio or a socket, in real time."""

import math
import os
import secrets
import time
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from typing import NamedTuple, Protocol

import numpy as np
import pmt

from rlchest.arrays import Complex
from rlchest.blocks.base.clocks import Schedule
from rlchest.blocks.base.endpoints import POLL, Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.transmitter import LEAD_TIME, TaggedBursts
from rlchest.errors import InputError
from rlchest.flowgraphs.files import pieces_of
from rlchest.flowgraphs.radios import Radio
from rlchest.flowgraphs.running import chain, run
from rlchest.flowgraphs.signals import Stop
from rlchest.flowgraphs.sockets import SampleOutlet
from rlchest.links.link import Link
from rlchest.transfer.bursts import Modulator
from rlchest.transfer.framing import Frame, Framer, Splitter
from rlchest.wifi.traffic import Timetable

_CATCH_UP = 0.1  # seconds of lost time that a socket's sender may catch up
_DRIVER_BUFFER = 1 << 17  # samples. A Soapy driver may send only full buffers; this is the size of a HackRF's.
_PADDING = 4 * _DRIVER_BUFFER  # silent samples after the last burst
_SETTLING = 0.3  # seconds for a radio without a clock to begin playing what it has taken
_DRIFT = 1e-4  # the largest relative offset between a radio's sample clock and the host's clock
_STALLED = 3.0  # seconds past its time that a radio gets to drain after a stop
_DEAD_TICKS = 100  # progress checks, about 10 s, for which a radio may leave overdue samples unread
_SILENCE_STEP = 1 << 16  # samples of a pause that are sent at a time
_SHORT_PAUSE = 2e-4  # seconds. A radio cannot close one burst and open the next in much less.
_MAX_JOINED = 1 << 20  # samples in a burst, beyond which no more packets join it


class Burst(NamedTuple):
    samples: Complex
    pause: int | None = None  # samples since the end of the one before; None for as soon as possible


class Programme(Protocol):
    """What is sent."""

    name: str
    antennas: int
    bandwidth: float
    piped: bool  # its bursts come when its input does
    endless: bool

    def on_air(self, sample_rate: float, stop: Stop) -> Iterator[Burst | None]:
        """None is a pause in the input. A burst counts as sent when the next is asked for.

        The call itself compiles the kernels, before samples flow.
        """

    def status(self) -> str: ...


class TimedPackets:
    """A `Programme` of 802.11 packets, each at its time."""

    name, piped, endless = "802.11", False, False

    def __init__(self, timetable: Timetable) -> None:
        self._timetable, self.antennas, self.bandwidth = timetable, timetable.antennas, timetable.bandwidth
        self.packets = 0

    def on_air(self, sample_rate: float, stop: Stop) -> Iterator[Burst | None]:
        self._timetable.set_sample_rate(sample_rate)
        next(self._timetable.bursts(), None)
        return self._bursts(stop)

    def status(self) -> str:
        return f"{self.packets} of {self._timetable.packets} packets"

    def _bursts(self, stop: Stop) -> Iterator[Burst]:
        for slot, samples in self._timetable.bursts():
            if stop():
                return
            yield Burst(samples, slot.pause)
            self.packets += 1


class Broadcast:
    """A `Programme` of the frames of a file, repeated ``times`` times, and counts of what has been sent.

    ``transfer`` is None for a pipe, whose bytes do not wait for a frame to fill.
    """

    def __init__(self, file: BufferedIOBase, link: Link, transfer: int | None, times: float = 1) -> None:
        self.link, self.times = link, times
        self._file, self.piped = file, transfer is None
        self._transfer = secrets.randbits(32) if transfer is None else transfer
        self.name, self.antennas, self.bandwidth = link.name, link.tx_antennas, link.symbol_rate
        self.endless = times == math.inf
        self.bursts = self.bytes = self.rounds = 0

    def on_air(self, sample_rate: float, stop: Stop) -> Iterator[Burst | None]:
        modulator = Modulator(self.link, sample_rate)
        modulator.burst(Frame(b""))
        return self._bursts(modulator, stop)

    def status(self) -> str:
        return f"{self.bursts} bursts, {self.bytes} bytes"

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

    def _bursts(self, modulator: Modulator, stop: Stop) -> Iterator[Burst | None]:
        for frame in self.frames(stop):
            if not frame:
                yield None
                continue
            yield Burst(modulator.burst(frame))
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


def _filled(bursts: Iterator[Burst | None], stop: Stop) -> Iterator[Burst | None]:
    """With each pause as bursts of silence."""
    for burst in bursts:
        if burst and burst.pause:
            silence = np.zeros((len(burst.samples), min(burst.pause, _SILENCE_STEP)), np.complex64)
            for done in range(0, burst.pause, _SILENCE_STEP):
                if stop():
                    return
                yield Burst(silence[:, : burst.pause - done])
        yield burst and Burst(burst.samples)


def _joined(bursts: Iterator[Burst | None], shortest: float) -> Iterator[Burst | None]:
    """With one burst for those that are less than ``shortest`` samples apart. Untimed ones pass at once."""
    held, pause, length = list[Complex](), 0, 0
    for burst in bursts:
        if held and burst and burst.pause is not None and burst.pause < shortest and length < _MAX_JOINED:
            held.append(np.pad(burst.samples, ((0, 0), (burst.pause, 0))))
            length += held[-1].shape[1]
            continue
        if held:
            yield Burst(np.hstack(held), pause)
            held = []
        if burst and burst.pause is not None:
            held, pause, length = [burst.samples], burst.pause, burst.samples.shape[1]
        else:
            yield burst
    if held:
        yield Burst(np.hstack(held), pause)


def send_to_socket(
    programme: Programme, socket: SampleOutlet, antennas: int, sample_rate: float, stop: Stop, tick: Callable[[], None]
) -> bool:
    """One message a burst, through a `cable`, no faster than ``sample_rate``. False if some were left unsent."""
    wiring = cable(antennas, programme.antennas)
    patience = {"patience": math.inf} if programme.endless else {}
    due = 0.0
    for burst in _filled(programme.on_air(sample_rate, stop), stop):
        if burst:
            samples = wiring @ burst.samples
            time.sleep(max(due - time.monotonic(), 0))
            if not socket.send(samples, stop, **patience):
                break
            due = max(due, time.monotonic() - _CATCH_UP) + samples.shape[1] / sample_rate
        tick()
    return socket.drain(stop)


def send_to_radio(programme: Programme, radio: Radio, stop: Stop, tick: Callable[[], None]) -> bool:
    """Returns when the last burst is on the air. False if the radio has stalled with some unsent.

    The stream is held open until then, since a sink discards what its driver has queued as soon as its input ends.
    """
    bursts = TaggedBursts(Ports.of(programme.antennas, False), radio.sample_rate, None, LEAD_TIME, 0, False)
    schedule = Schedule(radio.clock, LEAD_TIME, radio.sample_rate) if radio.clock else None
    on_air = programme.on_air(radio.sample_rate, stop)
    on_air = _joined(on_air, _SHORT_PAUSE * radio.sample_rate) if schedule else _filled(on_air, stop)
    playout = _Playout(radio.sample_rate)
    drained, stopped_at, overdue = False, math.inf, 0

    def untaken() -> bool:
        return bool(playout.samples and radio.block.nitems_read(0) < playout.samples)

    def chunks() -> Iterator[Chunk | None]:
        nonlocal drained
        last, cut_short = None, False
        for burst in on_air:
            if burst:
                if schedule and burst.pause is not None:
                    # A driver's send times out on a burst that is far ahead, so hold that back.
                    schedule.pause(burst.pause)
                    playout.wait(burst.pause)
                    yield from _pause(lambda: stop() or playout.due < time.monotonic() + LEAD_TIME)
                    if stop():
                        cut_short = True
                        break
                last = bursts.chunk(burst.samples)
                if schedule:
                    last = last._replace(tags=[*last.tags, (0, "tx_time", schedule.reserve(burst.samples.shape[1]))])
                yield playout.add(last)
            # Fill a pause with silence, or the driver would hold back the end of a burst in its partly filled buffer.
            if programme.piped and not radio.clock and (short := playout.short_of_lead()):
                yield playout.add(bursts.silence(short))
            elif not burst:
                yield None
        if last:
            if not radio.clock:
                yield playout.add(bursts.silence(_PADDING))
            yield from _pause(lambda: not untaken())
            clock = radio.clock or time.monotonic
            end = _end_time(last, radio.sample_rate) if radio.clock else clock() + playout.seconds_left()
            yield from _pause(lambda: clock() > end)
        drained = not cut_short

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

    def wait(self, samples: int) -> None:
        """A pause that the radio's clock times, and for which it gets no samples."""
        self.due = max(self.due, time.monotonic() - LEAD_TIME) + samples / self._rate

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
