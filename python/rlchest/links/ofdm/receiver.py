"""The OFDM links on the grid receiver: their codewords' places on the grid, and their decoder."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.coding.code import Segmented
from rlchest.grid.estimators.table import GridEstimator
from rlchest.grid.frame import GridFrame, Settings
from rlchest.grid.loop import Decoder, GridLoop
from rlchest.grid.quick_pass import quick_pass
from rlchest.grid.symbols import VERIFIED_LLR, unverified
from rlchest.links.link import Reception
from rlchest.links.ofdm.multi_user import SingleUserFrame, with_measured_interference
from rlchest.links.oracle import Oracle

_CODEWORDS_AT_ONCE = 128  # enough to fill the decoder's lanes in the later passes too
_RUNS_AT_ONCE = 7  # for the quick pass, so that the few frames that fail it fill those lanes too
_SAMPLING = 7  # one LLR in so many shows a codeword's quality; a prime, so that every stream and bit is sampled
# With fewer antennas than layers the loop adds little. Codewords that decode later have a mutual information of at
# least 1.0 times the code rate on the first pass, and 1.08 on the second (mu-ofdm-4, flat and EVA, 66 frames).
_MIN_INFORMATION = (0.86, 1.0)
# Elsewhere the loop may gain much. A codeword has stalled once a pass changes its mutual information by less than
# the first value and leaves it below the second, both as multiples of the code rate.
_STALLED, _STALLED_INFORMATION = 0.05, 0.95
# Another user's codeword with a smaller mean |LLR| has under 0.1 bit of information per bit, and is not decoded.
_MIN_MEAN_LLR = 0.5
_EXTRINSIC_SCALE = np.float32(0.75)  # a max-log decoder overstates its LLRs


@dataclass(frozen=True)
class OfdmReceiver:
    """Takes (frames, slots, rx). LLRs by user are shaped (frames, users, the user's coded bits)."""

    settings: Settings
    estimator: GridEstimator
    code: Segmented
    blocks: int
    users: int
    ignores_others: bool  # the other users are noise, and are not decoded
    passes: int

    def runs(self, count: int, *, early_exit: bool = True) -> list[slice]:
        """A batch of ``count`` frames, in cache-sized runs. With ``early_exit`` few frames need the loop."""
        step = max(_CODEWORDS_AT_ONCE // (self.users * self.blocks * self.code.count), 1)
        step *= _RUNS_AT_ONCE if early_exit and self.has_quick_pass else 1
        return [slice(first, first + step) for first in range(0, count, step)]

    def receive(self, received: Complex, oracle: Oracle | None, *, early_exit: bool = False) -> Reception:
        """`DecodedFrames` explains ``early_exit``."""
        runs = self.runs(len(received), early_exit=early_exit)
        return Reception.joined(
            [DecodedFrames(self, received[run], early_exit, oracle, run.start).reception() for run in runs]
        )

    def decode(self, received: Complex) -> "DecodedFrames":
        return DecodedFrames(self, np.ascontiguousarray(received, np.complex64), early_exit=True)

    def detect_with_priors(self, received: Complex, prior: Real, oracle: Oracle | None) -> Real:
        """The detector's LLRs by user, once it and the estimator have learned from these in place of a decoder's."""
        extrinsic, undone = self.in_grid_order(prior), np.zeros(len(received), bool)
        frames = self.open(received, oracle, 0)
        return self.by_user(self.loop(frames, lambda _, some: (extrinsic[some], undone[some]), 2).llr)

    def loop(self, frames: list[GridFrame], decoder: Decoder, passes: int) -> GridLoop:
        estimator = self.estimator
        if estimator.update and self.users > 1 and not (self.ignores_others or estimator.start):
            estimator = GridEstimator(partial(with_measured_interference, estimator.update))
        return GridLoop(frames, estimator, decoder, passes)

    @property
    def has_quick_pass(self) -> bool:
        """A custom initial estimate skips the fast path, as does treating the other users as noise."""
        return not (self.estimator.start or self.ignores_others)

    @property
    def own_layers(self) -> int:
        return self.settings.grid.streams // self.users

    def by_user(self, llr: Real) -> Real:
        return self._swapped(llr, (-1, self.users)).reshape(len(llr), self.users, -1)

    def in_grid_order(self, llr: Real) -> Real:
        return self._swapped(llr, (self.users, -1)).reshape(len(llr), -1)

    def open(self, received: Complex, oracle: Oracle | None, first: int) -> list[GridFrame]:
        """``first`` is the first frame's number in the oracle's batch."""
        settings = replace(self.settings, noise_var=oracle.noise_var) if oracle else self.settings
        kind = SingleUserFrame if self.ignores_others else GridFrame
        frames = [kind(settings, slots.reshape(*settings.grid.data.shape, -1)) for slots in received]
        if oracle:
            for n, frame in enumerate(frames):
                oracle.start(frame, first + n)
        return frames

    def _swapped(self, llr: Real, shape: tuple[int, int]) -> Real:
        """A user's LLRs of one element move as one item, which is many times faster."""
        item = f"V{4 * self.own_layers * self.settings.constellation.bits}"
        items = np.ascontiguousarray(llr, np.float32).reshape(len(llr), -1).view(item).reshape(len(llr), *shape)
        return np.ascontiguousarray(items.swapaxes(1, 2)).view(np.float32)


def _by_quality(llr: Real) -> Index:
    """Sort codewords by total |LLR|. The decoder's SIMD lanes wait for the slowest, so poor ones are grouped."""
    return np.argsort(abs(llr).sum(axis=-1), axis=None)


class _Outcome(NamedTuple):
    """One frame's part of a `Reception`."""

    channel: Complex
    first_channel: Complex
    selected: float
    snr_db: float
    hit: float = 0.0


class DecodedFrames:
    """Runs the loop, with every user's codewords in its decoder. A frame is done once the user's own have passed.

    With ``early_exit``, each frame first gets a `quick_pass`, and the loop only if that fails. A frame that is done
    then keeps the estimate with which it was detected, and reports it for its first slot only.
    """

    def __init__(
        self, receiver: OfdmReceiver, received: Complex, early_exit: bool, oracle: Oracle | None = None, first: int = 0
    ) -> None:
        self._receiver, self._code, self._own = receiver, receiver.code.word, receiver.blocks * receiver.code.count
        self._received, self._early_exit, self._outcomes = received, early_exit, dict[int, _Outcome]()
        codewords = (len(received), receiver.users * self._own)
        self._bits, self._passed = np.zeros((*codewords, self._code.message_bits), np.uint8), np.zeros(codewords, bool)
        self._llr = np.empty((len(received), self._own, self._code.coded_bits), np.float32)
        if early_exit and receiver.has_quick_pass:
            self._try_quick_pass()
        self._frames: dict[int, GridFrame] = {}
        rest = np.flatnonzero(~self._passed[:, : self._own].all(axis=1))
        for some in np.array_split(rest, len(receiver.runs(len(rest), early_exit=False))) if len(rest) else ():
            self._in_loop = some
            self._run_loop(receiver.open(received[some], oracle, first + some[0]))

    @property
    def llr(self) -> Real:
        """The LLRs with which the user's codewords were last decoded: (frames, blocks, coded bits)."""
        return self._by_block(self._llr)

    def equalised(self) -> list[Complex]:
        """Each frame's symbols of the user, in the order sent."""
        return [self._equalised(n)[:, : self._receiver.own_layers].ravel() for n in range(len(self._received))]

    def reception(self) -> Reception:
        *outcomes, hit = map(np.array, zip(*(self._outcomes[n] for n in range(len(self._received))), strict=True))
        return Reception(self._by_block(self._bits), self._by_block(self._passed).all(axis=2), *outcomes).with_hit(hit)

    def _equalised(self, n: int) -> Complex:
        if n in self._frames:
            return self._frames[n].equalised()
        quick = quick_pass(self._receiver.settings, self._received[n])  # keeping them all would overflow the cache
        assert quick
        return quick.equalised(self._receiver.settings.grid)

    def _try_quick_pass(self) -> None:
        receiver, own = self._receiver, self._receiver.own_layers
        for n, slots in enumerate(self._received):
            if quick := quick_pass(receiver.settings, slots, own):
                self._llr[n] = quick.llr.reshape(self._own, -1)
                channel, snr = quick.first_channel[None, :, :own], sum(quick.snr[:own].tolist()) / own
                self._outcomes[n] = _Outcome(channel, channel, 0.0, 10 * math.log10(max(snr, 1e-10)))
        if tried := list(self._outcomes):
            frames, words = np.divmod(_by_quality(self._llr[tried, :, ::_SAMPLING]), self._own)
            for first in range(0, len(words), _CODEWORDS_AT_ONCE):
                places = np.array(tried)[frames[first:][:_CODEWORDS_AT_ONCE]], words[first:][:_CODEWORDS_AT_ONCE]
                self._bits[places], self._passed[places], _ = self._code.decode(self._llr[places])

    def _run_loop(self, frames: list[GridFrame]) -> None:
        self._loop_frames, self._calls, self._information = frames, 0, np.full((len(frames), self._own), np.inf)
        self._extrinsic = np.zeros((len(frames), self._passed.shape[1], self._code.coded_bits), np.float32)
        self._certain = np.zeros(self._extrinsic.shape[:2], bool)  # where those are the codeword's own bits
        loop, own = self._receiver.loop(frames, self._decode, self._receiver.passes), self._receiver.own_layers
        done = dict(zip(self._in_loop.tolist(), frames if self._early_exit else loop.final_frames(), strict=True))
        self._frames |= done
        part = np.s_[:, :own, :1, :1] if self._early_exit else np.s_[:, :own]
        for (n, frame), first in zip(done.items(), loop.first_estimates, strict=True):
            channels = (whitening.undo(planes[part]) for planes, whitening in (frame.snapshot(), first))
            channel, first_channel = (each.reshape(-1, *each.shape[2:]) for each in channels)
            self._outcomes[n] = _Outcome(channel, first_channel, frame.used, frame.snr_db(own), frame.hit)

    def _decode(self, llr: Real, in_loop: Index) -> tuple[Real, Mask]:
        frames, is_own = self._in_loop[in_loop], np.arange(self._passed.shape[1]) < self._own
        by_word = self._receiver.by_user(llr).reshape(len(frames), len(is_own), -1)
        rows, words = np.nonzero(due := is_own & ~self._passed[frames])
        self._llr[frames[rows], words] = by_word[due]
        self._try(by_word, in_loop, due)
        done = self._passed[frames, : self._own].all(axis=1)
        if self._early_exit and not done.all():
            done[~done] = self._undecodable(by_word[~done, : self._own, ::_SAMPLING], in_loop[~done])
        learning = ~(done & self._early_exit)[:, None]  # only these need extrinsic LLRs and other users' codewords
        if not self._receiver.ignores_others and (due := ~is_own & ~self._passed[frames] & learning).any():
            self._try(by_word, in_loop, due & (abs(by_word[..., ::_SAMPLING]).mean(axis=2) > _MIN_MEAN_LLR))
        rows, words = np.nonzero(self._passed[frames] & ~self._certain[in_loop] & learning)
        self._extrinsic[in_loop[rows], words] = (
            self._code.encode(self._bits[frames[rows], words]) * (2 * VERIFIED_LLR) - VERIFIED_LLR
        )
        self._certain[in_loop[rows], words] = True
        return self._receiver.in_grid_order(self._extrinsic[in_loop]), done

    def _undecodable(self, llr: Real, in_loop: Index) -> Mask:
        """Whether none of a frame's remaining codewords can decode, from a sample of their LLRs.

        It is never so under interference, where the loop may still gain much.
        """
        size, self._calls = abs(llr), self._calls + 1
        doubt = np.exp(-size)
        information = 1 - np.mean(np.log1p(doubt) + size * doubt / (1 + doubt), axis=2) / math.log(2)
        information *= self._code.coded_bits / self._code.message_bits
        if self._receiver.users > self._received.shape[2]:
            weak = information < _MIN_INFORMATION[self._calls > 1]
        else:
            weak = (information < _STALLED_INFORMATION) & (abs(information - self._information[in_loop]) < _STALLED)
        self._information[in_loop] = information
        weak |= self._passed[self._in_loop[in_loop], : self._own]
        return weak.all(axis=1) & np.array([not self._loop_frames[n].interfered for n in in_loop])

    def _try(self, by_word: Real, in_loop: Index, due: Mask) -> None:
        if not due.any():
            return
        order = _by_quality(by_word[..., ::_SAMPLING])
        rows, words = np.divmod(order[due.ravel()[order]], due.shape[1])
        places = self._in_loop[in_loop[rows]], words
        self._bits[places], self._passed[places], extrinsic = self._code.decode(by_word[rows, words], soft=True)
        assert extrinsic is not None
        failed = ~self._passed[places]
        self._extrinsic[in_loop[rows[failed]], words[failed]] = unverified(_EXTRINSIC_SCALE * extrinsic[failed])

    def _by_block(self, codewords: Any) -> Any:
        return codewords[:, : self._own].reshape(len(codewords), self._receiver.blocks, -1)
