"""The two stages that an estimator drives: the demapper and the decoder."""

from typing import NamedTuple, Protocol

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.coding.code import Decoded
from rlchest.detection.posterior import Estimate, Posterior
from rlchest.detection.table import DETECTORS, is_qpsk_pair, quick_llr
from rlchest.estimation.reliability import hit_share
from rlchest.links.flat.config import ReceiverConfig
from rlchest.links.flat.pulses import WeightedPosterior, detect_around, rough_reliability, shows_weak_pulses


class Request(NamedTuple):
    """Some blocks, and the channel to detect them with."""

    frames: Index  # (n,): positions in the batch
    blocks: Index  # (n,)
    estimate: Estimate  # n * k pieces: each block's slots are split into k equal runs
    prior: Real | None = None  # (n, coded bits): the decoder's extrinsic LLRs
    slots: slice = slice(None)  # the part of each block
    quick: bool = False  # the blocks are clean, and will be tried again if they fail; so max-log will do


class Stages(Protocol):
    """They share no state with the estimator, so they may live in this process or in other blocks of a flowgraph."""

    def posterior(self, request: Request) -> WeightedPosterior:
        """Detect."""

    def decode(self, request: Request) -> Decoded:
        """Detect whole blocks and decode them, with extrinsic values if the link has further passes."""


class LocalStages:
    """`Stages` that run here, on ``data`` shaped (frames, blocks, block_slots, rx).

    Pulses are looked for in ``suspect`` frames, and once in any other clear block whose moments are asked for.
    Slots that are ``erased``, shaped (frames, blocks, block_slots), are not detected: their LLRs and symbols are 0.
    """

    def __init__(self, config: ReceiverConfig, data: Complex, suspect: Mask, erased: Mask | None = None) -> None:
        self._config, self._data, self._erased = config, data, erased
        self._suspect = np.repeat(suspect[:, None], data.shape[1], axis=1)
        self._inspected = self._suspect.copy()
        self.hit = np.zeros(data.shape[:2])  # the share of each block's slots, as last detected

    def posterior(self, request: Request, moments: bool = True) -> WeightedPosterior:
        blocks, estimate = (request.frames, request.blocks), request.estimate
        received = self._data[(*blocks, request.slots)].reshape(len(estimate.channel), -1, self._data.shape[-1])
        prior = None if request.prior is None else request.prior.reshape(*received.shape[:2], -1)
        whole, searched = (
            request.slots.indices(self._data.shape[2]) == (0, self._data.shape[2], 1),
            self._suspect[blocks],
        )
        if moments and whole:
            if (new := ~self._inspected[blocks]).any():
                searched = searched | (new & shows_weak_pulses(estimate)[:: len(received) // len(new)])
            self._inspected[blocks] = True
        if self._erased is None and not searched.any():
            return WeightedPosterior(*self._detect(received, estimate, prior, moments))

        posterior, reliability = self._detect(received, estimate, prior), np.ones(received.shape[:2], np.float32)
        if self._erased is not None:
            reliability -= self._erased[(*blocks, request.slots)].reshape(reliability.shape)
        if searched.any():
            some = np.repeat(searched, len(received) // len(searched))
            mean = posterior.mean[some] * reliability[some, :, None]
            reliability[some] *= rough_reliability(received[some], _pieces(estimate, some), mean, searched.sum())
            if whole:
                self.hit[blocks] = hit_share(reliability.reshape(len(searched), -1))
                self._suspect[blocks] |= self.hit[blocks] > 0
        if not (some := (reliability < 1).any(axis=1)).any():
            return WeightedPosterior(*posterior)
        prior = None if prior is None else prior[some]
        again = detect_around(self._detect, received[some], _pieces(estimate, some), prior, reliability[some])
        for part, value in zip((*posterior, reliability), (*again, again.reliability), strict=True):
            part[some] = value
        return WeightedPosterior.of(posterior, reliability)

    def decode(self, request: Request) -> Decoded:
        config = self._config
        detector, constellation, streams = config.detector, config.constellation, config.known.shape[1]
        if request.quick and is_qpsk_pair(detector, constellation, streams):
            received = self._data[request.frames, request.blocks]
            llr = quick_llr(detector, received, request.estimate, constellation, streams)
        else:
            llr = self.posterior(request, moments=False).llr
        return config.code.decode(llr.reshape(len(request.frames), -1), soft=config.passes > 1)

    def _detect(self, received: Complex, estimate: Estimate, prior: Real | None, moments: bool = True) -> Posterior:
        return DETECTORS[self._config.detector](received, estimate, self._config.constellation, prior, moments=moments)


def _pieces(estimate: Estimate, chosen: Mask) -> Estimate:
    return Estimate(estimate.channel[chosen], estimate.noise[chosen])
