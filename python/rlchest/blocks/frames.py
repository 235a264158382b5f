"""Streams of tagged frames, and the base of the stage blocks that pass them on (docs/messages.md)."""

import functools
import itertools
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import pmt
from numpy.typing import NDArray

from rlchest.blocks.endpoints import POLL, Chunk, QueuedSource
from rlchest.blocks.messages import Fields, as_read, from_pmt, from_tag, to_tag
from rlchest.blocks.relay import Relay
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator
from rlchest.links.link import AnyLink, Link
from rlchest.transfer.bursts import largest_batch, warm_up

LENGTH_KEY, FRAME_KEY = "packet_len", "frame"
_HANDED_KEY = "rlchest handed"  # on a blank chunk: the number under which its reader has got the frames
MOST_STAGED_FRAMES = 128  # a message costs the same for one frame as for many
_LONGEST_PACKET = 1 << 27  # items, more than any link's batch
_stages: "WeakValueDictionary[str, FrameStage]" = WeakValueDictionary()  # by the alias of the intake
_handover_numbers = itertools.count()
_worked_off = threading.Condition()  # notified whenever a stage has done its frames


class Packet(NamedTuple):
    """One frame of a stream."""

    items: NDArray[Any]  # (length,), or (length, width) on a port of vectors
    tag: Mapping[str, Any]  # numbers, text and arrays. One that has come in is a `Fields`.

    def passing(self, items: NDArray[Any] | None = None, **entries: Any) -> "Packet":
        """The same frame for the next stage, with other items or more entries."""
        return Packet(self.items if items is None else items, {**self.tag, **entries})


class Stream(NamedTuple):
    """What a port of frames carries."""

    dtype: Any
    width: int  # numbers in an item
    length: int | None  # items in a frame; None if it varies
    source: str = "the stage before it"  # of an input, for errors: the block that should feed it

    @property
    def signature(self) -> list[Any]:
        return [self.dtype if self.width == 1 else (self.dtype, self.width)]


def with_estimator(link: AnyLink, estimator: str | OwnEstimator) -> AnyLink:
    """The link with another estimator, whose kernels are ready, for a change while samples flow."""
    link = link.replace(estimator=estimator)
    link.require_real_estimator()
    warm_up(link)
    return link


def require_family(link: Link, family: str, block: str) -> Any:
    if link.family != family:
        raise InputError(
            f"the {block} is for {family} links and {link.name} is {link.family}; "
            "use that family's stages, or the one-block receiver"
        )
    return link


@functools.lru_cache(32)
def fingerprint(link: Link) -> str:
    """The fields on which the stages of a chain must agree."""
    return " ".join(f"{key}={value}" for key, value in link.to_dict().items() if key not in ("name", "estimator"))


def require_same_link(link: Link, other: str, sender: str) -> None:
    if other != fingerprint(link):
        pairs = zip([*other.split(), "nothing"], [*fingerprint(link).split(), "nothing"], strict=False)
        theirs, ours = next((pair for pair in pairs if pair[0] != pair[1]), (other, fingerprint(link)))
        raise InputError(f"{sender} has a link with {theirs}, and this block {ours}; give every stage the same link")


def chunk_of(link: Link, packets: Sequence[Packet], stream: Stream) -> Chunk:
    """Frames as they go on a stream, each with its two tags."""
    tags, first, fields = [], 0, fingerprint(link)
    for items, tag in packets:
        tags.append((first, LENGTH_KEY, pmt.from_long(len(items))))
        tags.append((first, FRAME_KEY, to_tag({**tag, "link": fields})))
        first += len(items)
    items = _joined([packet.items for packet in packets])
    return Chunk([items.reshape(-1) if stream.width == 1 else items], tags)


def stacked(packets: Sequence[Packet]) -> NDArray[Any]:
    """The items of frames of one length, as (frames, length, width)."""
    return _joined([packet.items for packet in packets]).reshape(len(packets), *packets[0].items.shape)


def _joined(pieces: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """``np.concatenate``, without the copy if the pieces lie in a row in one array, as a batch's usually do."""
    first, whole = pieces[0], pieces[0].base
    if len(pieces) == 1:
        return first
    if not (isinstance(whole, np.ndarray) and whole.flags.c_contiguous):
        return np.concatenate(pieces)
    start = end = first.ctypes.data
    for piece in pieces:
        alike = (piece.dtype, piece.shape[1:]) == (first.dtype, first.shape[1:]) and piece.flags.c_contiguous
        if piece.base is not whole or not alike or piece.ctypes.data != end:
            return np.concatenate(pieces)
        end += piece.nbytes
    return np.ndarray((sum(map(len, pieces)), *first.shape[1:]), first.dtype, whole, start - whole.ctypes.data)


class FrameOutput:
    """Sends frames through an outlet.

    If a `FrameStage` is the only reader, it is handed the frames themselves, with no copy and no PMT. Blank items then
    stand for them on the stream, which still keeps their order, holds up the sender and tells of the end.
    """

    def __init__(self, outlet: QueuedSource, stream: Stream) -> None:
        self._outlet, self._stream = outlet, stream
        outlet.on_resume = lambda: outlet.put(self._reminder)

    @property
    def next_stage(self) -> "FrameStage | None":
        """The only reader, if it is a stage that takes such items."""
        stage = _stages.get(self._outlet.sole_reader or "")
        return stage if stage and stage._takes.signature == self._stream.signature else None

    def send(self, link: Link, packets: Sequence[Packet]) -> None:
        """The items are given away, so the caller must not change them later."""
        fields = fingerprint(link)
        read = [Packet(items, as_read({**tag, "link": fields})) for items, tag in packets]
        self._outlet.put(functools.partial(self._chunk, link, read))

    def give_way(self) -> None:
        """If a stage that `competes` is handed these frames, even through others, wait until all are done with them."""
        if any(stage.competes for _, stage in self._handovers()):
            with _worked_off:
                while any(not outlet.idle or stage.has_work for outlet, stage in self._handovers()):
                    _worked_off.wait(POLL)

    def _handovers(self) -> Iterator[tuple[QueuedSource, "FrameStage"]]:
        """From here on, each outlet and the stage that it hands its frames to, as far as both run."""
        output: FrameOutput | None = self
        while output and (stage := output.next_stage) and output._outlet.running and stage.intake.running:
            yield output._outlet, stage
            output = stage._output

    def _chunk(self, link: Link, packets: list[Packet]) -> Chunk:
        """Made as it leaves, since a locked flowgraph may be wired anew while it waits."""
        stage = self.next_stage
        return self._handover(stage, packets) if stage else chunk_of(link, packets, self._stream)

    def _reminder(self) -> Chunk | None:
        """An unlock drops the blank items, so the frames that they stood for would wait for the next."""
        stage = self.next_stage
        return self._handover(stage, []) if stage else None

    def _handover(self, stage: "FrameStage", packets: list[Packet]) -> Chunk:
        number = next(_handover_numbers)
        # Each call of the scheduler is costly, and a stage with nothing to do has no need to hold up its sender.
        length = sum(len(packet.items) for packet in packets) if packets and stage.has_work else 1
        stage._handed.append((number, packets))
        return Chunk([range(length)], [(0, _HANDED_KEY, pmt.from_long(number))], blank=True)


class FrameStage(Relay):
    """A block that takes whole frames, however long they are, and may pass frames on.

    A subclass writes `process`. ``options`` are those of `Relay`.
    """

    def __init__(self, name: str, link: Link, takes: Stream, gives: Stream | None, **options: Any) -> None:
        options.setdefault("outputs", gives.signature if gives else ())
        super().__init__(name, takes.signature, **options)
        self.link, self._takes = link, takes
        self._output = FrameOutput(self.outlets[0], gives) if gives else None
        self._handed: deque[tuple[int, list[Packet]]] = deque()  # by a `FrameOutput`, until their blank chunk comes
        _stages[self.intake.alias()] = self
        self._fingerprint, self._cure = fingerprint(link), f"wire {takes.source} to this block"
        self._coming: tuple[int, Fields] | None = None  # the length and tag of the frame that is coming in
        self._pieces: list[NDArray[Any]] = []  # what earlier calls brought of it
        self._whole: list[Packet] = []
        self._filled = self._next_item = 0
        self._skipping = False  # up to the next frame's start
        self._has_begun = self._has_ended = self._taking = False

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        """Work on the frames that have come, up to a batch, and return those to pass on.

        Their items are (length, width), even if the width is 1, and are the stage's to keep unless it passes them on.
        """
        raise NotImplementedError

    def _begin(self) -> None:
        """An unlock empties the buffers, which may cut a frame. Those that were handed over are kept."""
        if self._has_ended:
            self._handed.clear()
            self._whole.clear()
        self._skipping |= self._has_begun and self._coming is None
        self._has_begun = True
        self._whole += self._collect(math.inf)
        super()._begin()

    def _end(self, ended: bool) -> None:
        self._has_ended = ended
        super()._end(ended)

    @property
    def competes(self) -> bool:
        """Whether it makes so many short calls that a thread beside it gains nothing but fights for Python's lock."""
        return False

    @property
    def has_work(self) -> bool:
        return bool(self._handed) or self._taking

    def shares_link(self, other: "FrameStage") -> bool:
        return self._fingerprint == other._fingerprint

    def pass_on(self, packets: Sequence[Packet]) -> None:
        if packets and self._output:
            self._output.send(self.link, packets)

    def take(self, inputs: Sequence[Any]) -> None:
        self._taking = True
        try:
            self._whole += self._gather(inputs[0].reshape(len(inputs[0]), -1))
            self._work_off()
        finally:
            self._taking = False
        with _worked_off:
            _worked_off.notify_all()

    def finish(self, ended: bool) -> None:
        if ended:
            self._work_off()

    def _work_off(self) -> None:
        """A batch that a stop cuts short is kept, and done again if the flowgraph goes on."""
        while batch := self._whole[: largest_batch(self.link, MOST_STAGED_FRAMES)]:
            self.pass_on(list(self.process(batch)))
            del self._whole[: len(batch)]

    def _gather(self, items: NDArray[Any]) -> list[Packet]:
        """The frames that these items complete, or stand for."""
        if self.intake.nitems_read(0) != self._next_item:  # a new run has new buffers, so a frame may be cut
            self._coming, self._pieces, self._skipping = None, [], True
        self._next_item = self.intake.nitems_read(0) + len(items)
        starts: dict[int, dict[str, Any]] = {}
        for item, key, value in self.intake.tags(len(items), LENGTH_KEY, FRAME_KEY, _HANDED_KEY):
            starts.setdefault(item, {})[key] = value
        whole: list[tuple[int, Fields]] = []
        packets, edges, skipped, completed = [], sorted({0, *starts}), 0, 0
        for first, end in zip(edges, [*edges[1:], len(items)], strict=True):
            if first in starts and self._coming is not None:
                raise self._miswired("has a frame that is cut short")
            if _HANDED_KEY in starts.get(first, ()):
                packets += self._copied(whole, items[skipped:completed])
                packets += self._collect(pmt.to_long(starts[first][_HANDED_KEY]))
                whole, self._skipping = [], True
            elif first in starts:
                self._open(starts[first])
            if self._skipping:
                skipped = completed = end
                continue
            self._filled += end - first
            if self._coming is None or self._filled > self._coming[0]:
                raise self._miswired("has items outside any frame")
            if self._filled == self._coming[0]:
                whole.append(self._coming)
                self._coming, completed = None, end
        packets += self._copied(whole, items[skipped:completed])
        if completed < len(items):
            self._pieces.append(items[completed:].copy())
        return packets

    def _copied(self, frames: list[tuple[int, Fields]], items: NDArray[Any]) -> list[Packet]:
        """The frames that end with these items. They share one array, so that `stacked` need not copy them."""
        if not frames:
            return []
        kept, self._pieces = np.concatenate([*self._pieces, items]), []
        ends = itertools.accumulate(length for length, _ in frames)
        return [Packet(kept[end - length : end], tag) for (length, tag), end in zip(frames, ends, strict=True)]

    def _collect(self, last: float) -> list[Packet]:
        """The frames that were handed over under numbers up to ``last``."""
        packets = []
        while self._handed and self._handed[0][0] <= last:
            packets += self._handed.popleft()[1]
        return [Packet(self._as_streamed(items), self._checked(len(items), tag)) for items, tag in packets]

    def _as_streamed(self, items: NDArray[Any]) -> NDArray[Any]:
        if not (items.dtype == self._takes.dtype and items.flags.c_contiguous and items.flags.writeable):
            items = np.array(items, self._takes.dtype, order="C")
        return items.reshape(len(items), self._takes.width)

    def _open(self, tags: Mapping[str, Any]) -> None:
        length, entries = tags.get(LENGTH_KEY, pmt.PMT_F), from_tag(tags.get(FRAME_KEY, pmt.PMT_F))
        length = pmt.to_long(length) if pmt.is_integer(length) else from_pmt(length)
        self._coming, self._filled, self._skipping = (length, self._checked(length, entries)), 0, False

    def _checked(self, length: Any, entries: Any) -> Fields:
        if type(length) is not int or not 0 < length <= _LONGEST_PACKET or not isinstance(entries, dict):
            raise self._miswired(f"lacks a '{LENGTH_KEY}' and a '{FRAME_KEY}' tag at a frame's start")
        tag = Fields(entries, "a frame's tag", self._cure)
        if tag.value("link", str, self._fingerprint) != self._fingerprint:
            require_same_link(self.link, tag["link"], "the stage before it")
        if self._takes.length not in (None, length):
            raise self._miswired(f"has frames of {length} items, not {self._takes.length}")
        return tag

    def _miswired(self, problem: str) -> InputError:
        return InputError(f"the input {problem}; {self._cure}")
