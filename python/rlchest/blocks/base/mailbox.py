"""The part of a block that has its message ports."""

import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import pmt
from gnuradio import gr

from rlchest.blocks.base.guard import Faults, Part
from rlchest.blocks.base.messages import symbol

_DONE = pmt.cons(pmt.intern("done"), pmt.from_long(1))
_WAKE = pmt.intern("rlchest wake")  # pybind11 hands back this very object while we hold it
# Since 3.10.3 a block reads "done" before its other queues, so it also handles whatever was sent before that.
_DONE_IS_READ_FIRST = tuple(map(int, re.findall(r"\d+", gr.version())[:3])) >= (3, 10, 3)


class Mailbox(Part, gr.basic_block):
    """Message ports that stay open until `finish`, or until a block that sends to them ends.

    ``hear`` gets every message, from whichever input. ``on_end`` is told whether the senders have ended.

    A stop has to wait until every queued message is handled. So while ``paused`` says so, they are only held, in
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
        """An error ends the block."""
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
        wires = self.message_subscribers(symbol(port))
        pairs = (pmt.nth(n, wires) for n in range(pmt.length(wires)))
        return [(str(pmt.car(pair)), str(pmt.cdr(pair))) for pair in pairs]

    def release(self, alias: str, port: str) -> None:
        """Wire in a block that its user has left unwired. It would never be told of the end, and so never quit."""
        self.message_port_sub(pmt.intern(port), pmt.cons(pmt.intern(alias), pmt.intern(port)))

    def publish(self, port: str, message: Any) -> None:
        self.message_port_pub(symbol(port), message)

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
        unhandled = bool(self._held) or not all(map(self.empty_p, self._inputs))
        self._end_is_held = listening and unhandled and (self.finished() or unread_end)
        self._on_end(listening and self.finished() and not self._held)
