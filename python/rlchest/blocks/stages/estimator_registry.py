"""The demapper's side of the message loop: who takes part, and waiting for their messages."""

import queue
import threading
import time
from typing import Any

import pmt

from rlchest.blocks.base.endpoints import POLL
from rlchest.blocks.base.guard import Stopped
from rlchest.blocks.base.messages import Fields
from rlchest.blocks.stages.frames import fingerprint, require_same_link
from rlchest.errors import InputError

_END_OF_JOINS = pmt.intern("end of joins")
_GRACE = 0.3  # seconds for the outlet to notice that an estimator has quit only because the flowgraph is ending


class EstimatorRegistry:
    """The estimators that are wired to a demapper, for one run of the flowgraph.

    They join when they start, which is before any block works. So the list is complete once the demapper's
    mailbox has emptied for the first time, and no result depends on timing.
    """

    def __init__(self, demapper: Any) -> None:
        self._demapper, self._mailbox = demapper, demapper.mailbox
        self._orders: dict[str, int] = {}
        self._wired = self._mailbox.listeners("apps")
        self._complete = threading.Event()
        self._messages: queue.SimpleQueue[Fields] = queue.SimpleQueue()
        self._end_of_joins = pmt.cons(_END_OF_JOINS, pmt.PMT_T)  # told from an earlier run's by its identity
        self._mailbox.post("estimates", self._end_of_joins)

    def estimators(self) -> list[str]:
        """Their aliases, in the order in which they run."""
        while not self._complete.wait(POLL):
            self._require_running("an estimator")
        return sorted(self._orders, key=lambda alias: (self._orders[alias], alias))

    def hear(self, message: Any) -> None:
        if pmt.eq(message, self._end_of_joins):
            self._check_wiring()
        elif not (pmt.is_pair(message) and pmt.eq(pmt.car(message), _END_OF_JOINS)):
            self._sort(Fields.of_pdu(message, "'estimates'"))

    def _sort(self, fields: Fields) -> None:
        kind, alias = fields.value("kind", str), fields.value("estimator", str)
        if kind == "join":
            self._join(alias, fields)
        elif kind in ("detect", "decode", "done"):
            self._messages.put(fields)
        else:
            raise fields.refusal(f"is of the unknown kind '{kind}'")

    def next_message(self, alias: str, batch: int, timeout: float) -> Fields:
        """This estimator's next message about this batch. Others are left over from an earlier run, and are dropped."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            try:
                message = self._messages.get(timeout=POLL)
            except queue.Empty:
                self._require_running(alias)
                continue
            if (message["estimator"], message.value("batch", int)) == (alias, batch):
                return message
        raise InputError(
            f"{alias} has not answered for {timeout:g} s; check that this block's LLRs reach a decoder whose "
            "'verdicts' reach that estimator, or raise the timeout"
        )

    def _join(self, alias: str, fields: Fields) -> None:
        if all(alias != listener for listener, _ in self._wired):
            self._mailbox.release(alias, "apps")
        self._orders[alias] = fields.value("order", int, 30)
        link = self._demapper.link
        require_same_link(link, fields.value("link", str, fingerprint(link)), alias)

    def _check_wiring(self) -> None:
        if self._mailbox.nmsgs(pmt.intern("estimates")):
            return self._mailbox.post("estimates", self._end_of_joins)
        for alias in self._orders.keys() - {listener for listener, _ in self._wired}:
            raise InputError(f"{alias} gets no APPs; wire this block's 'apps' to it")
        for alias in {listener for listener, port in self._wired if port == "apps"} - self._orders.keys():
            raise InputError(f"{alias} gets APPs but cannot answer; wire its 'estimates' to this block")
        self._complete.set()

    def _require_running(self, alias: str) -> None:
        halted = self._demapper.outlets[0].halted
        if self._demapper.faults.error or halted.wait(0 if self._mailbox.running else _GRACE):
            raise Stopped
        if not self._mailbox.running:
            raise InputError(f"{alias} or another block on 'estimates' has quit; see its error, or unwire it")
