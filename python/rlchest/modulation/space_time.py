"""Orthogonal space-time block codes: Alamouti's for two antennas, and Tarokh's half-rate code for four."""

from dataclasses import dataclass

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.runtime.jit import kernel


@dataclass(frozen=True, eq=False)
class SpaceTimeCode:
    """A codeword carries one symbol for each antenna, and ``C C^H = repeats * sum(|s|^2) I``."""

    symbol: Index  # (slots, tx): which symbol each antenna sends in each slot
    sign: Real  # (slots, tx)
    conjugated: Mask  # (slots,)

    @property
    def slots(self) -> int:
        return self.symbol.shape[0]

    @property
    def antennas(self) -> int:
        return self.symbol.shape[1]

    @property
    def repeats(self) -> int:
        """How often each antenna sends each symbol."""
        return self.slots // self.antennas

    def encode(self, symbols: Complex) -> Complex:
        """Shapes: (..., tx) -> (..., slots, tx)."""
        groups = np.ascontiguousarray(symbols, np.complex64).reshape(-1, self.antennas)
        return _encode(groups, self.symbol, self.sign, self.conjugated).reshape(*symbols.shape[:-1], *self.sign.shape)

    def correlate(self, received: Complex, mean: Complex, variance: Real) -> tuple[Complex, Real]:
        """``E[Y C^H]`` of each codeword, and the ``g`` of ``E[C C^H] = g I``, for symbols with these moments.

        Shapes: received (..., slots, rx), mean and variance (..., tx) -> (..., rx, tx), (...).
        """
        outer, rx = mean.shape[:-1], received.shape[-1]
        sent = self.encode(mean.reshape(-1, self.antennas))
        received = np.ascontiguousarray(received, np.complex64).reshape(len(sent), self.slots, rx)
        cross, gram = _correlate(received, sent, np.ascontiguousarray(variance, np.float32).reshape(len(sent), -1))
        return cross.reshape(*outer, rx, self.antennas), gram.reshape(outer)


@kernel
def _correlate(received: Complex, sent: Complex, variance: Real) -> tuple[Complex, Real]:
    (count, slots, rx), tx = received.shape, sent.shape[2]
    cross, gram = np.empty((count, rx, tx), np.complex64), np.empty(count, np.float32)
    for n in range(count):
        energy = np.float32(0)
        for t in range(tx):
            energy += sent[n, 0, t].real ** 2 + sent[n, 0, t].imag ** 2 + variance[n, t]
            for r in range(rx):
                total = np.complex64(0)
                for slot in range(slots):
                    total += received[n, slot, r] * np.conj(sent[n, slot, t])
                cross[n, r, t] = total
        gram[n] = energy * (slots // tx)
    return cross, gram


@kernel
def _encode(groups: Complex, symbol: Index, sign: Real, conjugated: Mask) -> Complex:
    codewords = np.empty((len(groups), *symbol.shape), np.complex64)
    for n in range(len(groups)):
        for slot in range(len(symbol)):
            flip = np.float32(-1 if conjugated[slot] else 1)
            for t in range(symbol.shape[1]):
                value = groups[n, np.uint64(symbol[slot, t])]
                codewords[n, slot, t] = complex(sign[slot, t] * value.real, flip * sign[slot, t] * value.imag)
    return codewords


def _code(*antennas: str) -> SpaceTimeCode:
    """From the matrix as papers print it, an antenna a row. A star conjugates a whole slot."""
    numbers = np.array([row.replace("*", "").split() for row in antennas], int).T.copy()
    conjugated = np.array([entry.endswith("*") for entry in antennas[0].split()])
    return SpaceTimeCode(abs(numbers) - 1, np.sign(numbers).astype(np.float32), conjugated)


SPACE_TIME_CODES = {
    2: _code(
        "1 -2*",
        "2  1*",
    ),
    4: _code(
        "1 -2 -3 -4  1* -2* -3* -4*",
        "2  1  4 -3  2*  1*  4* -3*",
        "3 -4  1  2  3* -4*  1*  2*",
        "4  3 -2  1  4*  3* -2*  1*",
    ),
}
