"""The LTE turbo code (3GPP TS 36.212, 5.1.3.2), rate-matched to a block, and its scaled max-log decoder."""

from typing import Any

import numpy as np

from rlchest.arrays import Bits, Index, Mask, Real
from rlchest.coding.code import Decoded
from rlchest.coding.crc import CRC_BITS, append_crc, crc_terms
from rlchest.coding.lanes import LEVEL_LIMIT, SLICE_BITS, from_lanes, from_slices, to_lanes, to_slices
from rlchest.coding.qpp import SIZES, qpp
from rlchest.coding.sequences import permutation
from rlchest.coding.trellis import BRANCH_LIMIT, bcjr, encode_parity, trellis
from rlchest.errors import InputError
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.simd import if_greater, load_register, maximum, minimum, register_lanes, store, zeroed

_SYSTEMATIC, _PARITY = 0, 1
_PRIOR_LIMIT = BRANCH_LIMIT - 2 * LEVEL_LIMIT


class TurboCode:
    """A `Code` of ``coded_bits`` bits: the largest LTE block size, CRC included, of at most that ``rate``.

    The systematic and tail bits are all sent. Parity bits fill the rest, evenly spread and shared by the two
    encoders; any positions left repeat bits. A fixed interleaver then spreads each kind over antennas and over
    a constellation's strong and weak bits.
    """

    def __init__(
        self,
        coded_bits: int,
        rate: float,
        *,
        iterations: int = 8,
        polynomials: tuple[int, int] = (0o13, 0o15),
    ) -> None:
        room = int(coded_bits * rate + 1e-9)
        if not SIZES[0] <= room <= SIZES[-1]:
            raise InputError(
                f"a block has room for {room} bits before coding, but the turbo code takes {SIZES[0]} to "
                f"{SIZES[-1]}; make the block {'longer' if room < SIZES[0] else 'shorter'}"
            )
        self.size = max(size for size in SIZES if size <= room)
        self.message_bits, self.coded_bits = self.size - CRC_BITS, coded_bits
        self.iterations = iterations
        self._trellis = trellis(*polynomials)
        self._interleaver = qpp(self.size)
        self._shape = (2, 2, self.size + self._trellis.memory)  # encoder, systematic or parity, step
        self.sent = self._match_rate()[permutation("rlchest bits", coded_bits)]
        terms, of_zeros = crc_terms(self.size)
        self._check = terms[self._interleaver].view(np.int16), int(np.uint16(of_zeros).view(np.int16))

    def _match_rate(self) -> Index:
        """Where each sent bit is in the flattened `streams`."""
        place = np.arange(np.prod(self._shape)).reshape(self._shape)
        always = np.concatenate([place[0, _SYSTEMATIC, : self.size], place[..., self.size :].ravel()])
        count = min(self.coded_bits - len(always), 2 * self.size)
        index = np.arange(count)
        parity = place[index % 2, _PARITY, index * self.size // count]
        return np.resize(np.concatenate([always, parity]), self.coded_bits)

    def streams(self, blocks: Bits) -> Bits:
        """Both encoders' output, tails included: (n, size) -> (n, encoder, systematic or parity, step)."""
        return self._encoded(blocks, np.arange(np.prod(self._shape))).reshape(-1, *self._shape)

    def encode(self, messages: Bits) -> Bits:
        return self._encoded(append_crc(messages), self.sent)

    def _encoded(self, blocks: Bits, places: Index) -> Bits:
        if blocks.shape[1] != self.size:
            raise InputError(f"expected blocks of {self.size} bits with their CRC, not {blocks.shape[1]}")
        coded, streams = np.empty((len(blocks), len(places)), np.uint8), np.empty(self._shape, np.uint16)
        _encode(self._trellis.taps, self._interleaver, places, np.ascontiguousarray(blocks, np.uint8), streams, coded)
        return coded

    def decode(self, llr: Real, *, soft: bool = False, early_stop: bool = True) -> Decoded:
        """With ``early_stop`` a codeword is final after the first iteration at which its CRC passes."""
        if llr.ndim != 2 or llr.shape[1] != self.coded_bits:
            raise InputError(f"expected LLRs shaped (codewords, {self.coded_bits}), not {llr.shape}")
        bits, crc_ok = np.empty((len(llr), self.message_bits), np.uint8), np.empty(len(llr), bool)
        extrinsic = np.empty((len(llr) if soft else 0, self.coded_bits), np.float32)
        _decode(
            self._trellis.orders,
            self._trellis.memory,
            (self.sent, self._interleaver, *self._check),
            self.iterations,
            early_stop,
            np.ascontiguousarray(llr, np.float32),
            (bits, crc_ok, extrinsic),
        )
        return Decoded(bits, crc_ok, extrinsic if soft else None)


@kernel
def _encode(taps: Index, interleaver: Index, places: Index, blocks: Bits, streams: Index, coded: Bits) -> None:
    """``coded`` gets these ``places`` of the flattened `TurboCode.streams`. ``streams`` is bit-slice workspace."""
    chosen = np.empty(len(places), np.uint16)
    for first in range(0, len(blocks), SLICE_BITS):
        to_slices(blocks, first, streams[0, _SYSTEMATIC])
        for k in range(len(interleaver)):
            streams[1, _SYSTEMATIC, k] = streams[0, _SYSTEMATIC, np.uintp(interleaver[k])]
        for encoder in range(2):
            encode_parity(taps, streams[encoder, _SYSTEMATIC], streams[encoder, _PARITY], len(interleaver))
        for n in range(len(places)):
            chosen[n] = streams.flat[np.uintp(places[n])]
        from_slices(chosen, first, coded)


@leaf
def _as_prior(extrinsic: Any) -> Any:
    """Scale extrinsic LLRs by 3/4 to offset max-log's overconfidence, and clip them to keep state metrics in range."""
    return maximum(minimum(extrinsic - ((extrinsic + 2) >> 2), _PRIOR_LIMIT), -_PRIOR_LIMIT)


@leaf
def _iterate(
    orders: Any,
    code: Any,
    channel: Index,
    inputs: Index,
    alphas: Index,
    gained: Index,
    soft: bool,
    ones: Index,
) -> Any:
    """One pass of each decoder. Sets ``ones`` to the decisions and returns their CRC, 0 for a pass."""
    _, interleaver, crc_term, crc_of_zeros = code
    wanted = gained.shape[2] if soft else 0
    bcjr(orders, inputs[0], channel[0, _PARITY], alphas, gained[0, _SYSTEMATIC], gained[0, _PARITY, :wanted])
    for k, bit in enumerate(interleaver):
        prior = _as_prior(load_register(gained, (0, _SYSTEMATIC, bit)))
        store(inputs, (1, k), load_register(channel, (0, _SYSTEMATIC, bit)) + prior)
    bcjr(orders, inputs[1], channel[1, _PARITY], alphas, gained[1, _SYSTEMATIC], gained[1, _PARITY, :wanted])
    crc = load_register(ones, 0) * 0 + crc_of_zeros
    for k, bit in enumerate(interleaver):
        second = load_register(gained, (1, _SYSTEMATIC, k))
        store(inputs, (0, bit), load_register(channel, (0, _SYSTEMATIC, bit)) + _as_prior(second))
        posterior = load_register(inputs, (1, k)) + second
        store(ones, bit, if_greater(posterior, 0, 1, 0))
        crc ^= if_greater(posterior, 0, crc_term[k], 0)
        if soft:  # a systematic bit gains from both decoders
            both = _as_prior(load_register(gained, (0, _SYSTEMATIC, bit))) + _as_prior(second)
            store(gained, (0, _SYSTEMATIC, bit), both)
    return crc


@leaf
def _keep(running: Any, latest: Index, kept: Index) -> None:
    for row in range(len(kept)):
        store(kept, row, if_greater(running, 0, load_register(latest, row), load_register(kept, row)))


@kernel
def _decode(
    orders: Any,
    memory: int,
    code: Any,
    iterations: int,
    early_stop: bool,
    llr: Real,
    results: tuple[Bits, Mask, Real],
) -> None:
    bits, crc_ok, extrinsic = results
    sent, size, soft = code[0], len(code[1]), len(extrinsic) > 0
    steps, lanes = size + memory, register_lanes()
    channel, gained = zeroed((2, 2, steps, lanes), np.int16), zeroed((2, 2, steps, lanes), np.int16)
    inputs, alphas = (
        zeroed((2, steps, lanes), np.int16),
        zeroed((steps, 1 << memory, lanes), np.int16),
    )
    ones, kept_ones = zeroed((size, lanes), np.int16), zeroed((size, lanes), np.int16)
    kept_gain = zeroed((4 * steps if soft else 0, lanes), np.int16)
    running, crc = zeroed((lanes,), np.int16), zeroed((lanes,), np.int16)
    channel_rows, gained_rows = channel.reshape(-1, lanes), gained.reshape(-1, lanes)
    in_order = np.empty(size, np.intp)
    for k in range(size):
        in_order[k] = k

    for first in range(0, len(llr), lanes):
        codewords = min(lanes, len(llr) - first)
        channel_rows.fill(0)
        scales = to_lanes(llr[first : first + codewords], sent, channel_rows)
        for encoder in range(2):
            for k in range(steps):
                store(inputs, (encoder, k), load_register(channel, (encoder, _SYSTEMATIC, k)))
        for codeword in range(lanes):
            running[codeword] = codeword < codewords

        for iteration in range(iterations):
            store(crc, 0, _iterate(orders, code, channel, inputs, alphas, gained, soft, ones))
            if early_stop or iteration == iterations - 1:
                _keep(load_register(running, 0), ones, kept_ones)
                _keep(load_register(running, 0), gained_rows, kept_gain)
                left = 0
                for codeword in range(codewords):
                    if crc[codeword] == 0:
                        running[codeword] = 0
                    left += running[codeword]
                if not left:
                    break

        from_lanes(kept_ones, in_order, bits[first : first + codewords])
        for codeword in range(codewords):
            crc_ok[first + codeword] = not running[codeword]
        if soft:
            from_lanes(kept_gain, sent, extrinsic[first : first + codewords])
            for codeword in range(codewords):
                for n in range(len(sent)):
                    extrinsic[first + codeword, n] /= scales[codeword]
