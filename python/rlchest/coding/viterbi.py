"""The 64-state (133, 171) convolutional code: its encoder, and Viterbi and max-log BCJR decoders.

One codeword is decoded at a time, with the states in the lanes. A state is the last six inputs, the newest in
bit 0. States ``j`` and ``j + 32`` both lead to ``2j`` and ``2j + 1``, and the four branches of that butterfly have
one metric up to sign, since both generators tap both ends of the register.
"""

from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Bits, Index, Real
from rlchest.coding.puncturing import Puncturing
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import (
    INT_LANES,
    add_saturated,
    deinterleave,
    greater_lanes,
    if_greater,
    interleave,
    load,
    max_of_lanes,
    maximum,
    splat,
    stack,
    store,
    subtract_saturated,
    unstack,
    zeroed,
)

TAIL_BITS = 6
UNKNOWN = 2  # in an array of known input bits
MAX_LLR = 40.0  # the largest extrinsic LLR

# Metrics of possible states differ by at most 24 levels of this size, and drift by at most 16 more between
# normalisations, so they stay clear of `_IMPOSSIBLE`.
_LEVEL_LIMIT = 511
_NORMALISE_EVERY = 8
_IMPOSSIBLE = -32768
# Changing one input changes ten coded bits, so only a known input can put a coded bit's two values further apart.
_FORCED = 20 * _LEVEL_LIMIT
# Strong LLRs are clipped (at 64) rather than allowed to coarsen the step: the weak ones are those that decide.
_COARSEST_STEP = 1 / 8
_MEAN_LEVEL = 48  # where all LLRs are weak, the step shrinks to give this; the limit is then ten times the mean
_SEGMENT = 128  # steps whose forward metrics are held at once: 16 kB, half of a first-level cache

# The sign of each generator's output on the branch from state j to 2j. The masks are the taps at delays 1 to 5.
_SIGNS = np.array([[2 * ((j & taps).bit_count() & 1) - 1 for j in range(32)] for taps in (0b10110, 0b00111)], np.int16)


def encode(bits: Bits, puncturing: Puncturing) -> Bits:
    """Encode from state 0. Shapes: (blocks * puncturing.inputs,) -> (blocks * len(puncturing.sent),)."""
    if len(bits) % puncturing.inputs:
        raise InputError(f"cannot encode {len(bits)} bits; give a multiple of {puncturing.inputs}")
    padded = np.concatenate([np.zeros(TAIL_BITS, np.uint8), np.asarray(bits, np.uint8)])
    delayed = [padded[TAIL_BITS - delay : len(padded) - delay] for delay in range(TAIL_BITS + 1)]
    shared = delayed[0] ^ delayed[2] ^ delayed[3] ^ delayed[6]
    pairs = np.stack([shared ^ delayed[5], shared ^ delayed[1]], axis=1)
    return pairs.reshape(-1, 2 * puncturing.inputs).take(puncturing.sent, axis=1).ravel()


class ViterbiPass(NamedTuple):
    """The likeliest input bits, and what `extrinsic` needs to go on from them."""

    bits: Bits
    puncturing: Puncturing
    known: Bits
    levels: Index  # (2 * steps,), the quantised LLRs, with 0 for a punctured bit
    step: float  # the LLR of one level
    checkpoints: Index  # (segments, 64), the forward metrics at each segment's start

    def extrinsic(self) -> Real:
        """Max-log BCJR: each sent bit's a-posteriori LLR minus its input LLR, within `MAX_LLR`, in input order."""
        every = np.empty(len(self.levels), np.float32)
        _bcjr(self.levels, self.step, self.known, _SIGNS, self.checkpoints, every)
        return every.reshape(-1, 2 * self.puncturing.inputs).take(self.puncturing.sent, axis=1).ravel()


def viterbi(llr: Real, puncturing: Puncturing, known: Bits | None = None) -> ViterbiPass:
    """Decode a codeword that starts in state 0 and ends in any. A positive LLR means 1, and NaN is an erasure.

    ``known`` has 0, 1 or `UNKNOWN` for each input bit; a tail is given that way. The workspace is 13 bytes a step.
    """
    llr = np.ascontiguousarray(llr, np.float32).ravel()
    blocks, extra = divmod(len(llr), len(puncturing.sent))
    steps = blocks * puncturing.inputs
    if extra or not blocks:
        raise InputError(f"cannot decode {len(llr)} LLRs; give a positive multiple of {len(puncturing.sent)}")
    known = np.full(steps, UNKNOWN, np.uint8) if known is None else np.array(known, np.uint8)
    if known.shape != (steps,):
        raise InputError(f"these LLRs carry {steps} input bits, but the known bits have shape {known.shape}")
    levels, bits = np.zeros(2 * steps, np.int16), np.empty(steps, np.uint8)
    checkpoints = np.empty((-(-steps // _SEGMENT), 2 * INT_LANES), np.int16)
    step = _quantise(llr, puncturing.sent, levels.reshape(blocks, -1))
    _viterbi(levels, known, _SIGNS, checkpoints, bits)
    return ViterbiPass(bits, puncturing, known, levels, step, checkpoints)


@kernel
def _quantise(llr: Real, sent: Index, levels: Index) -> float:
    """Round the LLRs into their places in ``levels`` (blocks, 2 * inputs), and return the step."""
    zero, limit, total = np.float32(0), np.float32(_LEVEL_LIMIT), np.float32(0)
    strongest = np.float32(_LEVEL_LIMIT * _COARSEST_STEP)
    for n in range(len(llr)):
        size = abs(llr[n])
        total += size if size < strongest else strongest if size >= strongest else zero
    step = min(max(float(total) / (len(llr) * _MEAN_LEVEL), 1e-30), _COARSEST_STEP)
    scale, rounded = np.float32(1 / step), np.empty(len(llr), np.int16)
    for n in range(len(llr)):
        level = llr[n] * scale
        level = level if level == level else zero
        level = level if level < limit else limit
        rounded[n] = np.int32(np.rint(level if level > -limit else -limit))
    for block in range(len(levels)):
        source, target = rounded[block * len(sent) :], levels[block]
        for n in range(len(sent)):
            target[sent[n]] = source[n]
    return step


@leaf
def _normalised(low: Any, high: Any) -> Any:
    best = max_of_lanes(maximum(low, high))
    return subtract_saturated(low, best), subtract_saturated(high, best)


@leaf
def _allowed(even: Any, odd: Any, known: int) -> Any:
    """The metrics of the states after inputs 0 and 1, with those that a known input rules out made impossible."""
    if known >= UNKNOWN:
        return even, odd
    return (splat(_IMPOSSIBLE, 1), odd) if known else (even, splat(_IMPOSSIBLE, 1))


@leaf
def _forward(low: Any, high: Any, gamma: Any, known: int) -> Any:
    """One add-compare-select step from the metrics of states 0 to 31 and 32 to 63.

    Returns the next ones and, for inputs 0 and 1, a bit per butterfly that is set if its upper state survives.
    """
    low_0, high_0 = add_saturated(low, gamma), subtract_saturated(high, gamma)
    low_1, high_1 = subtract_saturated(low, gamma), add_saturated(high, gamma)
    even, odd = _allowed(maximum(high_0, low_0), maximum(high_1, low_1), known)
    low, high = unstack(interleave(even, odd))
    return low, high, greater_lanes(high_0, low_0), greater_lanes(high_1, low_1)


@kernel
def _viterbi(levels: Index, known: Bits, signs: Index, checkpoints: Index, bits: Bits) -> None:
    steps = len(bits)
    sign_a, sign_b = load(signs, 0), load(signs, 1)
    survivors, metrics = np.empty(steps, np.uint64), np.full(2 * INT_LANES, _IMPOSSIBLE, np.int16)
    metrics[0] = 0
    low, high = load(metrics, 0), load(metrics, INT_LANES)
    for first in range(0, steps, _NORMALISE_EVERY):
        if first % _SEGMENT == 0:
            store(checkpoints, first // _SEGMENT, stack(low, high))
        low, high = _normalised(low, high)
        pairs, given, chosen = levels[2 * first :], known[first:], survivors[first:]
        for k in range(min(_NORMALISE_EVERY, steps - first)):
            gamma = sign_a * pairs[2 * k] + sign_b * pairs[2 * k + 1]
            low, high, even, odd = _forward(low, high, gamma, given[k])
            chosen[k] = np.uint64(even) | np.uint64(odd) << np.uint64(32)

    store(metrics, 0, stack(low, high))
    state = 0
    for other in range(2 * INT_LANES):
        if metrics[other] > metrics[state]:
            state = other
    for k in range(steps - 1, -1, -1):
        bits[k] = state & 1
        upper = np.int64(survivors[np.uint64(k)]) >> (state >> 1 | (state & 1) << 5) & 1
        state = state >> 1 | int(upper) << 5


@leaf
def _difference(sign: Any, same: Any, inverted: Any) -> int:
    """The metric of the best path on which a generator outputs 1, minus that of the best on which it outputs 0."""
    one, zero = if_greater(sign, 0, same, inverted), if_greater(sign, 0, inverted, same)
    return max_of_lanes(one) - max_of_lanes(zero)


@kernel
def _bcjr(levels: Index, step: float, known: Bits, signs: Index, checkpoints: Index, extrinsic: Real) -> None:
    """Work back through the segments, computing each one's forward metrics again from its checkpoint."""
    sign_a, sign_b = load(signs, 0), load(signs, 1)
    alphas, gammas = zeroed((_SEGMENT, 2 * INT_LANES), np.int16), zeroed((_SEGMENT, INT_LANES), np.int16)
    differences = np.empty(2 * _SEGMENT, np.int32)
    beta_low = beta_high = splat(0, 1)
    for segment in range(len(checkpoints) - 1, -1, -1):
        first = segment * _SEGMENT
        count = min(_SEGMENT, len(known) - first)
        pairs, given, out = levels[2 * first :], known[first:], extrinsic[2 * first :]
        low, high = load(checkpoints, (segment, 0)), load(checkpoints, (segment, INT_LANES))
        for k in range(count):
            if k % _NORMALISE_EVERY == 0:
                low, high = _normalised(low, high)
            gamma = sign_a * pairs[2 * k] + sign_b * pairs[2 * k + 1]
            store(gammas, k, gamma)
            store(alphas, k, stack(low, high))
            low, high, _, _ = _forward(low, high, gamma, given[k])

        for k in range(count - 1, -1, -1):
            gamma = load(gammas, k)
            even, odd = deinterleave(beta_low, beta_high)
            even, odd = _allowed(even, odd, given[k])
            low_0, high_0 = add_saturated(even, gamma), subtract_saturated(even, gamma)
            low_1, high_1 = subtract_saturated(odd, gamma), add_saturated(odd, gamma)
            low, high = load(alphas, (k, 0)), load(alphas, (k, INT_LANES))
            same = maximum(add_saturated(low, low_0), add_saturated(high, high_1))
            inverted = maximum(add_saturated(low, low_1), add_saturated(high, high_0))
            differences[np.uint64(2 * k)] = _difference(sign_a, same, inverted)
            differences[np.uint64(2 * k + 1)] = _difference(sign_b, same, inverted)
            beta_low, beta_high = maximum(low_0, low_1), maximum(high_0, high_1)
            if k % _NORMALISE_EVERY == 0:
                beta_low, beta_high = _normalised(beta_low, beta_high)

        # A bit adds its level to one path and takes it from the other, so a difference is twice an LLR.
        half_step, most = np.float32(step / 2), np.float32(MAX_LLR)
        for n in range(2 * count):
            value = np.float32(differences[n] - 2 * pairs[n]) * half_step
            value = most if (value > most) | (differences[n] > _FORCED) else value
            out[n] = -most if (value < -most) | (differences[n] < -_FORCED) else value
