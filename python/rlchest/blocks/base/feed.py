"""The input of the transmitting blocks: a stream of bytes, or PDUs, cut into frames."""

import secrets
import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.messages import payload_of
from rlchest.blocks.base.relay import Relay
from rlchest.links.link import Link
from rlchest.transfer.framing import Frame, Framer, Splitter, packet_frames


class Feed(Relay):
    """A subclass writes `chunk`. A last frame ends the input, if its end is reached, or each whole packet."""

    _splitter: Splitter
    _current: int  # the transfer that is being sent

    def __init__(
        self,
        name: str,
        link: Link,
        outputs: list[Any],
        pdus: bool,
        transfer: int | None,
        flush_after: float | None,
        whole_packets: bool,
    ) -> None:
        pdus, self._whole_packets = pdus or whole_packets, whole_packets
        self.link, self._framer = link, Framer(link)
        super().__init__(name, [] if pdus else [np.uint8], outputs, listens=["pdus"] * pdus)
        self._transfer, self._flush_after = transfer, flush_after
        self._lock = threading.Lock()
        self._begin_transfer()

    def chunk(self, frame: Frame) -> Chunk:
        raise NotImplementedError

    def take(self, inputs: Sequence[Any]) -> None:
        with self._lock:
            self._send(self._splitter.push(inputs[0].tobytes()))
            self._held_since: float | None = time.monotonic()

    def hear(self, message: Any) -> None:
        payload = payload_of(message)
        if self._whole_packets:
            self._send(packet_frames(payload, self._framer.capacity, self._current))
            self._current = (self._current + 1) % 2**32
        else:
            self._send([*self._splitter.push(payload), self._splitter.flush()])

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        if chunk is None and self._flush_after and self._lock.acquire(blocking=False):
            try:
                paused = self._held_since is not None and time.monotonic() - self._held_since > self._flush_after
                if paused and self.outlets[0].empty:
                    chunk, self._held_since = self.chunk(self._splitter.flush()), None
            finally:
                self._lock.release()
        return chunk

    def finish(self, ended: bool) -> None:
        if ended and not self._whole_packets:
            with self._lock:
                self._send([self._splitter.flush(last=True)])
                self._begin_transfer()

    def _begin_transfer(self) -> None:
        self._current = secrets.randbits(32) if self._transfer is None else self._transfer
        self._splitter, self._held_since = Splitter(self._framer.capacity, self._current), None

    def _send(self, frames: list[Frame]) -> None:
        outlet = self.outlets[0]
        for frame in frames:
            if outlet.ended:
                return
            # Nothing holds this loop back once the flowgraph is stopping, so the rest is left for when it goes on.
            outlet.put(partial(self.chunk, frame) if outlet.halted.is_set() else self.chunk(frame))
