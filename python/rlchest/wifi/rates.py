"""Modulation and coding schemes, and the size of a packet that uses one.

Lengths of time are in samples at one sample a chip, so they hold at 20, 10 and 5 MHz alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rlchest.coding.viterbi import TAIL_BITS
from rlchest.errors import InputError, unknown
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation

FFT_SIZE, GUARD, SHORT_GUARD = 64, 16, 8
SYMBOL_SAMPLES = FFT_SIZE + GUARD
TRAINING_SAMPLES = 160  # of the L-STF, and of the L-LTF
LEGACY_PREAMBLE_SAMPLES = 2 * TRAINING_SAMPLES + SYMBOL_SAMPLES  # with SIGNAL
SERVICE_BITS = 16
MAX_LEGACY_BYTES, MAX_HT_BYTES = 4095, 65535
BANDWIDTHS = (20e6, 10e6, 5e6)


def check_bandwidth(bandwidth: float) -> None:
    if bandwidth not in BANDWIDTHS:
        raise InputError(f"802.11 has no bandwidth of {bandwidth!r} Hz; use 20e6, 10e6 or 5e6")


@dataclass(frozen=True, eq=False)
class Rate:
    """Get one from `LEGACY_RATES`, `HT_RATES` or `parse_rate`."""

    modulation: str
    code_rate: str
    mcs: int | None = None  # None for a legacy rate

    def __reduce__(self) -> tuple[Any, ...]:
        """Rates compare by identity, so one that crosses to another process becomes that process's own."""
        return parse_rate, (self.name,)

    @property
    def ht(self) -> bool:
        return self.mcs is not None

    @cached_property
    def streams(self) -> int:
        return 1 + (self.mcs or 0) // 8

    @cached_property
    def constellation(self) -> Constellation:
        """The library's Gray labelling is that of 802.11, with the first bit sent as the most significant."""
        return CONSTELLATIONS[self.modulation]

    @cached_property
    def coded_bits(self) -> int:
        """In one OFDM symbol, over all streams."""
        return (52 if self.ht else 48) * self.streams * self.constellation.bits

    @cached_property
    def data_bits(self) -> int:
        """In one OFDM symbol, over all streams."""
        inputs, outputs = map(int, self.code_rate.split("/"))
        return self.coded_bits * inputs // outputs

    @property
    def name(self) -> str:
        """``MCS3``, or a legacy rate's Mbit/s at 20 MHz."""
        return f"MCS{self.mcs}" if self.ht else str(self.data_bits // 4)

    def bit_rate(self, bandwidth: float = 20e6, short_guard: bool = False) -> float:
        return self.data_bits * bandwidth / (FFT_SIZE + (SHORT_GUARD if short_guard else GUARD))


_BOTH = [("qpsk", "1/2"), ("qpsk", "3/4"), ("16qam", "1/2"), ("16qam", "3/4"), ("64qam", "2/3"), ("64qam", "3/4")]
LEGACY_RATES = {
    int(rate.name): rate for rate in (Rate(*scheme) for scheme in [("bpsk", "1/2"), ("bpsk", "3/4"), *_BOTH])
}
HT_RATES = tuple(Rate(*scheme, mcs) for mcs, scheme in enumerate(2 * [("bpsk", "1/2"), *_BOTH, ("64qam", "5/6")]))
RATES = {rate.name.lower(): rate for rate in (*LEGACY_RATES.values(), *HT_RATES)}


def parse_rate(rate: Rate | str | int) -> Rate:
    """A legacy rate by its Mbit/s at 20 MHz, such as ``12``, or an HT one such as ``"MCS9"``."""
    if isinstance(rate, Rate):
        return rate
    if str(rate).lower() not in RATES:
        raise unknown("802.11 rate", rate, RATES)
    return RATES[str(rate).lower()]


def ht_preamble_samples(streams: int) -> int:
    """HT adds two symbols of HT-SIG, the HT-STF and an HT-LTF for each stream."""
    return LEGACY_PREAMBLE_SAMPLES + SYMBOL_SAMPLES * (3 + streams)


@dataclass(frozen=True)
class Packet:
    """What a packet's headers say about it."""

    rate: Rate
    length: int  # of the PSDU, in bytes
    short_guard: bool = False
    aggregate: bool = False
    smoothing: bool = True  # False warns that the channel may jump between tones, as with beamforming
    sounding: bool = False
    reserved_bit: bool = False  # of SIGNAL. It means nothing, but is needed to use that symbol as pilots.

    def __post_init__(self) -> None:
        most = MAX_HT_BYTES if self.rate.ht else MAX_LEGACY_BYTES
        if not 1 <= self.length <= most:
            raise InputError(f"a packet at rate {self.rate.name} holds 1 to {most} bytes, not {self.length}")
        if not self.rate.ht and (self.short_guard or self.aggregate or self.sounding or not self.smoothing):
            raise InputError("the short guard interval, aggregates and beamforming need an HT rate, MCS0 to MCS15")

    @cached_property
    def symbols(self) -> int:
        """How many OFDM symbols carry data."""
        return -(-(SERVICE_BITS + 8 * self.length + TAIL_BITS) // self.rate.data_bits)

    @property
    def guard(self) -> int:
        """Of the data symbols."""
        return SHORT_GUARD if self.short_guard else GUARD

    @property
    def preamble_samples(self) -> int:
        """Before the data."""
        return ht_preamble_samples(self.rate.streams) if self.rate.ht else LEGACY_PREAMBLE_SAMPLES

    @cached_property
    def samples(self) -> int:
        return self.preamble_samples + self.symbols * (FFT_SIZE + self.guard)

    def shortened(self, symbols: int) -> "Packet":
        """The longest packet of this kind that has no more data symbols."""
        length = (symbols * self.rate.data_bits - SERVICE_BITS - TAIL_BITS) // 8
        return replace(self, length=min(max(length, 1), self.length))

    def duration(self, bandwidth: float = 20e6) -> float:
        """In seconds."""
        return self.samples / bandwidth
