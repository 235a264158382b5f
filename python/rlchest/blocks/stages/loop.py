"""An estimator's side of the message loop with the demapper and the decoder (docs/reference/messages.md)."""

import queue
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex, Index, Real
from rlchest.blocks.base.guard import Faults, Stopped
from rlchest.blocks.base.mailbox import Mailbox
from rlchest.blocks.base.messages import Fields, addressee, pdu
from rlchest.blocks.stages.frames import fingerprint, require_family
from rlchest.coding.code import Decoded
from rlchest.detection.posterior import Posterior
from rlchest.errors import InputError
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.flat.pulses import WeightedPosterior
from rlchest.links.link import Link

_INPUTS = "'apps' or 'verdicts'"


class Batch:
    """Some frames that the demapper holds for an estimator.

    Attributes:
        received: (frames, slots, rx), from the preamble on.
        known, data: its slots of known symbols, and the rest as (frames, blocks, block_slots, rx).
        known_symbols: (slots, tx), what was sent in the known slots.
        channel, noise: the estimate so far, as (frames, blocks, rx, tx) and (frames, blocks, rx, rx).
        state: what the estimator before this one has handed on.
        last: whether no estimator follows.
        suspect: (frames,), those whose power suggests pulses; None if the demapper has not said.
    """

    def __init__(self, owner: "loop_estimator", message: Fields) -> None:
        link, self._owner, self._number = owner.link, owner, message.value("batch", int)
        self.received = message.array("data", (None, link.waveform.slots, link.rx_antennas), np.complex64)
        grid, self.known_symbols = (len(self.received), link.blocks), link.waveform.known
        self.known, data = np.split(self.received, [len(self.known_symbols)], axis=1)
        self.data = data.reshape(*grid, link.block_slots, link.rx_antennas)
        self.channel = message.array("channel", (*grid, link.rx_antennas, link.tx_antennas), complex)
        self.noise = message.array("noise", (*grid, link.rx_antennas, link.rx_antennas), complex)
        self.state: dict[str, Any] = message.get("state", {})
        self.last: bool = message.value("last", bool)
        self.suspect = message.array("suspect", grid[:1], bool) if "suspect" in message else None

    def detect(
        self,
        frames: Index,
        blocks: Index,
        channel: Complex,
        noise: Complex,
        prior: Real | None = None,
        slots: slice = slice(None),
    ) -> WeightedPosterior:
        """The demapper's APPs of block ``blocks[n]`` of frame ``frames[n]``, given that block's channel."""
        span = slots.indices(self.data.shape[2])[:2]
        self.tell("detect", channel, frames=frames, blocks=blocks, noise=noise, prior=prior, slots=span)
        apps = self._owner._answer(self._number, "apps")
        posterior = Posterior(apps["data"], *(apps[name] for name in Posterior._fields[1:]))
        return WeightedPosterior.of(posterior, apps.get("reliability"))

    def decode(
        self, frames: Index, blocks: Index, channel: Complex, noise: Complex, prior: Real | None = None
    ) -> Decoded:
        """The decoder's bits and CRC verdicts for those blocks, detected likewise."""
        self.tell("decode", channel, frames=frames, blocks=blocks, noise=noise, prior=prior)
        verdicts = self._owner._answer(self._number, "verdicts")
        return Decoded(verdicts["data"], verdicts.array("crc_ok", (len(frames),), bool), verdicts.get("extrinsic"))

    def tell(self, kind: str, channel: Complex, **entries: Any) -> None:
        heading = {"kind": kind, "estimator": self._owner.alias(), "batch": self._number}
        self._owner.publish("estimates", pdu({**entries, **heading}, np.asarray(channel)))


class loop_estimator(Mailbox):
    """The base of an estimator in the loop. A subclass writes `estimate`, which runs on a thread of its own.

    Wire the demapper's ``apps`` and the decoder's ``verdicts`` to it, and its ``estimates`` to the demapper.
    Several run one after another, sorted by ``order``.
    """

    @explains_wrong_types
    def __init__(self, link: Link | str = DEFAULT_PRESET, *, name: str = "estimator", order: int = 30) -> None:
        self.link, self._order = require_family(load_link(link), "flat", name), order
        super().__init__(Faults(name), ["apps", "verdicts"], ["estimates"], self._sort, self._end)

    def estimate(self, batch: Batch) -> Mapping[str, Any]:
        """Return the final ``channel``, shaped as the batch's, and any other entries of the ``done`` message."""
        raise NotImplementedError

    def started(self) -> None:
        super().started()
        self.discard("apps")  # a batch from before a stop, which the demapper will send anew
        self._batches: queue.SimpleQueue[Fields | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Fields | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name=self.name(), daemon=True)
        self._thread.start()
        joining = {"kind": "join", "estimator": self.alias(), "order": self._order, "link": fingerprint(self.link)}
        self.publish("estimates", pdu(joining))

    def _sort(self, message: Any) -> None:
        if addressee(message) not in (None, self.alias()):
            return
        fields = Fields.of_pdu(message, _INPUTS)
        if fields.value("kind", str) not in ("frames", "apps", "verdicts"):
            raise fields.refusal(f"is of the unknown kind '{fields['kind']}'")
        (self._batches if fields["kind"] == "frames" else self._answers).put(fields)

    def _end(self, _: bool) -> None:
        self._answers.put(None)
        self._batches.put(None)
        self._thread.join()

    def _serve(self) -> None:
        try:
            while (message := self._batches.get()) is not None:
                batch = Batch(self, message)
                result = self.estimate(batch)
                if not (isinstance(result, Mapping) and "channel" in result):
                    raise InputError("estimate() gave no channel; return a dictionary with the entry 'channel'")
                batch.tell("done", **result)
        except Stopped:
            pass
        except Exception as error:
            self.faults.report(error)
            self.finish()

    def _answer(self, batch: int, kind: str) -> Fields:
        """No timeout here: the demapper has one, and its end releases this wait."""
        while (answer := self._answers.get()) is not None:
            if (answer["batch"], answer["kind"]) == (batch, kind):
                return answer
        raise Stopped
