"""The scrambler x^7 + x^4 + 1 (17.3.5.5)."""

from functools import cache

import numpy as np

from rlchest.arrays import Bits, Index

PERIOD = 127


@cache
def scrambler_bits(seed: int) -> Bits:
    """One period of output. The seed is the register at the start, with x^7 as its highest bit."""
    bits = np.empty(PERIOD, np.uint8)
    for n in range(PERIOD):
        bits[n] = bit = (seed >> 6 ^ seed >> 3) & 1
        seed = (seed << 1 | bit) & PERIOD
    bits.flags.writeable = False
    return bits


@cache
def _period_in_bytes(seed: int) -> bytes:
    return np.packbits(np.tile(scrambler_bits(seed), 8), bitorder="little").tobytes()


def scramble(octets: Index, seed: int) -> Index:
    """Scramble or descramble uint8 bytes, whose bit 0 is sent first."""
    return octets ^ np.frombuffer(_period_in_bytes(seed) * (len(octets) // PERIOD + 1), np.uint8, len(octets))


@cache
def seed_of(first_byte: int) -> int:
    """The seed that turns the zeros at the start of the SERVICE field into the low seven bits of this byte."""
    register = int(f"{first_byte & PERIOD:07b}"[::-1], 2)  # after seven steps it holds its own output
    for _ in range(7):
        register = register >> 1 | ((register ^ register >> 4) & 1) << 6
    return register
