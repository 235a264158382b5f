"""Streams of tagged frames, and the base of the stage blocks that pass them on (docs/reference/messages.md)."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt
from numpy.typing import NDArray

from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.messages import Fields, from_pmt, to_pmt
from rlchest.blocks.base.relay import Relay
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator
from rlchest.links.link import AnyLink, Link
from rlchest.transfer.bursts import largest_batch, warm_up

LENGTH_KEY, FRAME_KEY = "packet_len", "frame"
MAX_STAGED_FRAMES = 128  # a message costs the same for one frame as for many
_LONGEST_PACKET = 1 << 27  # items, more than any link's batch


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
        tags.append((first, FRAME_KEY, to_pmt({**tag, "link": fields})))
        first += len(items)
    items = _joined(packets)
    return Chunk([items.reshape(-1) if stream.width == 1 else items], tags)


def stacked(packets: Sequence[Packet]) -> NDArray[Any]:
    """The items of frames of one length, as (frames, length, width)."""
    return _joined(packets).reshape(len(packets), *packets[0].items.shape)


def _joined(packets: Sequence[Packet]) -> NDArray[Any]:
    """Their items end to end. Frames that already lie so in one array need no copy."""
    items, whole = [packet.items for packet in packets], packets[0].items.base
    if isinstance(whole, np.ndarray) and whole.flags.c_contiguous and whole.size == sum(each.size for each in items):
        starts = itertools.accumulate((each.nbytes for each in items), initial=whole.ctypes.data)
        pairs = zip(items, starts, strict=False)
        if all(each.flags.c_contiguous and each.dtype == whole.dtype and each.ctypes.data == at for each, at in pairs):
            return whole.reshape(-1, *items[0].shape[1:])
    return np.concatenate(items)


class FrameStage(Relay):
    """A block that takes whole frames, however long they are, and may pass frames on.

    A subclass writes `process`. ``options`` are those of `Relay`.
    """

    def __init__(self, name: str, link: Link, takes: Stream, gives: Stream | None, **options: Any) -> None:
        options.setdefault("outputs", gives.signature if gives else ())
        super().__init__(name, takes.signature, **options)
        self.link, self._takes, self._gives = link, takes, gives
        self._fingerprint, self._cure = fingerprint(link), f"wire {takes.source} to this block"
        self._coming: tuple[int, Fields] | None = None  # the length and tag of the frame that is coming in
        self._pieces: list[NDArray[Any]] = []  # what earlier calls brought of it
        self._whole: list[Packet] = []
        self._filled = self._next_item = 0
        self._skipping = False  # up to the next frame's start
        self._has_begun = self._has_ended = False

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        """Work on the frames that have come, up to a batch, and return those to pass on.

        Their items are (length, width), even if the width is 1, and are the stage's to keep unless it passes them on.
        """
        raise NotImplementedError

    def _begin(self) -> None:
        """An unlock empties the buffers, which may cut a frame."""
        if self._has_ended:
            self._whole.clear()
        self._skipping |= self._has_begun and self._coming is None
        self._has_begun = True
        super()._begin()

    def _end(self, ended: bool) -> None:
        self._has_ended = ended
        super()._end(ended)

    def pass_on(self, packets: Sequence[Packet]) -> None:
        if packets and self._gives:
            self.send(chunk_of(self.link, packets, self._gives))

    def take(self, inputs: Sequence[Any]) -> None:
        self._whole += self._gather(inputs[0].reshape(len(inputs[0]), -1))
        self._process_pending()

    def finish(self, ended: bool) -> None:
        if ended:
            self._process_pending()

    def _process_pending(self) -> None:
        """A batch that a stop cuts short is kept, and done again if the flowgraph goes on."""
        while batch := self._whole[: largest_batch(self.link, MAX_STAGED_FRAMES)]:
            self.pass_on(list(self.process(batch)))
            del self._whole[: len(batch)]

    def _gather(self, items: NDArray[Any]) -> list[Packet]:
        """The frames that these items complete."""
        if self.intake.nitems_read(0) != self._next_item:  # a new run has new buffers, so a frame may be cut
            self._coming, self._pieces, self._skipping = None, [], True
        self._next_item = self.intake.nitems_read(0) + len(items)
        starts: dict[int, dict[str, Any]] = {}
        for item, key, value in self.intake.tags(len(items), LENGTH_KEY, FRAME_KEY):
            starts.setdefault(item, {})[key] = value
        whole: list[tuple[int, Fields]] = []
        edges, skipped, completed = sorted({0, *starts}), 0, 0
        for first, end in zip(edges, [*edges[1:], len(items)], strict=True):
            if first in starts and self._coming is not None:
                raise self._miswired("has a frame that is cut short")
            if first in starts:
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
        packets = self._copied(whole, items[skipped:completed])
        if completed < len(items):
            self._pieces.append(items[completed:].copy())
        return packets

    def _copied(self, frames: list[tuple[int, Fields]], items: NDArray[Any]) -> list[Packet]:
        """The frames that end with these items."""
        if not frames:
            return []
        kept, self._pieces = np.concatenate([*self._pieces, items]), []
        ends = itertools.accumulate(length for length, _ in frames)
        return [Packet(kept[end - length : end], tag) for (length, tag), end in zip(frames, ends, strict=True)]

    def _open(self, tags: Mapping[str, Any]) -> None:
        length, entries = tags.get(LENGTH_KEY, pmt.PMT_F), from_pmt(tags.get(FRAME_KEY, pmt.PMT_F))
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
