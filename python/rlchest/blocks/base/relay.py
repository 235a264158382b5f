"""The base of the blocks: it wires an intake, outlets and a mailbox, and ends them in order."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from gnuradio import gr

from rlchest.blocks.base.endpoints import Chunk, Intake, QueuedSource
from rlchest.blocks.base.guard import Faults, Stopped
from rlchest.blocks.base.mailbox import Mailbox
from rlchest.blocks.base.ports import buffer_items

_LOOP = "itself"  # a flowgraph runs only blocks that are wired, so the mailbox is wired to itself


class Relay(gr.hier_block2):
    """A block whose hooks may block, and may still send when its input has ended.

    ``inputs`` is a NumPy signature, with a type for each port. So are ``outputs``, which `send` feeds and
    without whose readers the block quits, and ``side_outputs``, which come after them and move at their own
    pace. ``listens`` and ``publishes`` name message ports. The block ends with its stream input, or, if it has
    none, with the blocks that send to it. ``faults.error`` holds the exception that has ended it, if any.
    """

    def __init__(
        self,
        name: str,
        inputs: list[Any],
        outputs: Sequence[Any] = (),
        *,
        listens: Sequence[str] = (),
        publishes: Sequence[str] = (),
        side_outputs: Sequence[Any] = (),
    ) -> None:
        groups = [list(group) for group in (outputs, side_outputs) if group]
        name = f"rlchest {name}"
        gr.hier_block2.__init__(self, name, _io(inputs), _io([*outputs, *side_outputs]))
        self.faults, self._needs_readers = Faults(name), bool(outputs)
        self._has_intake, self._has_mailbox = bool(inputs), bool(listens or publishes)
        if inputs:
            self.intake = Intake(self.faults, inputs, self._take, self._end, self._begin)
            for port in range(len(inputs)):
                self.connect((self, port), (self.intake, port))
        self.outlets = [
            QueuedSource(self.faults, group, buffer_items(group), self.leaving, self._outlet_ended) for group in groups
        ]
        ends = [
            (outlet, port) for outlet, group in zip(self.outlets, groups, strict=True) for port in range(len(group))
        ]
        for port, end in enumerate(ends):
            self.connect(end, (self, port))
        if self._has_mailbox:
            self._open_mailbox(listens, publishes)

    def begin(self) -> None:
        """A hook: the flowgraph starts, or goes on after a stop."""

    def take(self, inputs: Sequence[Any]) -> None:
        """A hook: the next items of each input port, valid only during the call."""

    def hear(self, message: Any) -> None:
        """A hook: a message has come. It runs on another thread than `take`."""

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        """A hook: a chunk is about to leave, or none waits. It runs on the outlet's thread."""
        return chunk

    def finish(self, ended: bool) -> None:
        """A hook: the input has ``ended``, or else the flowgraph was stopped or the block has failed."""

    def send(self, chunk: Chunk) -> None:
        self.outlets[0].put(chunk)

    def send_aside(self, chunk: Chunk) -> None:
        self.outlets[-1].put(chunk)

    def _open_mailbox(self, listens: Sequence[str], publishes: Sequence[str]) -> None:
        self.mailbox = Mailbox(self.faults, [*listens, _LOOP], [*publishes, _LOOP], self._hear, self._mailbox_ended)
        self.msg_connect(self.mailbox, _LOOP, self.mailbox, _LOOP)
        if self._needs_readers and not self._has_intake:  # its messages queue up behind a slow reader
            outlet = self.outlets[0]
            self.mailbox.paused = lambda: outlet.halted.is_set() and not outlet.ended
        for port in listens:
            self.message_port_register_hier_in(port)
            self.msg_connect(self, port, self.mailbox, port)
        for port in publishes:
            self.message_port_register_hier_out(port)
            self.msg_connect(self.mailbox, port, self, port)

    @property
    def _downstream_closed(self) -> bool:
        return self._needs_readers and self.outlets[0].ended

    def _begin(self) -> None:
        self.begin()

    def _take(self, inputs: Sequence[Any]) -> None:
        if not self._downstream_closed:
            with suppress(Stopped):  # the flowgraph may only be locked
                self.take(inputs)
        if self._downstream_closed or self.faults.error:
            raise Stopped

    def _hear(self, message: Any) -> None:
        if not self._downstream_closed:
            self.hear(message)

    def _outlet_ended(self) -> None:
        if self._downstream_closed and not self._has_intake:
            self.mailbox.finish()

    def _mailbox_ended(self, ended: bool) -> None:
        if not self._has_intake:
            self._end(ended)

    def _end(self, ended: bool) -> None:
        self.faults.attempt(self.finish, ended and not self._downstream_closed)
        if ended or self.faults.error:
            for outlet in self.outlets:
                outlet.close()
            if self._has_mailbox:
                self.mailbox.finish()


def _io(signature: list[Any]) -> gr.io_signature:
    sizes = [np.dtype(kind).itemsize for kind in signature]
    return gr.io_signature.makev(len(sizes), len(sizes), sizes or [0])
