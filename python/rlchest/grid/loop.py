"""The receiver's loop: detect, decode, and estimate the channel again from the result."""

from collections.abc import Callable, Sequence

import numpy as np

from rlchest.arrays import Index, Mask, Real
from rlchest.grid.estimators.table import GridEstimator
from rlchest.grid.frame import GridFrame, Rule, Snapshot
from rlchest.grid.impairments.interference import infer_interference, load_kernels, restart_under_interference, suspects
from rlchest.grid.symbols import VERIFIED_LLR
from rlchest.runtime.jit import kernel

# From some frames' LLRs (frames, bits) and those frames' numbers, to the extrinsic LLRs and which frames are done.
# Bits that have passed a check are at least `VERIFIED_LLR` in magnitude, whether their frame is done or not.
Decoder = Callable[[Real, Index], tuple[Real, Mask]]

UNCODED_PASSES = 24  # the most; they end when the LLRs settle
_SETTLED = 0.004  # the LLRs' mean change in a pass, over their mean magnitude
_SCREENED_PASSES = (3, 8)  # after which the cheap test for interference is repeated


class GridLoop:
    """Runs the frames side by side. They share nothing but the calls to the decoder.

    A frame that is done costs no more, until `final_frames` asks for the estimate that its verified data gives.
    """

    def __init__(
        self, frames: Sequence[GridFrame], estimator: GridEstimator, decoder: Decoder | None, passes: int
    ) -> None:
        load_kernels()
        self._frames, self._update = frames, estimator.update
        self._unused: dict[int, Real] = {}  # by frame: extrinsic LLRs that it has not yet learned from
        self.ok, self.passes = np.zeros(len(frames), bool), np.zeros(len(frames), int)
        # A single pass leaves no decoder to learn from, so the estimator first learns from the detector.
        alone = passes if decoder is None else UNCODED_PASSES if passes == 1 else 1
        self.first_estimates: list[Snapshot] = []
        self.llr = np.stack([self._without_decoder(frame, estimator.start, alone) for frame in frames])
        if decoder is None:
            self.passes += [frame.passes + 1 for frame in frames]
        else:
            self._with_decoder(decoder, passes)

    def final_frames(self) -> Sequence[GridFrame]:
        while self._unused:
            n, extrinsic = self._unused.popitem()
            self._learn(self._frames[n], extrinsic)
        return self._frames

    def _without_decoder(self, frame: GridFrame, start: Rule | None, passes: int) -> Real:
        learns = bool(self._update) and passes > 1
        llr = frame.detect(moments=learns)
        if interfered := suspects(frame, llr):
            restart_under_interference(frame)
        if start:
            frame.begin(start)
        if start or interfered:
            llr = frame.detect(moments=learns)
        self.first_estimates.append(frame.snapshot())
        for _ in range(passes - 1 if learns else 0):
            self._learn(frame, None)
            before, llr = llr, self._detect(frame, moments=True)
            if _settled(frame, before, llr):
                break
        return llr

    @staticmethod
    def _detect(frame: GridFrame, *, moments: bool) -> Real:
        """A better estimate, or the decoder's help, may show interference that the first pass could not."""
        llr = frame.detect(moments=moments)
        if frame.interfered or frame.passes not in _SCREENED_PASSES or not suspects(frame, llr):
            return llr
        infer_interference(frame)
        return frame.detect(moments=moments)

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
        """Returns whether the LLRs have changed enough for another decoding attempt."""
        frame = self._frames[n]
        self._learn(frame, self._unused.pop(n))
        llr = self._detect(frame, moments=False)
        if _settled(frame, self.llr[n], llr) if self._update else _unchanged(self.llr[n], llr, VERIFIED_LLR):
            return False
        self.llr[n] = llr
        return True

    def _learn(self, frame: GridFrame, extrinsic: Real | None) -> None:
        frame.feed_back(extrinsic)
        if self._update:
            if frame.interfered:
                infer_interference(frame)
            frame.remeasure()
            self._update(frame)
        elif frame.interfered:
            restart_under_interference(frame, 1)


@kernel
def _unchanged(before: Real, after: Real, most: float) -> bool:
    """Whether the LLRs, clipped to a magnitude of ``most``, have converged."""
    change = size = np.float32(0)
    for n in range(len(after)):
        old, new = min(max(before[n], -most), most), min(max(after[n], -most), most)
        change, size = change + abs(new - old), size + abs(new)
    return bool(change <= _SETTLED * size)


def _settled(frame: GridFrame, before: Real, after: Real) -> bool:
    return frame.trust.all_reliable and _unchanged(before, after, VERIFIED_LLR)
