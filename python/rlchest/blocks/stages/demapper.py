"""The MAP soft demapper, which also serves the estimators in the loop (docs/reference/messages.md)."""

import itertools
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex, Index
from rlchest.blocks.base.messages import Fields, pdu
from rlchest.blocks.base.results import SYMBOLS, equalised
from rlchest.blocks.stages.decoder import llr_stream
from rlchest.blocks.stages.estimator_registry import EstimatorRegistry
from rlchest.blocks.stages.frames import FrameStage, Packet, require_family, stacked
from rlchest.blocks.stages.synchroniser import received_stream
from rlchest.detection.posterior import Estimate
from rlchest.errors import InputError
from rlchest.estimation.envelope import may_hold_pulses
from rlchest.estimation.erasures import erase_non_finite
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.flat.pulses import WeightedPosterior
from rlchest.links.flat.stages import LocalStages, Request
from rlchest.links.link import Link
from rlchest.transfer.bursts import warm_up

_batch_numbers = itertools.count()  # shared, so that no answer to another demapper or an earlier run can match


class _BatchState:
    """A batch of frames, with the estimate and the LLRs so far."""

    def __init__(self, link: Any, packets: list[Packet]) -> None:
        self.link, self.number = link, next(_batch_numbers)
        tags: list[Any] = [packet.tag for packet in packets]
        self.grid, rx, tx = (len(packets), link.blocks), link.rx_antennas, link.tx_antennas
        self.received = stacked(packets)
        finite, erased = erase_non_finite(self.received)
        known, by_block = len(link.waveform.known), (*self.grid, link.block_slots)
        self.suspect = may_hold_pulses(finite)
        self.stages = LocalStages(
            link.receiver_config,
            finite[:, known:].reshape(*by_block, rx),
            self.suspect,
            None if erased is None else erased[:, known:].reshape(by_block),
        )
        self.channel, self.noise = self._by_block(tags, "channel", (rx, tx)), self._by_block(tags, "noise", (rx, rx))
        self.snr_db = np.array([tag.value("snr_db", float, math.nan) for tag in tags])
        self.selected, self.hit = np.zeros(len(packets)), np.zeros(self.grid)
        self.llr = np.empty((*self.grid, link.block_code.coded_bits), np.float32)
        self.tried = np.zeros(self.grid, bool)  # the decoder has seen these blocks' LLRs
        self.state: dict[str, Any] | None = None

    def _by_block(self, tags: list[Fields], key: str, shape: tuple[int, int]) -> Complex:
        matrices = np.empty((*self.grid, *shape), complex)
        for frame, tag in zip(matrices, tags, strict=True):
            frame[:] = tag.array(key, frame.shape if getattr(tag[key], "ndim", 0) == 3 else shape, complex)
        return matrices

    def request(self, message: Fields) -> Request:
        """A ``detect`` or ``decode`` message, checked, since the kernels check no bounds."""
        frames = message.array("frames", (None,), np.int64)
        blocks = message.array("blocks", frames.shape, np.int64)
        rows, columns = frames.tolist(), blocks.tolist()  # for so few, NumPy's own minimum is the slower
        if min(rows + columns) < 0 or max(rows) >= self.grid[0] or max(columns) >= self.grid[1]:
            raise message.refusal(f"names a block outside the batch's {self.grid[0]} frames of {self.grid[1]}")
        whole = (0, self.link.block_slots)
        match message.get("slots", whole) if message["kind"] == "detect" else whole:
            case int(start), int(stop) if 0 <= start < stop <= self.link.block_slots:
                pass
            case _:
                raise message.refusal(f"has 'slots' that are no (start, stop) within {whole}")
        channel = message.array("data", (None, *self.channel.shape[2:]), complex)
        if len(channel) % len(frames) or (stop - start) % (len(channel) // len(frames)):
            raise message.refusal(f"has {len(channel)} channels, which do not share {len(frames)} blocks evenly")
        noise = message.array("noise", (len(channel), *self.noise.shape[2:]), complex)
        bits = (stop - start) * self.llr.shape[2] // self.link.block_slots
        prior = message.array("prior", (len(frames), bits), np.float32) if "prior" in message else None
        return Request(frames, blocks, Estimate(channel, noise), prior, slice(start, stop))

    def conclude(self, done: Fields) -> None:
        self.channel = done.array("data", self.channel.shape, complex)
        for key in ("noise", "snr_db", "selected", "hit"):
            if key in done:
                setattr(self, key, done.array(key, getattr(self, key).shape, getattr(self, key).dtype))
        self.tried &= done.array("keep", self.grid, bool) if "keep" in done else False
        self.state = done.value("state", dict, {})

    def demap(self, request: Request, moments: bool = False) -> WeightedPosterior:
        posterior = self.stages.posterior(request, moments=moments)
        self.llr[request.frames, request.blocks] = posterior.llr.reshape(len(request.frames), -1)
        return posterior


class demapper(FrameStage):
    """Frames with a channel estimate in, LLRs out, from the link's detector; with ``symbols``, equalised symbols too.

    It holds each batch until the estimators on ``apps`` and ``estimates`` are done with it, and fails if one of
    them is silent for ``timeout`` seconds.
    """

    @explains_wrong_types
    def __init__(self, link: Link | str = DEFAULT_PRESET, *, symbols: bool = False, timeout: float = 30.0) -> None:
        link = require_family(load_link(link), "flat", "demapper").replace(estimator="lmmse")
        warm_up(link)
        self._symbols, self._noted = symbols, False
        self.set_timeout(timeout)
        super().__init__(
            "demapper",
            link,
            received_stream(link, "the LMMSE estimator"),
            llr_stream(link),
            listens=["estimates"],
            publishes=["apps"],
            side_outputs=SYMBOLS.signature * symbols,
        )

    def set_timeout(self, timeout: float) -> None:
        if not timeout > 0:
            raise InputError(f"the timeout must be above 0, not {timeout}; give it in seconds")
        self._timeout = timeout

    def begin(self) -> None:
        self._registry = EstimatorRegistry(self)

    def hear(self, message: Any) -> None:
        self._registry.hear(message)

    def finish(self, ended: bool) -> None:
        if ended:  # a fault in the wiring is reported even if no frame has come
            self._registry.estimators()
        super().finish(ended)

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        batch, estimators = _BatchState(self.link, packets), self._registry.estimators()
        for alias in estimators:
            self._consult(alias, batch, last=alias == estimators[-1])
        if not batch.tried.all():
            self._demap_rest(batch, watched=not estimators and bool(self.mailbox.listeners("apps")))
        if self.link.passes > 1 and not (estimators or self._noted):
            self._noted = True
            print(
                f"{self.name()}: without an estimator in the loop it makes 1 pass, not {self.link.passes}",
                file=sys.stderr,
            )
        if self._symbols:
            self.send_aside(equalised(self.link, batch.received, batch.channel, batch.snr_db))
        hit = np.where(batch.hit > 0, batch.hit, batch.stages.hit).mean(axis=1)  # verified symbols show pulses best
        measured = zip(packets, batch.snr_db.tolist(), batch.selected.tolist(), hit.tolist(), strict=True)
        return [
            packet.passing(
                batch.llr[n].ravel(),
                tried_batch=batch.number,
                tried_place=n,
                channel=batch.channel[n, 0],
                noise=None,
                snr_db=snr_db,
                selected=selected,
                hit=its_hit,
                tried=batch.tried[n],
            )
            for n, (packet, snr_db, selected, its_hit) in enumerate(measured)
        ]

    def _demap_rest(self, batch: _BatchState, watched: bool) -> None:
        where = np.nonzero(~batch.tried)
        posterior = batch.demap(
            Request(where[0], where[1], Estimate(batch.channel[where], batch.noise[where])), watched
        )
        if watched:
            self._publish_apps({"estimator": "", "batch": batch.number}, where[0], where[1], posterior)

    def _consult(self, alias: str, batch: _BatchState, last: bool) -> None:
        heading = {"estimator": alias, "batch": batch.number}
        offer = {"kind": "frames", "channel": batch.channel, "noise": batch.noise, "state": batch.state, "last": last}
        self.mailbox.publish("apps", pdu({**offer, **heading, "suspect": batch.suspect}, batch.received))
        while (message := self._registry.next_message(alias, batch.number, self._timeout))["kind"] != "done":
            self._serve(batch, heading, message)
        batch.conclude(message)

    def _serve(self, batch: _BatchState, heading: dict[str, Any], message: Fields) -> None:
        request = batch.request(message)
        frames, blocks = request.frames, request.blocks
        if message["kind"] == "detect":
            self._publish_apps(heading, frames, blocks, batch.stages.posterior(request))
        else:
            batch.tried[frames, blocks] = True
            trial = {**heading, "trial": True, "frames": frames, "blocks": blocks, "batch_frames": batch.grid[0]}
            llr = batch.demap(request).llr.reshape(len(frames), -1)
            self.pass_on([Packet(llr.ravel(), trial)])

    def _publish_apps(
        self, heading: dict[str, Any], frames: Index, blocks: Index, posterior: WeightedPosterior
    ) -> None:
        moments = {**posterior._asdict(), "reliability": posterior.reliability}
        llr = moments.pop("llr")
        entries = {**moments, **heading, "kind": "apps", "frames": frames, "blocks": blocks}
        self.mailbox.publish("apps", pdu(entries, llr))
