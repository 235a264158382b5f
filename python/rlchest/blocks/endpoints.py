"""The parts from which blocks are built.

A Python block learns that its input has ended only in ``stop``, when its own neighbours have already been told
to quit. So the input goes to an `Intake`, and the output comes from a separate `Outlet` or `Mailbox` that ends
when the intake's last work is done.
"""

import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pmt
from gnuradio import gr

from rlchest.blocks.guard import WORK_DONE, Faults, Part, guarded

POLL = 0.05  # seconds that a thread blocks before the scheduler gets a chance to stop it
_WAITING_CHUNKS = 2
_DONE = pmt.cons(pmt.intern("done"), pmt.from_long(1))
_WAKE = pmt.intern("rlchest wake")  # pybind11 hands back this very object while we hold it
# Since 3.10.3 a block reads "done" before its other queues, so it also handles whatever was sent before that.
_DONE_IS_READ_FIRST = tuple(map(int, re.findall(r"\d+", gr.version())[:3])) >= (3, 10, 3)


class Chunk(NamedTuple):
    items: Sequence[Any]  # an array for each port, all of one length
    tags: Sequence[tuple[int, str, Any]] = ()  # (item within the chunk, key, PMT value), put on every port


class Intake(Part, gr.sync_block):
    """Hands its input to ``take``, which may block, and which raises `Stopped` to refuse any more.

    ``finish`` is told whether the input has ended, which it has not if the flowgraph was stopped or has failed.
    """

    def __init__(
        self,
        faults: Faults,
        signature: list[Any],
        take: Callable[[Sequence[Any]], None],
        finish: Callable[[bool], None] = lambda _: None,
        begin: Callable[[], None] = lambda: None,
    ) -> None:
        gr.sync_block.__init__(self, faults.name, signature, None)
        Part.__init__(self, faults)
        self._take, self._finish, self._begin = take, finish, begin

    def tags(self, count: int, *keys: str) -> list[tuple[int, str, Any]]:
        """(item, key, PMT value) of these tags, among the first port's next ``count`` items, in order."""
        first = self.nitems_read(0)
        found = [(tag.offset - first, str(tag.key), tag.value) for tag in self.get_tags_in_window(0, 0, count)]
        return sorted((tag for tag in found if tag[1] in keys), key=lambda tag: tag[0])

    def started(self) -> None:
        self._begin()

    @guarded
    def work(self, inputs: Sequence[Any], _: Sequence[Any]) -> int:
        self._take(inputs)
        return len(inputs[0])

    def stopped(self) -> None:
        self._finish(self.detail().done() and not self.faults.error)


class Outlet(Part, gr.sync_block):
    """Streams out ``chunks``, and ends after the last. A chunk of None means that nothing is ready yet."""

    never_waits = False  # set it if the next chunk always comes at once; then one call may move many

    def __init__(self, faults: Faults, signature: list[Any], chunks: Iterable[Chunk | None], buffer_items: int) -> None:
        gr.sync_block.__init__(self, faults.name, None, signature)
        Part.__init__(self, faults)
        self._chunks = iter(chunks)
        self._chunk, self._sent = Chunk([()]), 0
        for port in range(len(signature)):  # the call for all ports at once writes to the log
            self.set_min_output_buffer(port, buffer_items)
        with suppress(AttributeError):  # a source with nothing to give otherwise sleeps for 250 ms
            self.set_blkd_input_timer_value(1)

    @guarded
    def work(self, _: Sequence[Any], outputs: Sequence[Any]) -> int:
        written = 0
        while written < len(outputs[0]) and (self.never_waits or not written):
            if self._sent == len(self._chunk.items[0]):
                chunk = next(self._chunks, WORK_DONE)
                if not isinstance(chunk, Chunk):
                    return written or chunk or 0
                self._chunk, self._sent = chunk, 0
            if not (count := self._copy(outputs, written)):
                break
            written += count
        return written

    def _copy(self, outputs: Sequence[Any], start: int) -> int:
        """As much of the chunk's rest as fits the outputs from item ``start`` on."""
        first = self._sent
        count = min(len(outputs[0]) - start, len(self._chunk.items[0]) - first)
        tags = [tag for tag in self._chunk.tags if first <= tag[0] < first + count]
        for port, (output, items) in enumerate(zip(outputs, self._chunk.items, strict=True)):
            output[start : start + count] = items[first : first + count]
            for item, key, value in tags:
                self.add_item_tag(port, self.nitems_written(port) + start + item - first, pmt.intern(key), value)
        self._sent += count
        return count


class QueuedSource(Outlet):
    """An `Outlet` for the chunks that another thread puts in.

    ``leaving`` may change each chunk as it leaves, and is also called with None while there is none. ``on_end``
    is called when the stream has ended, or all its readers have quit. A function in place of a chunk makes it
    when its turn comes.
    """

    def __init__(
        self,
        faults: Faults,
        signature: list[Any],
        buffer_items: int,
        leaving: Callable[[Chunk | None], Chunk | None] = lambda chunk: chunk,
        on_end: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(faults, signature, (), buffer_items)
        self._leaving, self._on_end = leaving, on_end
        self._waiting: deque[Chunk | Callable[[], Chunk]] = deque()
        self.patience = POLL  # seconds that it waits for a chunk before it gives ``leaving`` None
        self._changed = threading.Condition()
        self.halted = threading.Event()  # it is not running, perhaps only while the flowgraph is locked
        self.ended = self._closed = False

    @property
    def empty(self) -> bool:
        return not self._waiting

    def put(self, chunk: Chunk | Callable[[], Chunk]) -> None:
        """Blocks while the queue is full and the flowgraph runs."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) < _WAITING_CHUNKS or self.halted.is_set())
            if not self.ended:
                self._waiting.append(chunk)
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def started(self) -> None:
        if self.ended:
            self._waiting.clear()
            self._chunk, self._sent, self.ended, self._closed = Chunk([()]), 0, False, False
        self.halted.clear()
        self._chunks = self._flow()

    def stopped(self) -> None:
        with self._changed:
            self.ended = self.detail().done()
            self.halted.set()
            self._changed.notify_all()
        if self.ended:
            self._on_end()

    def _flow(self) -> Iterator[Chunk | None]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed, self.patience)
                if self._closed and not self._waiting:
                    return
                chunk = self._waiting.popleft() if self._waiting else None
                self._changed.notify_all()
            yield self._leaving(chunk() if callable(chunk) else chunk)


class Mailbox(Part, gr.basic_block):
    """Message ports that stay open until `finish`, or until a block that sends to them ends.

    ``hear`` gets every message, from whichever input. ``on_end`` is told whether the senders have ended.

    A stop has to wait until every queued message is handled. So while ``paused`` says so, they are only put by, in
    case the flowgraph is merely locked.
    """

    def __init__(
        self,
        faults: Faults,
        inputs: Sequence[str],
        outputs: Sequence[str],
        hear: Callable[[Any], None],
        on_end: Callable[[bool], None],
    ) -> None:
        gr.basic_block.__init__(self, faults.name, None, None)
        Part.__init__(self, faults)
        self._inputs, self._hear, self._on_end = [pmt.intern(port) for port in inputs], hear, on_end
        self._finishing = self._end_is_held = False
        self._held: deque[Any] = deque()
        self.paused: Callable[[], bool] = lambda: False
        for port in self._inputs:
            self.message_port_register_in(port)
            self.set_msg_handler(port, self.handle)  # GNU Radio looks it up by name, so it must be a method
        for port in outputs:
            self.message_port_register_out(pmt.intern(port))

    def handle(self, message: Any) -> None:
        if self._finishing:
            return
        self._held.append(message)
        try:
            while self._held and not self.paused():
                if (message := self._held.popleft()) is not _WAKE:
                    self._hear(message)
        except Exception as error:
            self.faults.report(error)
            self.finish()

    def listeners(self, port: str) -> list[tuple[str, str]]:
        """The alias and the input port of each block that is wired to this output."""
        wires = self.message_subscribers(pmt.intern(port))
        pairs = (pmt.nth(n, wires) for n in range(pmt.length(wires)))
        return [(str(pmt.car(pair)), str(pmt.cdr(pair))) for pair in pairs]

    def release(self, alias: str, port: str) -> None:
        """Wire in a block that its user has left unwired. It would never hear of the end, and so never quit."""
        self.message_port_sub(pmt.intern(port), pmt.cons(pmt.intern(alias), pmt.intern(port)))

    def publish(self, port: str, message: Any) -> None:
        self.message_port_pub(pmt.intern(port), message)

    def post(self, port: str, message: Any) -> None:
        """Send a message to one of its own inputs."""
        self.to_basic_block()._post(pmt.intern(port), message)

    def discard(self, port: str) -> None:
        while self.delete_head_nowait(pmt.intern(port)) is not None:
            pass

    def finish(self) -> None:
        if not self._finishing:
            self._finishing = True
            if not _DONE_IS_READ_FIRST:  # Python cannot see a listener's queue, so a pause is all that helps there
                time.sleep(0.02)
            self.post("system", _DONE)

    def started(self) -> None:
        self._finishing = False
        self.discard("system")  # a "done" left from an earlier run
        if self._held:
            self.post(str(self._inputs[0]), _WAKE)
        if self._end_is_held:
            self.post("system", _DONE)

    def stopped(self) -> None:
        if self.finished():
            for port in self._inputs:  # what came just before the "done"
                while (message := self.delete_head_nowait(port)) is not None:
                    self.handle(message)
        listening = not self._finishing and not self.faults.error
        unread_end = self.delete_head_nowait(pmt.intern("system")) is not None  # a stop may overtake the "done"
        unheard = bool(self._held) or not all(map(self.empty_p, self._inputs))
        self._end_is_held = listening and unheard and (self.finished() or unread_end)
        self._on_end(listening and self.finished() and not self._held)
