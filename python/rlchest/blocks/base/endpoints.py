"""The parts from which blocks are built.

A Python block learns that its input has ended only in ``stop``, when its own neighbours have already been told
to quit. So the input goes to an `Intake`, and the output comes from a separate `Outlet` or `Mailbox` that ends
when the intake's last work is done.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from gnuradio import gr

from rlchest.blocks.base.guard import WORK_DONE, Faults, Part, guarded
from rlchest.blocks.base.messages import symbol

POLL = 0.05  # seconds that a thread blocks before the scheduler gets a chance to stop it
_WAITING_CHUNKS = 2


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
        first, tags = self.nitems_read(0), self.get_tags_in_window(0, 0, count)
        symbols = list(map(symbol, keys))  # held, so that a tag's key is the same object
        wanted = dict(zip(map(id, symbols), keys, strict=True))
        found = [(tag.offset - first, key, tag.value) for tag in tags if (key := wanted.get(id(tag.key)))]
        return sorted(found, key=lambda tag: tag[0])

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
            origin = self.nitems_written(port) + start - first if tags else 0
            for item, key, value in tags:
                self.add_item_tag(port, origin + item, symbol(key), value)
        self._sent += count
        return count


class QueuedSource(Outlet):
    """An `Outlet` for the chunks that another thread puts in.

    ``leaving`` may change each chunk as it leaves, and is also called with None while there is none. ``on_end``
    is called when the stream has ended, or all its readers have quit. A function in place of a chunk is called
    to make it when it reaches the head of the queue.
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
        self._waiting: deque[Chunk | Callable[[], Chunk | None]] = deque()
        self.patience = POLL  # seconds that it waits for a chunk before it gives ``leaving`` None
        self._changed = threading.Condition()
        self.halted = threading.Event()  # it is not running, perhaps only while the flowgraph is locked
        self.ended = self._closed = False

    @property
    def empty(self) -> bool:
        return not self._waiting

    def put(self, chunk: Chunk | Callable[[], Chunk | None]) -> None:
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
            self._chunk, self._sent = Chunk([()]), 0
            self._waiting.clear()
            self.ended = self._closed = False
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
