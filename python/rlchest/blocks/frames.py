"""Streams of tagged frames, and the base of the stage blocks that pass them on (docs/messages.md)."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt
from numpy.typing import NDArray

from rlchest.blocks.endpoints import Chunk
from rlchest.blocks.messages import Fields, from_pmt, to_pmt
from rlchest.blocks.relay import Relay
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator
from rlchest.links.link import AnyLink, Link
from rlchest.transfer.bursts import largest_batch, warm_up

LENGTH_KEY, FRAME_KEY = "packet_len", "frame"
_MOST_STAGED_FRAMES = 128  # a message costs the same for one frame as for many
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
    tags, first = [], 0
    for items, tag in packets:
        tags.append((first, LENGTH_KEY, pmt.from_long(len(items))))
        tags.append((first, FRAME_KEY, to_pmt({**tag, "link": fingerprint(link)})))
        first += len(items)
    items = packets[0].items if len(packets) == 1 else np.concatenate([packet.items for packet in packets])
    return Chunk([items.reshape(-1) if stream.width == 1 else items], tags)


class FrameStage(Relay):
    """A block that takes whole frames, however long they are, and may pass frames on.

    A subclass writes `process`. ``options`` are those of `Relay`.
    """

    def __init__(self, name: str, link: Link, takes: Stream, gives: Stream | None, **options: Any) -> None:
        options.setdefault("outputs", gives.signature if gives else ())
        super().__init__(name, takes.signature, **options)
        self.link, self._takes, self._gives = link, takes, gives
        self._packet: Packet | None = None  # the frame that is coming in
        self._whole: list[Packet] = []
        self._filled = self._next_item = 0
        self._resuming = False

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        """Work on the frames that have come, up to a batch, and return those to pass on.

        Their items are (length, width), even if the width is 1, and are the stage's to keep.
        """
        raise NotImplementedError

    def pass_on(self, packets: Sequence[Packet]) -> None:
        if packets and self._gives:
            self.send(chunk_of(self.link, packets, self._gives))

    def take(self, inputs: Sequence[Any]) -> None:
        self._whole += self._gather(inputs[0].reshape(len(inputs[0]), -1))
        self._work_off()

    def finish(self, ended: bool) -> None:
        if ended:
            self._work_off()

    def _work_off(self) -> None:
        """A batch that a stop cuts short is kept, and done again if the flowgraph goes on."""
        while batch := self._whole[: largest_batch(self.link, _MOST_STAGED_FRAMES)]:
            self.pass_on(list(self.process(batch)))
            del self._whole[: len(batch)]

    def _gather(self, items: NDArray[Any]) -> list[Packet]:
        if self.intake.nitems_read(0) != self._next_item:  # a new run has new buffers, so a frame may be cut
            self._packet, self._resuming = None, True
        self._next_item = self.intake.nitems_read(0) + len(items)
        starts: dict[int, dict[str, Any]] = {}
        for item, key, value in self.intake.tags(len(items), LENGTH_KEY, FRAME_KEY):
            starts.setdefault(item, {})[key] = value
        whole, edges = [], sorted({0, *starts})
        for first, end in zip(edges, [*edges[1:], len(items)], strict=True):
            if first in starts:
                self._open(starts[first])
            elif self._resuming:
                continue
            if self._packet is None or self._filled + end - first > len(self._packet.items):
                raise self._miswired("has items outside any frame")
            self._packet.items[self._filled :][: end - first] = items[first:end]
            self._filled += end - first
            if self._filled == len(self._packet.items):
                whole.append(self._packet)
                self._packet = None
        return whole

    def _open(self, tags: Mapping[str, Any]) -> None:
        length, entries = (from_pmt(tags.get(key, pmt.PMT_F)) for key in (LENGTH_KEY, FRAME_KEY))
        if self._packet is not None:
            raise self._miswired("has a frame that is cut short")
        if type(length) is not int or not 0 < length <= _LONGEST_PACKET or not isinstance(entries, dict):
            raise self._miswired(f"lacks a '{LENGTH_KEY}' and a '{FRAME_KEY}' tag at a frame's start")
        tag = Fields(entries, "a frame's tag", f"wire {self._takes.source} to this block")
        require_same_link(self.link, tag.value("link", str, fingerprint(self.link)), "the stage before it")
        if self._takes.length not in (None, length):
            raise self._miswired(f"has frames of {length} items, not {self._takes.length}")
        self._packet = Packet(np.empty((length, self._takes.width), self._takes.dtype), tag)
        self._filled, self._resuming = 0, False

    def _miswired(self, problem: str) -> InputError:
        return InputError(f"the input {problem}; wire {self._takes.source} to this block")
