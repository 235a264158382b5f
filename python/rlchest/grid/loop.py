"""The receiver's loop: detect, decode, and estimate the channel again from the result."""

from collections.abc import Callable, Sequence

import numpy as np

from rlchest.arrays import Index, Mask, Real
from rlchest.grid.estimators import GridEstimator
from rlchest.grid.frame import GridFrame
from rlchest.grid.symbols import CERTAIN

# From some frames' LLRs (frames, bits) and those frames' numbers, to the extrinsic LLRs and which frames are done.
# Bits that have passed a check are at least `CERTAIN` in size, whether their frame is done or not.
Decoder = Callable[[Real, Index], tuple[Real, Mask]]

UNCODED_PASSES = 24  # the most; they end when the LLRs settle
_SETTLED = 0.004  # the LLRs' mean change in a pass, over their mean size


class GridLoop:
    """Runs the frames side by side. They share nothing but the calls to the decoder.

    A frame that is done costs no more, until `final_frames` asks for the estimate that its verified data gives.
    """

    def __init__(
        self, frames: Sequence[GridFrame], estimator: GridEstimator, decoder: Decoder | None, passes: int
    ) -> None:
        self._frames, self._update = frames, estimator.update
        self._unused: dict[int, Real] = {}  # by frame: extrinsic LLRs that it has not yet learned from
        self.ok, self.passes = np.zeros(len(frames), bool), np.zeros(len(frames), int)
        for frame in frames:
            if estimator.start:
                estimator.start(frame)
        self.first_estimates = [frame.snapshot() for frame in frames]
        if decoder is None:
            self.llr = np.stack([self._without_decoder(frame, passes) for frame in frames])
            self.passes += [frame.passes + 1 for frame in frames]
        else:
            # A single pass leaves no decoder to learn from, so the estimator first learns from the detector.
            self.llr = np.stack(
                [self._without_decoder(frame, UNCODED_PASSES if passes == 1 else 1) for frame in frames]
            )
            self._with_decoder(decoder, passes)

    def final_frames(self) -> Sequence[GridFrame]:
        while self._unused:
            n, extrinsic = self._unused.popitem()
            self._learn(self._frames[n], extrinsic)
        return self._frames

    def _without_decoder(self, frame: GridFrame, passes: int) -> Real:
        if not self._update or passes == 1:
            return frame.detect()
        llr = frame.detect(moments=True)
        for _ in range(passes - 1):
            self._learn(frame, None)
            before, llr = llr, frame.detect(moments=True)
            if _settled(frame, before, llr):
                break
        return llr

    def _with_decoder(self, decoder: Decoder, passes: int) -> None:
        active = np.arange(len(self._frames))
        for remaining in reversed(range(passes)):
            extrinsic, self.ok[active] = decoder(self.llr[active], active)
            self.passes[active] += 1
            self._unused.update(zip(active.tolist(), extrinsic, strict=True))
            active = np.array([n for n in active if remaining and not self.ok[n] and self._detect_again(n)], int)
            if not len(active):
                return

    def _detect_again(self, n: int) -> bool:
        """Returns whether the LLRs are worth another try at decoding."""
        frame = self._frames[n]
        self._learn(frame, self._unused.pop(n))
        llr = frame.detect()
        if _settled(frame, self.llr[n], llr) if self._update else _unchanged(self.llr[n], llr):
            return False
        self.llr[n] = llr
        return True

    def _learn(self, frame: GridFrame, extrinsic: Real | None) -> None:
        frame.feed_back(extrinsic)
        if self._update:
            frame.remeasure()
            self._update(frame)


def _unchanged(before: Real, after: Real) -> bool:
    before, after = (np.minimum(np.maximum(llr, -CERTAIN), CERTAIN) for llr in (before, after))
    return bool(abs(after - before).sum() <= _SETTLED * abs(after).sum())


def _settled(frame: GridFrame, before: Real, after: Real) -> bool:
    return frame.trust.all_reliable and _unchanged(before, after)
