"""The DATA field (17.3.5): scrambling, tail and pad around the channel code, and the checks that find its frames.

Coded bits and LLRs are in the order of a grid: by symbol, data tone, stream and bit. Positive means 1.
"""

from functools import lru_cache

import numpy as np

from rlchest.arrays import Bits, Index, Mask, Real
from rlchest.coding.viterbi import MAX_LLR, UNKNOWN, ViterbiPass
from rlchest.errors import InputError
from rlchest.runtime.cache import cached_arrays
from rlchest.runtime.jit import kernel
from rlchest.wifi.formats.packet import SERVICE_BITS, Packet
from rlchest.wifi.mac import DELIMITER_BYTES, FCS_BYTES, fcs_passes, subframes
from rlchest.wifi.scrambler import PERIOD, scramble, scrambler_bits, seed_of

_SERVICE_BYTES = SERVICE_BITS // 8
_NO_BITS = np.zeros(0, np.uint8)
_SEED_BITS = 7  # of SERVICE. The other nine are reserved, so they may have any value.
# Some transmitters (openwifi) pad with other bits than the standard's. Those contradict half of the LLRs' weight,
# where noise contradicts a tenth at an SNR that can be decoded.
_MAX_PAD_CONTRADICTED = 0.25


def _input_bits(packet: Packet, psdu: bytes, seed: int, service: bytes = bytes(_SERVICE_BYTES)) -> Bits:
    """SERVICE, PSDU, tail and pad, as they enter the encoder."""
    count, tail = packet.symbols * packet.rate.data_bits, SERVICE_BITS + 8 * packet.length
    octets = np.frombuffer((service + psdu).ljust(-(-count // 8), b"\0"), np.uint8)
    bits = np.unpackbits(scramble(octets, seed), count=count, bitorder="little")
    bits[tail : tail + packet.rate.code.tail_bits] = 0
    return bits


def encode_payload(packet: Packet, psdu: bytes, seed: int) -> Bits:
    """The coded bits, (packet.symbols * packet.rate.coded_bits,). The scrambler's seed is from 1 to 127."""
    if len(psdu) != packet.length:
        raise InputError(f"the packet is described as {packet.length} bytes long, but {len(psdu)} were given")
    if not 1 <= seed <= PERIOD:
        raise InputError(f"the scrambler's seed must be from 1 to {PERIOD}, not {seed}")
    return packet.rate.code.encode(_input_bits(packet, bytes(psdu), seed))


@cached_arrays
def _known_tail(packet: Packet) -> Bits:
    known, tail = np.full(packet.symbols * packet.rate.data_bits, UNKNOWN, np.uint8), SERVICE_BITS + 8 * packet.length
    known[tail : tail + packet.rate.code.tail_bits] = 0
    return known


@lru_cache(512)  # a few sizes, with every seed
def _pad_of(packet: Packet, seed: int) -> tuple[Bits, Index, Real]:
    """The standard's pad, the places of its coded bits in the last symbol, and their signs."""
    code = packet.rate.code
    first = SERVICE_BITS + 8 * packet.length + code.tail_bits
    pad = scrambler_bits(seed)[np.arange(first, packet.symbols * packet.rate.data_bits) % PERIOD]
    places, coded = code.coded_pad(pad)
    return pad, places, 2 * coded.astype(np.float32) - 1


@kernel
def _bounded(llr: Real, places: Index) -> Real:
    """Some LLRs, within `MAX_LLR`, and with 0 for NaN."""
    taken = np.empty(len(places), np.float32)
    for n in range(len(places)):
        value = llr[places[n]]
        taken[n] = min(max(value, -MAX_LLR), MAX_LLR) if value == value else 0
    return taken


class PayloadDecoder:
    """Decodes one packet, in as many tries as it takes. What a check has confirmed is kept between tries.

    Calling it is the soft try, in the form of a grid receiver's ``decoder``.
    """

    def __init__(self, packet: Packet) -> None:
        self.packet = packet
        self.ok = False  # nothing is left to find
        self.psdu = b""  # the latest decisions, right or wrong
        self.seed: int | None = None  # the scrambler's, once an FCS has confirmed it
        self._latest_seed: int | None = None  # as last decided
        self._service = bytes(_SERVICE_BYTES)  # likewise
        self._code = packet.rate.code
        self._pad = _NO_BITS  # as last decided
        self._found: dict[int, bytes] = {}  # MPDUs, by where their subframes start
        self._tail = SERVICE_BITS + 8 * packet.length
        self._pad_start = self._tail + self._code.tail_bits
        self._known = _known_tail(packet)  # shared, so it is replaced and never written
        self._last_symbol: Real  # the latest LLRs of that which holds the pad

    @property
    def frames(self) -> list[bytes]:
        """The MPDUs whose FCS has passed, with it, in the order sent."""
        return [mpdu for _, mpdu in sorted(self._found.items()) if mpdu]

    @property
    def has_last(self) -> bool:
        """Whether no frame can follow the last of `frames`."""
        return self.ok or (self.packet.aggregate and self._gaps()[-1][1] < self.packet.length)

    def first_try(self, llr: Real) -> bool:
        """Viterbi decoding and the checks. Returns `ok`."""
        if not self.ok:
            self._check(self._code.decode(self._take(llr), self._known))
        return self.ok

    def soft_try(self, llr: Real) -> tuple[Real | None, bool]:
        """As `first_try`, but it also uses the pad bits, and gives extrinsic LLRs unless it is `ok`."""
        if self.ok:
            return None, True
        flat = self._take(llr)
        while True:  # a new subframe's known bits may let its neighbour decode
            decoded = self._code.decode(flat, self._with_pad())
            if not self._check(decoded) or self.ok:
                break
        return None if self.ok else decoded.extrinsic().reshape(np.shape(llr)), self.ok

    def __call__(self, llr: Real) -> tuple[Real, Mask]:
        """Shapes: (1, bits) -> extrinsic LLRs (1, bits), ok (1,)."""
        extrinsic, ok = self.soft_try(llr)
        if extrinsic is None:
            extrinsic = self.certain_llr().reshape(np.shape(llr))
        return extrinsic, np.full(np.shape(llr)[:-1], ok)

    def certain_llr(self) -> Real:
        """Once `ok`, the packet encoded again, as LLRs of magnitude `MAX_LLR`."""
        if not self.ok or self.seed is None:
            raise InputError("the packet has not been decoded; ask for its coded bits only once it is ok")
        return self.verified_bits()[0] * np.float32(2 * MAX_LLR) - np.float32(MAX_LLR)

    def verified_bits(self) -> tuple[Bits, Mask]:
        """Once there are `frames`: the packet encoded again, and which of its symbols an FCS vouches for."""
        assert self.seed is not None
        packet, unknown = self.packet, np.zeros(len(self._known), bool)
        bits = _input_bits(packet, self.psdu, self.seed, self._service)
        if not self.ok:
            unknown[: self._tail] = self._known[: self._tail] == UNKNOWN
        if self._standard_pad(self.seed) is None:
            bits[self._pad_start :], unknown[-1] = self._pad, True
        by_symbol = unknown.reshape(packet.symbols, -1)
        verified = ~by_symbol.any(axis=1)
        verified[1:] &= ~by_symbol[:-1, -self._code.tail_bits :].any(axis=1)  # the encoder remembers so many bits
        return self._code.encode(bits), verified

    def _take(self, llr: Real) -> Real:
        flat, coded_bits = np.asarray(llr, np.float32).ravel(), self.packet.rate.coded_bits
        if len(flat) != (count := self.packet.symbols * coded_bits):
            raise InputError(f"this packet has {count} coded bits, but {len(flat)} LLRs were given")
        if self._end_is_open():
            self._last_symbol = flat[-coded_bits:].copy()
        return flat

    def _end_is_open(self) -> bool:
        """The pad is judged on the try that found the last subframe, since that try was good there."""
        return bool(self._known.item(self._tail - 1) == UNKNOWN)

    def _standard_pad(self, seed: int) -> Bits | None:
        """Scrambled zeros, unless the LLRs contradict them."""
        pad, places, signs = _pad_of(self.packet, seed)
        llr = _bounded(self._last_symbol, places)
        size = abs(llr) @ abs(signs)
        return None if (size - llr @ signs) / 2 > _MAX_PAD_CONTRADICTED * size else pad

    def _with_pad(self) -> Bits:
        """The pad depends on the seed, so the first try goes without it."""
        known = self._known.copy()
        if self._latest_seed is not None and (pad := self._standard_pad(self._latest_seed)) is not None:
            known[self._pad_start :] = pad
        return known

    def _check(self, decoded: ViterbiPass) -> bool:
        """Descramble, and keep the frames that pass. Returns whether there was a new one."""
        octets = np.packbits(decoded.bits[: self._tail], bitorder="little")
        seed = self._latest_seed = seed_of(int(octets[0]))
        if self._end_is_open():
            self._pad = decoded.bits[self._pad_start :]
        plain = scramble(octets, seed).tobytes()
        self._service, self.psdu = plain[:_SERVICE_BYTES], plain[_SERVICE_BYTES:]
        if not self.packet.aggregate:
            if fcs_passes(self.psdu):
                self._found[0], self.seed, self.ok = self.psdu, seed, True
            return self.ok

        new = {at: mpdu for gap in self._gaps() for at, mpdu in subframes(self.psdu, *gap)}
        if not new or (self.seed is None and not any(new.values())):  # only an FCS confirms the seed
            return False
        self._found |= new
        self.seed, self._known = seed, np.concatenate([decoded.bits[: self._tail], self._known[self._tail :]])
        if 0 not in self._found:  # no FCS has confirmed the bits that follow SERVICE
            self._known[_SEED_BITS:SERVICE_BITS] = UNKNOWN
        for start, end in (gaps := self._gaps()):
            self._known[SERVICE_BITS + 8 * start : SERVICE_BITS + 8 * end] = UNKNOWN
        self.ok = not gaps
        return True

    def _gaps(self) -> list[tuple[int, int]]:
        """The byte ranges of an aggregate, between the subframes found, that are long enough to hold a frame."""
        found = sorted(self._found.items())
        starts = [0, *(at + DELIMITER_BYTES + len(mpdu) for at, mpdu in found)]
        ends = [*(at for at, _ in found), self.packet.length]
        gaps = zip(starts, ends, strict=True)
        return [(start, end) for start, end in gaps if end - start - -start % 4 > DELIMITER_BYTES + FCS_BYTES]
