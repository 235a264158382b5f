"""Cuts one of GNU Radio's tagged streams into frames, since ``tagged_stream_block`` cannot be subclassed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pmt
from numpy.typing import NDArray

from rlchest.blocks.base.endpoints import Intake
from rlchest.errors import InputError

Tag = tuple[int, str, Any]  # item, key and PMT value
_LONGEST_FRAME = 1 << 24  # complex samples


class TaggedFrames:
    """A frame has ``fixed_length`` items or, if that is 0, as many as the tag ``key`` on its first item says."""

    def __init__(self, key: str, fixed_length: int) -> None:
        if not isinstance(key, str) or not (key or fixed_length):
            raise InputError("frames need a length; give len_tag_key as text, or a fixed_frame_len")
        self._key, self._fixed_length = key, fixed_length
        self._parts: list[NDArray[Any]] = []  # of the frame that is coming in
        self._tags: list[Tag] = []
        self._length = self._filled = self._next_item = 0
        self._resuming = False

    def gather(self, intake: Intake, items: NDArray[Any]) -> Iterator[tuple[NDArray[Any], list[Tag]]]:
        """The frames that these items complete, with their tags. Each has one length tag, on its first item."""
        first = intake.nitems_read(0)
        if first != self._next_item:  # a new run has new buffers, so a frame may be cut
            self._parts, self._filled, self._resuming = [], 0, True
        self._next_item = first + len(items)
        tags: dict[int, list[tuple[str, Any]]] = {}
        for tag in intake.get_tags_in_window(0, 0, len(items)):
            tags.setdefault(tag.offset - first, []).append((str(tag.key), tag.value))

        start = 0
        while start < len(items):
            if not self._filled and not self._open(dict(tags.get(start, ())).get(self._key), items[0].size):
                start += 1
                continue
            part = items[start : start + self._length - self._filled]
            for n in range(len(part)):
                self._tags += [(self._filled + n, *tag) for tag in tags.get(start + n, ()) if tag[0] != self._key]
            self._parts.append(part.copy())
            start, self._filled = start + len(part), self._filled + len(part)
            if self._filled == self._length:
                frame, self._parts, self._filled = np.concatenate(self._parts), [], 0
                yield frame, self._tags

    def _open(self, value: Any, width: int) -> bool:
        """Whether a frame starts at an item with this length tag."""
        if self._fixed_length:
            self._length = self._fixed_length
        elif value is None:
            if self._resuming:
                return False
            raise InputError(f"a frame starts without a '{self._key}' tag; check len_tag_key, or give fixed_frame_len")
        elif pmt.is_integer(value) and 0 < pmt.to_long(value) <= _LONGEST_FRAME // width:
            self._length = pmt.to_long(value)
        else:
            raise InputError(f"the tag '{self._key}' is {value}, not a length from 1 to {_LONGEST_FRAME // width}")
        self._tags, self._resuming = [(0, self._key, pmt.from_long(self._length))] if self._key else [], False
        return True
