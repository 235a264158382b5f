"""The error-rate counter."""

from collections import deque
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.messages import Fields, pdu
from rlchest.blocks.base.relay import Relay
from rlchest.errors import InputError


class error_counter(Relay):
    """Counts errors from a receiver's ``telemetry``. A frame missing from the sequence numbers counts as lost, with all
    its blocks.

    After each burst, the totals and the rates over the last ``window`` frames leave on ``rates``. With ``stream``
    the block error rate also leaves as a float.
    """

    @explains_wrong_types
    def __init__(self, window: int = 100, *, stream: bool = False) -> None:
        super().__init__(
            "error counter", [], listens=["telemetry"], publishes=["rates"], side_outputs=[np.float32] * stream
        )
        self.frames = self.frames_lost = self.blocks = self.blocks_failed = 0
        self._recent: deque[tuple[bool, float]] = deque()  # each frame: whether it was lost, its share of bad blocks
        self._transfer, self._next_sequence = -1, 0
        self.set_window(window)

    def set_window(self, window: int) -> None:
        if not 1 <= window < np.inf:
            raise InputError(f"the window must hold a frame or more, not {window}; give a count such as 100")
        self._window = int(window)

    def rates(self) -> dict[str, Any]:
        """The totals so far, and ``fer`` and ``bler`` over the window."""
        recent = self._recent.copy()
        fer, bler = (sum(each) / len(recent) for each in zip(*recent, strict=True)) if recent else (np.nan, np.nan)
        totals = {name: getattr(self, name) for name in ("frames", "frames_lost", "blocks", "blocks_failed")}
        return {**totals, "fer": float(fer), "bler": float(bler)}

    def hear(self, message: Any) -> None:
        burst = Fields.of_pdu(message, "'telemetry'")
        crc_ok = burst.array("crc_ok", (None,), bool)
        numbered = "outcome" not in burst  # 802.11's telemetry has that in place of a sequence number
        sequence = burst.value("sequence", int) if numbered else -1
        if sequence >= 0:
            transfer = burst.value("transfer", int)
            missed = max(sequence - self._next_sequence, 0) if transfer == self._transfer else 0
            self._count(missed, True, len(crc_ok), len(crc_ok))
            self._transfer, self._next_sequence = transfer, sequence
        self._next_sequence += 1
        self._count(1, sequence < 0 if numbered else not crc_ok.any(), len(crc_ok), int(np.sum(~crc_ok)))
        rates = self.rates()
        bler = np.array([rates["bler"]], np.float32)
        if self.mailbox.listeners("rates"):
            self.mailbox.publish("rates", pdu(rates, bler))
        if self.outlets:
            self.send_aside(Chunk([bler]))

    def _count(self, frames: int, lost: bool, blocks: int, failed: int) -> None:
        self.frames, self.frames_lost = self.frames + frames, self.frames_lost + frames * lost
        self.blocks, self.blocks_failed = self.blocks + frames * blocks, self.blocks_failed + frames * failed
        self._recent.extend([(lost, failed / blocks)] * min(frames, self._window))
        while len(self._recent) > self._window:
            self._recent.popleft()
