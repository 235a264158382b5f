"""The receiver loop of the flat links: estimate, detect, decode, and learn from the result."""

import math

import numpy as np

from rlchest.arrays import Bits, Complex, Index, Mask, Real
from rlchest.coding.code import Decoded
from rlchest.detection.posterior import Estimate
from rlchest.detection.table import ENUMERATING
from rlchest.estimation.envelope import may_hold_pulses
from rlchest.estimation.erasures import erase_non_finite
from rlchest.estimation.flat.memory import ChannelMemory
from rlchest.estimation.flat.rule import Detected, Rule
from rlchest.estimation.flat.table import ESTIMATORS, Estimator
from rlchest.estimation.reliability import hit_share, known_reliability, weighted
from rlchest.estimation.sufficient import SufficientStatistics, from_pilots
from rlchest.links.flat.config import ReceiverConfig
from rlchest.links.flat.pulses import shows_weak_pulses
from rlchest.links.flat.stages import LocalStages, Request, Stages
from rlchest.links.link import Reception, Truth

FINEST_STEP = 16  # slots that share a channel: the detector's vector width
_MIN_KNOWN_SLOTS = 64
_NOISY_BLOCK = 2.0  # a verified block with this many times the pilots' noise is searched for pulses
_EM_STEPS = 2  # before each decoding attempt; for equal work, more attempts gain more than more steps
_SYMBOLS_AT_ONCE = 1 << 17  # of independent blocks: enough to fill the SIMD lanes, within the cache


class FrameLoop:
    """Receives a batch of frames, shaped (frames, slots, rx), with or without their preambles.

    Blocks follow each other, since each informs the next; frames run side by side. ``suspect`` is the result
    of `may_hold_pulses`, if the caller already has it.
    """

    def __init__(
        self,
        config: ReceiverConfig,
        received: Complex,
        stages: Stages | None = None,
        truth: Truth | None = None,
        suspect: Mask | None = None,
    ) -> None:
        count, slots, rx = received.shape
        known = config.known[config.blocks * config.block_slots - slots :]
        received, erased = erase_non_finite(received)
        self._received, self._known = received, np.repeat(known[None], count, axis=0)
        self.suspect = may_hold_pulses(received) if suspect is None else suspect
        self._erased_slots, self._erased, erased_known = erased, None, None
        if erased is not None:
            erased_known, self._erased = (
                erased[:, : len(known)],
                erased[:, len(known) :].reshape(count, config.blocks, -1),
            )
        self.config, self._truth = config, truth
        self._estimator = ESTIMATORS.get(config.estimator, Estimator())
        self._data = received[:, len(known) :].reshape(count, config.blocks, config.block_slots, rx)
        self._stages = stages or LocalStages(config, self._data, self.suspect, self._erased)
        # A few pilots cannot show a pulse by themselves.
        suspect = self.suspect | (len(known) >= _MIN_KNOWN_SLOTS)
        pilots, self._known_reliability = _from_known(received[:, : len(known)], self._known, suspect, erased_known)
        self._max_noise = _NOISY_BLOCK * _noise_power(pilots)
        self.memory = ChannelMemory(
            pilots,
            times=np.r_[-len(known) / 2, (np.arange(config.blocks) + 0.5) * config.block_slots],
            least_squares=self._estimator.least_squares,
            tracking=config.tracking,
        )
        grid = (count, config.blocks)
        self.bits = np.zeros((*grid, config.code.message_bits), np.uint8)
        self.crc_ok, self.verified_hit = np.zeros(grid, bool), np.zeros(grid)
        self.extrinsic = np.zeros((*grid, config.code.coded_bits * (config.passes > 1)), np.float32)
        self.first_channel = np.zeros((*grid, rx, known.shape[1]), np.complex64)
        self.selected = np.zeros(count)

    @property
    def _learns(self) -> bool:
        """Whether the data changes the estimate. ``genie`` has no rule, since it is given the symbols."""
        return self._estimator.rule is not None or self.config.estimator == "genie"

    def first_pass(self, *, early_exit: bool = False) -> None:
        """Decode every block once, with the estimate from the known symbols and the blocks before it.

        ``early_exit`` first tries all blocks with the pilots' estimate, and learns only in frames where one fails.
        """
        rule, frames = self._estimator.rule, np.arange(len(self._data))
        if early_exit or not self._learns:
            self._decode_with_pilots()
            if not self._learns:
                return
            failed = ~self.crc_ok.all(axis=1)
            frames = frames[failed]
            for some in self._runs(self.crc_ok & failed[:, None]) if self.config.reconstruct else ():
                self._record_known(*some, self._reconstructed(self.bits[some]))
        for block in range(self.config.blocks if len(frames) else 0):
            if len(due := frames[~(self.crc_ok[frames, block] & self.config.reconstruct)]):
                self._decode_and_learn(rule, due, np.full_like(due, block))
            self.memory.learn_rate(frames, range(block, block + 1))
        self.selected = self.memory.rows.used[:, 1:].mean(axis=1) / self.config.block_slots

    def _decode_with_pilots(self) -> None:
        frames = np.arange(len(self._data))
        same = None if self.config.estimator == "perfect" else self.memory.estimate(frames, 0 * frames)
        if same:
            self.first_channel[:] = same.channel[:, None]
        clean = ~self.suspect if self._erased is None else ~(self.suspect | self._erased.any(axis=(1, 2)))
        for kind in (True, False):  # apart, since one suspect frame makes a whole run costly
            for some in self._runs(np.broadcast_to((clean == kind)[:, None], self.crc_ok.shape)):
                estimate = Estimate(*(part[some[0]] for part in same)) if same else self._first_estimate(*some)
                self._try(Request(*some, estimate, quick=kind and self._learns))

    def _decode_and_learn(self, rule: Rule | None, frames: Index, blocks: Index) -> None:
        estimate = self._first_estimate(frames, blocks)
        if rule is None:
            self._decode(frames, blocks, estimate)
            self._record_known(frames, blocks, self._true_symbols(blocks[0]))
        elif self._estimator.by_subblock:
            self._decode(frames, blocks, self._learn_by_subblock(rule, frames, blocks))
        else:
            unverified = self._decode(frames, blocks, estimate)
            self._learn(rule, frames[unverified], blocks[unverified])

    def revisit(self) -> None:
        """Try the failed blocks again with the whole frame's estimate.

        First come the refiner's rounds. Then come the further passes, in which the decoder's extrinsic LLRs are
        the detector's priors; a block leaves those once its bits stop changing.
        """
        if (refiner := self._estimator.refiner) and self.config.revisits:
            for _ in range(self.config.revisits):
                self._retry(~self.crc_ok, [refiner] * _EM_STEPS, with_prior=False)
        else:
            self._retry_weak_pulses()
        rule, unsettled = refiner or self._estimator.rule, ~self.crc_ok
        for _ in range(self.config.passes - 1):
            before = self.bits.copy()
            self._retry(unsettled, [rule] if rule else [], with_prior=True)
            unsettled &= ~self.crc_ok & (self.bits != before).any(axis=2)

    def _retry_weak_pulses(self) -> None:
        """Pulses weaker than the signal escape the power test, and show only in the residuals of failed blocks."""
        if not (failed := ~self.crc_ok & ~self.suspect[:, None]).any():
            return
        frames, hit = np.arange(len(failed)), np.zeros_like(failed)
        failed &= shows_weak_pulses(self.memory.estimate(frames, 0 * frames))[:, None]
        for request in self._requests(failed, with_prior=False):
            if (reliability := self._stages.posterior(request).reliability) is not None:
                hit[request.frames, request.blocks] = reliability.reshape(len(request.frames), -1).min(axis=1) < 1
        for request in self._requests(hit, with_prior=False):
            self._decode(*request[:4])

    def _retry(self, chosen: Mask, steps: list[Rule], with_prior: bool) -> None:
        if not chosen.any():
            return
        for rule in steps:
            learned = [(each, self._statistics(rule, each)) for each in self._requests(chosen, with_prior)]
            for request, statistics in learned:
                self.memory.record(request.frames, request.blocks, statistics)
        self.memory.learn_rate(np.flatnonzero(chosen.any(axis=1)), range(self.config.blocks))
        for request in self._requests(chosen, with_prior):
            self._decode(*request[:4])

    def reception(self) -> Reception:
        frames, channel = np.arange(len(self._data)), self.first_channel
        noise = self.memory.estimate(frames, 0 * frames).noise
        if (has_learned := self.memory.rows.used[:, 1:].any(axis=1, keepdims=True)).any():
            channel, learned = channel.copy(), np.nonzero(np.broadcast_to(has_learned, self.crc_ok.shape))
            channel[learned] = self.memory.estimate(*learned).channel
        noise_var = np.einsum("frr->fr", noise).real
        power = np.mean(abs(channel.astype(complex)) ** 2, axis=(1, 3))
        snr_db = 10 * np.log10(np.maximum(self.config.noise_var_at_0_db * np.mean(power / noise_var, axis=1), 1e-10))
        reception = Reception(self.bits, self.crc_ok, channel, self.first_channel, self.selected, snr_db)
        detected = self._stages.hit if isinstance(self._stages, LocalStages) else 0.0
        return reception.with_hit(np.where(self.verified_hit > 0, self.verified_hit, detected).mean(axis=1))

    def _runs(self, chosen: Mask) -> list[tuple[Index, Index]]:
        """The frames and blocks where ``chosen`` is set, a cache-sized run at a time."""
        frames, blocks = np.nonzero(chosen)
        step = 32 * max(_SYMBOLS_AT_ONCE // (32 * self._data[0, 0].size), 1)
        return [(frames[n : n + step], blocks[n : n + step]) for n in range(0, len(frames), step)]

    def _requests(self, chosen: Mask, with_prior: bool) -> list[Request]:
        """All are made before any is served, so that no block's estimate depends on where a run ends."""
        return [
            Request(*some, self._estimate(*some), self.extrinsic[some] if with_prior else None)
            for some in self._runs(chosen)
        ]

    def _estimate(self, frames: Index, blocks: Index) -> Estimate:
        if self._truth and self.config.estimator == "perfect":
            return self._true_estimate(self._truth, frames, blocks)
        return self.memory.estimate(frames, blocks)

    def _first_estimate(self, frames: Index, blocks: Index) -> Estimate:
        estimate = self._estimate(frames, blocks)
        by_block = estimate.channel.reshape(len(frames), -1, *estimate.channel.shape[1:])
        self.first_channel[frames, blocks] = by_block[:, 0] if by_block.shape[1] == 1 else by_block.mean(axis=1)
        return estimate

    def _decode(self, frames: Index, blocks: Index, estimate: Estimate, prior: Real | None = None) -> Mask:
        """Decode these blocks, and reconstruct those that pass. Returns which were not reconstructed."""
        decoded = self._try(Request(frames, blocks, estimate, prior))
        passed = decoded.crc_ok & (self.config.reconstruct and self._estimator.rule is not None)
        if passed.any():
            self._record_known(frames[passed], blocks[passed], self._reconstructed(decoded.bits[passed]))
        return ~passed

    def _try(self, request: Request) -> Decoded:
        (frames, blocks), decoded = request[:2], self._stages.decode(request)
        self.bits[frames, blocks], self.crc_ok[frames, blocks] = decoded.bits, decoded.crc_ok
        if decoded.extrinsic is not None:
            self.extrinsic[frames, blocks] = decoded.extrinsic
        return decoded

    def _reconstructed(self, bits: Bits) -> Complex:
        """Shapes: (blocks, message bits) -> (blocks, block_slots, tx)."""
        symbols = self.config.constellation.map(self.config.code.encode(bits))
        return symbols.reshape(len(bits), self.config.block_slots, -1)

    def _record_known(self, frames: Index, blocks: Index, symbols: Complex) -> None:
        erased = None if self._erased is None else self._erased[frames, blocks]
        received, suspect = self._data[frames, blocks], self.suspect[frames]
        statistics, reliability = _from_known(received, symbols, suspect, erased)
        if (noisy := ~suspect & (_noise_power(statistics) > self._max_noise[frames])).any():
            statistics, reliability = _from_known(received, symbols, suspect | noisy, erased)
        self.memory.record(frames, blocks, statistics)
        self._note_reliability(frames, blocks, reliability)

    def _note_reliability(self, frames: Index, blocks: Index, reliability: Real | None) -> None:
        if reliability is not None:
            self.verified_hit[frames, blocks] = hit_share(reliability.reshape(len(frames), -1))

    def _statistics(self, rule: Rule, request: Request) -> SufficientStatistics:
        frames, blocks, posterior = request.frames, request.blocks, self._stages.posterior(request)
        return rule(
            Detected(
                weighted(self._data[frames, blocks, request.slots], posterior.reliability),
                posterior,
                self.config.detector in ENUMERATING,
                self.memory.information(frames, blocks),
                self.memory.ridge[frames],
                self.config.backup_samples,
                self.config.discount,
                posterior.reliability,
            )
        )

    def _learn(self, rule: Rule, frames: Index, blocks: Index) -> None:
        if len(frames):
            request = Request(frames, blocks, self.memory.estimate(frames, blocks))
            self.memory.record(frames, blocks, self._statistics(rule, request))

    def _learn_by_subblock(self, rule: Rule, frames: Index, blocks: Index) -> Estimate:
        """Learn from each sub-block in turn. Returns the estimate that each was detected with."""
        estimates, total, length = [], None, self.config.subblock_slots
        for start in range(0, self.config.block_slots, length):
            estimates.append(self.memory.estimate(frames, blocks))
            new = self._statistics(rule, Request(frames, blocks, estimates[-1], slots=slice(start, start + length)))
            total = new if total is None else SufficientStatistics(*map(np.add, total, new))
            self.memory.record(frames, blocks, total)
        by_frame = (np.stack(parts, axis=1) for parts in zip(*estimates, strict=True))
        return Estimate(*(part.reshape(-1, *part.shape[2:]) for part in by_frame))

    def _true_symbols(self, block: int) -> Complex:
        assert self._truth
        first = self.config.pilot_slots + block * self.config.block_slots
        return self._truth.symbols[:, first : first + self.config.block_slots]

    def _true_estimate(self, truth: Truth, frames: Index, blocks: Index) -> Estimate:
        """A changing channel is given as its mean over every `FINEST_STEP` slots."""
        _, slots, rx, tx = truth.channel.shape
        if slots == 1:
            channel = truth.channel[frames, 0]
        else:
            data = truth.channel[:, self.config.pilot_slots :].reshape(*self._data.shape, tx)[frames, blocks]
            channel = data.reshape(-1, math.gcd(self.config.block_slots, FINEST_STEP), rx, tx).mean(axis=1)
        return Estimate(channel, np.broadcast_to(truth.noise_var * np.eye(rx), (len(channel), rx, rx)))


def _noise_power(statistics: SufficientStatistics) -> Real:
    return np.einsum("nrr->n", statistics.residual).real / np.maximum(statistics.degrees_of_freedom, 1)


def _from_known(
    received: Complex, symbols: Complex, suspect: Mask, erased: Mask | None
) -> tuple[SufficientStatistics, Real | None]:
    """The statistics of known symbols, and each slot's reliability. Pulses are looked for in the ``suspect`` rows."""
    if erased is None and not suspect.any():
        return from_pilots(received, symbols), None
    reliability = np.ones(received.shape[:2], np.float32) if erased is None else (~erased).astype(np.float32)
    received, symbols = np.ascontiguousarray(received), weighted(symbols, reliability)
    for n in np.flatnonzero(suspect):
        reliability[n] *= known_reliability(received[n], symbols[n])
    return from_pilots(weighted(received, reliability), weighted(symbols, reliability), None, reliability), reliability
