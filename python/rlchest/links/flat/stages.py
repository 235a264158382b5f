"""The two stages that an estimator drives: the demapper and the decoder."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

from rlchest.arrays import Complex, Index, Real
from rlchest.coding.code import Decoded
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.table import DETECTORS

if TYPE_CHECKING:
    from rlchest.links.flat.link import FlatLink


class Request(NamedTuple):
    """Some blocks, and the channel to detect them with."""

    frames: Index  # (n,): positions in the batch
    blocks: Index  # (n,)
    estimate: Estimate  # n * k pieces: each block's slots are split into k equal runs
    prior: Real | None = None  # (n, coded bits): the decoder's extrinsic LLRs
    slots: slice = slice(None)  # the part of each block


class Stages(Protocol):
    """Both calls are pure, so the stages may live in this process or in other blocks of a flowgraph."""

    def posterior(self, request: Request) -> Posterior:
        """Detect."""

    def decode(self, request: Request) -> Decoded:
        """Detect whole blocks and decode them, with extrinsic values if the link has further passes."""


class LocalStages:
    """`Stages` that run here, on ``data`` shaped (frames, blocks, block_slots, rx)."""

    def __init__(self, link: "FlatLink", data: Complex) -> None:
        self._link, self._data = link, data
        self._detector = DETECTORS[link.chosen_detector]

    def posterior(self, request: Request, moments: bool = True) -> Posterior:
        received = self._data[request.frames, request.blocks, request.slots]
        received = received.reshape(len(request.estimate.channel), -1, received.shape[-1])
        prior = None if request.prior is None else request.prior.reshape(*received.shape[:2], -1)
        return self._detector(received, request.estimate, self._link.constellation, prior, moments=moments)

    def decode(self, request: Request) -> Decoded:
        llr = self.posterior(request, moments=False).llr
        return self._link.block_code.decode(llr.reshape(len(request.frames), -1), soft=self._link.passes > 1)
