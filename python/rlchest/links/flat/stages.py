"""The two stages that an estimator drives: the demapper and the decoder."""

from typing import NamedTuple, Protocol

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.coding.code import Decoded
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.table import DETECTORS
from rlchest.links.flat.config import ReceiverConfig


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
    """`Stages` that run here, on ``data`` shaped (frames, blocks, block_slots, rx).

    Slots that are ``erased``, shaped (frames, blocks, block_slots), are not detected: their LLRs and symbols are 0.
    """

    def __init__(self, config: ReceiverConfig, data: Complex, erased: Mask | None = None) -> None:
        self._config, self._data, self._erased = config, data, erased
        self._detector = DETECTORS[config.detector]

    def posterior(self, request: Request, moments: bool = True) -> Posterior:
        where, constellation = (request.frames, request.blocks, request.slots), self._config.constellation
        received = self._data[where].reshape(len(request.estimate.channel), -1, self._data.shape[-1])
        prior = None if request.prior is None else request.prior.reshape(*received.shape[:2], -1)
        posterior = self._detector(received, request.estimate, constellation, prior, moments=moments)
        if self._erased is None:
            return posterior
        # A piece with erasures is detected again without them, since its Gram matrix is a sum over all its slots.
        erased = self._erased[where].reshape(received.shape[:2])
        for piece in np.flatnonzero(erased.any(axis=1)):
            for part in posterior if moments else posterior[:1]:
                part[piece] = 0
            if len(kept := np.flatnonzero(~erased[piece])):
                estimate = Estimate(*(part[piece, None] for part in request.estimate))
                kept_prior = None if prior is None else prior[piece, kept][None]
                again = self._detector(received[piece, kept][None], estimate, constellation, kept_prior)
                posterior.llr[piece, kept] = again.llr[0]
                if moments:
                    for part, value in zip(posterior[1:4], again[1:4], strict=True):
                        part[piece, kept] = value[0]
                    posterior.gram[piece] = again.gram[0]
        return posterior

    def decode(self, request: Request) -> Decoded:
        llr = self.posterior(request, moments=False).llr
        return self._config.code.decode(llr.reshape(len(request.frames), -1), soft=self._config.passes > 1)
