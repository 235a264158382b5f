"""The estimator stages of the flat links. All three run the one-block receiver's own `FrameLoop`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rlchest.arrays import Index
from rlchest.blocks.stages.frames import FrameStage, Packet, require_family, stacked
from rlchest.blocks.stages.loop import Batch, loop_estimator
from rlchest.blocks.stages.synchroniser import received_stream
from rlchest.coding.code import Decoded
from rlchest.errors import choose
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.flat.link import FlatLink
from rlchest.links.flat.pulses import WeightedPosterior
from rlchest.links.flat.receiver import FrameLoop
from rlchest.links.flat.stages import Request
from rlchest.links.link import Link
from rlchest.transfer.bursts import warm_up

POLICIES = ("rl", "rl-subblock")
_BACKLOG_BYTES = 36 << 20  # of frames that wait for the demapper. Its batch is half of that, and costs few messages.
_STATISTICS = ("gram", "cross", "residual", "freedom", "used")  # `SufficientStatistics`, as ``state`` names them
_PROGRESS = ("bits", "crc_ok", "extrinsic", "first_channel", "selected")  # with the memory, a loop's whole state
_MEASURED = ("snr_db", "selected", "hit")


def _running(link: Any, estimator: str) -> Any:
    """The link with this estimator, whose kernels are compiled."""
    link = link.replace(estimator=estimator)
    warm_up(link)
    return link


class lmmse_estimator(FrameStage):
    """Adds ``channel``, ``noise`` and ``snr_db`` to each frame's tag, from its preamble and pilots."""

    link: FlatLink

    def __init__(self, link: Link | str = DEFAULT_PRESET) -> None:
        link = _running(require_family(load_link(link), "flat", "LMMSE estimator"), "lmmse")
        super().__init__("LMMSE estimator", link, received_stream(link), received_stream(link))
        self.outlets[0].set_min_output_buffer(0, _BACKLOG_BYTES // (8 * link.rx_antennas))
        self._config = replace(link.receiver_config, tracking=False)  # there is no data to track with

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        received = stacked(packets)
        loop = FrameLoop(self._config, received)
        frames = np.arange(len(packets))
        estimate = loop.memory.estimate(frames, 0 * frames)
        loop.first_channel[:] = estimate.channel[:, None]
        entries = {"channel": estimate.channel, "noise": estimate.noise, "snr_db": loop.reception().snr_db.tolist()}
        return [
            packet.passing(received[n], **{key: part[n] for key, part in entries.items()})
            for n, packet in enumerate(packets)
        ]


class _RemoteStages:
    """`Stages` that are other blocks, for a loop over these ``frames`` of the batch."""

    def __init__(self, batch: Batch, frames: Index | None = None) -> None:
        self._batch, self._frames = batch, np.arange(len(batch.received)) if frames is None else frames

    def posterior(self, request: Request) -> WeightedPosterior:
        frames = self._frames[request.frames]
        return self._batch.detect(frames, request.blocks, *request.estimate, request.prior, request.slots)

    def decode(self, request: Request) -> Decoded:
        return self._batch.decode(self._frames[request.frames], request.blocks, *request.estimate, request.prior)


def _loop_over(link: Any, batch: Batch, frames: Index | None = None) -> FrameLoop:
    some = slice(None) if frames is None else frames
    suspect = None if batch.suspect is None else batch.suspect[some]
    return FrameLoop(link.receiver_config, batch.received[some], _RemoteStages(batch, frames), suspect=suspect)


def _state(loop: FrameLoop) -> dict[str, Any]:
    return {
        **dict(zip(_STATISTICS, loop.memory.rows, strict=True)),
        **{name: getattr(loop, name) for name in _PROGRESS},
        "hit": loop.verified_hit,
    }


def _outcome(loop: FrameLoop) -> dict[str, Any]:
    reception = loop.reception()
    measured = {"snr_db": reception.snr_db, "selected": reception.selected, "hit": loop.verified_hit}
    return {"channel": reception.channel, "keep": np.ones_like(reception.crc_ok), **measured}


class rl_estimator(loop_estimator):
    """Goes through each frame block by block, and uses as pilots the decisions that its policy selects.

    ``policy`` is ``rl`` or ``rl-subblock``.
    """

    def __init__(self, link: Link | str = DEFAULT_PRESET, policy: str = "rl") -> None:
        super().__init__(link, name="rlchest RL estimator", order=10)
        self.set_policy(policy)

    def set_policy(self, policy: str) -> None:
        self.link = _running(self.link, choose("policy", policy, POLICIES))

    def estimate(self, batch: Batch) -> Mapping[str, Any]:
        loop = _loop_over(self.link, batch)
        loop.first_pass()
        if not batch.last:
            outcome = _outcome(loop)
            return {**outcome, "state": {**_state(loop), "snr_db": outcome["snr_db"]}}
        loop.revisit()
        return _outcome(loop)


class em_refiner(loop_estimator):
    """Tries again the blocks that the RL estimator has left failed. Alone, it is the ``em`` estimator."""

    def __init__(self, link: Link | str = DEFAULT_PRESET) -> None:
        super().__init__(link, name="rlchest EM refiner", order=20)
        self.link = _running(self.link, "em")

    def estimate(self, batch: Batch) -> Mapping[str, Any]:
        if batch.state.keys() >= {*_STATISTICS, *_PROGRESS, *_MEASURED}:
            return self._resume(batch)
        loop = _loop_over(self.link, batch)
        loop.first_pass()
        loop.revisit()
        return _outcome(loop)

    def _resume(self, batch: Batch) -> Mapping[str, Any]:
        """From the RL estimator's state, in only those frames that have a failed block."""
        outcome = {name: batch.state[name].copy() for name in _MEASURED}
        outcome |= {"channel": batch.channel.copy(), "keep": np.ones(batch.channel.shape[:2], bool)}
        if len(failed := np.flatnonzero(~batch.state["crc_ok"].all(axis=1))):
            loop = _loop_over(self.link, batch, failed)
            for name, array in _state(loop).items():
                array[...] = batch.state[name][failed]
            loop.memory.learn_rate(np.arange(len(failed)), range(self.link.blocks))
            loop.revisit()
            for name, array in _outcome(loop).items():
                outcome[name][failed] = array
        return outcome
