"""The shape of an OFDM symbol, and of the run of symbols that a packet sends in that shape.

Tones are in order of frequency, with DC as a null. Every element has unit mean energy. A transmitter spreads a fixed
power over the tones and streams in use, so more of either make the channel seem weaker. Cyclic shifts count as part
of the channel.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask
from rlchest.errors import InputError

BANDWIDTHS = (20e6, 10e6, 5e6)  # full, half and quarter clock (17.3.2.4)


def check_bandwidth(bandwidth: float) -> None:
    if bandwidth not in BANDWIDTHS:
        raise InputError(f"802.11 has no bandwidth of {bandwidth!r} Hz; use 20e6, 10e6 or 5e6")


def signs(text: str) -> Complex:
    """A training sequence, from a ``+``, ``-`` or ``0`` for each tone."""
    return np.array(["-0+".index(sign) - 1 for sign in text], np.complex64)


@dataclass(frozen=True, eq=False)
class Numerology:
    fft_size: int
    guard: int
    short_guard: int
    tones: Index
    pilot_tones: Index
    long_training: Complex  # on `tones`
    interleaver_columns: int  # N_COL
    interleaver_rotation: int = 0  # N_ROT

    @cached_property
    def is_data(self) -> Mask:
        return (self.long_training != 0) & ~np.isin(self.tones, self.pilot_tones)

    @cached_property
    def data_tones(self) -> int:
        """N_SD"""
        return int(self.is_data.sum())

    @cached_property
    def tones_in_use(self) -> Index:
        return self.tones[self.long_training != 0]

    @cached_property
    def used_tones(self) -> int:
        """N_ST"""
        return self.data_tones + len(self.pilot_tones)

    @cached_property
    def pilot_places(self) -> Index:
        """Of the pilots in `tones`."""
        return self.pilot_tones - self.tones[0]

    def shift_response(self, cyclic_shifts: tuple[int, ...]) -> Complex:
        """What the shifts multiply each stream by: (subcarriers, streams)."""
        return np.exp(-2j * np.pi * np.outer(self.tones, cyclic_shifts) / self.fft_size).astype(np.complex64)


class Layout(NamedTuple):
    """Consecutive OFDM symbols of a packet."""

    pilots: Complex  # (symbols, subcarriers, space-time streams), 0 where nothing is known
    data: Mask  # (symbols, subcarriers)
    starts: Index  # (symbols,): the first sample after each guard interval, counted from the start of the L-LTF
    numerology: Numerology

    @classmethod
    def of(cls, numerology: Numerology, training: Complex, pilots: Complex, starts: Index) -> "Layout":
        """Training (symbols, subcarriers, streams), then a data symbol for each of (symbols, pilot tones, streams)."""
        known = np.zeros((len(starts), *training.shape[1:]), np.complex64)
        data, first = np.zeros(known.shape[:2], bool), len(training)
        known[:first], known[first:, numerology.pilot_places], data[first:] = training, pilots, numerology.is_data
        return cls(known, data, starts, numerology)

    @property
    def tones(self) -> Index:
        return self.numerology.tones

    def first(self, symbols: int) -> "Layout":
        return Layout(self.pilots[:symbols], self.data[:symbols], self.starts[:symbols], self.numerology)

    def frozen(self) -> "Layout":
        """Makes the arrays read-only, so that packets can share them."""
        for array in (self.pilots, self.data, self.starts, self.tones):
            array.flags.writeable = False
        return self


class Field(NamedTuple):
    """Symbols of one length, as a transmitter sends them."""

    grid: Complex  # (symbols, subcarriers, 1 or antennas)
    numerology: Numerology
    cyclic_shifts: tuple[int, ...]  # of each antenna
    guard: int
    period: int  # of a symbol, with its guard interval
