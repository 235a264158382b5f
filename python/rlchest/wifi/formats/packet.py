"""`Format`, the `Rate`s that it offers, and a `Packet` at one of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from rlchest.arrays import Complex, Index, Real
from rlchest.errors import InputError
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation
from rlchest.wifi.formats.bcc import Bcc
from rlchest.wifi.formats.numerology import Field, Layout, Numerology

SERVICE_BITS = 16  # 17.3.5.2
TOO_FEW_ANTENNAS = "more streams than antennas"


class Format(ABC):
    """All that the transmitter and the receiver need to know of a format that they can carry."""

    name: str  # also that of the one instance, in its module
    label: str  # for users
    rates: Sequence["Rate"]
    max_bytes: int  # of a PSDU
    code = Bcc
    # By space-time stream, in samples: before the format's own training, and from it on. They are advances.
    legacy_shifts: tuple[int, ...] = (0,)
    cyclic_shifts: tuple[int, ...] = (0,)
    shares_header_channel = False  # the data leaves by the same antennas as L-SIG, with the same delays

    def __reduce__(self) -> str:
        return self.name

    def rate_at(self, index: int) -> "Rate":
        return self.rates[index]

    def check(self, packet: "Packet") -> None:
        """Refuse what the signal fields cannot say."""
        if not 1 <= packet.length <= self.max_bytes:
            raise InputError(
                f"a packet at rate {packet.rate.name} holds 1 to {self.max_bytes} bytes, not {packet.length}"
            )

    @abstractmethod
    def preamble_samples(self, streams: int) -> int:
        """Before the data, for so many space-time streams."""

    @abstractmethod
    def pilots(self, streams: int, symbols: Index) -> Real:
        """Of these data symbols: (symbols, pilot tones, space-time streams)."""

    @abstractmethod
    def layout(self, numerology: Numerology, streams: int, guard: int, symbols: int) -> Layout:
        """The data's training, then so many data symbols. A signal field between them has ones for its bits."""

    @abstractmethod
    def fields(self, packet: "Packet", grid: Complex) -> list[Field]:
        """All that is sent, given what is sent on the packet's layout."""

    def signal_signs(self, packet: "Packet") -> tuple[int, Complex] | None:
        """If `layout` holds a signal field: its row, and what multiplies that row's (subcarriers,) in this packet."""
        return None


@dataclass(frozen=True, eq=False)
class Rate:
    """A modulation and coding scheme. Get one from `parse_rate`, or from its format."""

    name: str  # ``MCS3``, or a legacy rate's Mbit/s at 20 MHz
    format: Format
    numerology: Numerology
    modulation: str
    code_rate: str
    streams: int = 1  # spatial ones, N_SS
    mcs: int | None = None  # None for a legacy rate

    def __reduce__(self) -> tuple[Any, ...]:
        """Rates compare by identity, so one that crosses to another process becomes that process's own."""
        return self.format.rate_at, (self.format.rates.index(self),)

    @property
    def ht(self) -> bool:
        return self.format.name == "HT"

    @cached_property
    def constellation(self) -> Constellation:
        """The library's Gray labelling is that of 17.3.5.8, with the first bit sent as the most significant."""
        return CONSTELLATIONS[self.modulation]

    @cached_property
    def code(self) -> Bcc:
        return self.format.code(self.numerology, self.code_rate, self.constellation.bits, self.streams)

    @cached_property
    def coded_bits(self) -> int:
        """N_CBPS: in one OFDM symbol, over all streams."""
        return self.numerology.data_tones * self.streams * self.constellation.bits

    @cached_property
    def data_bits(self) -> int:
        """N_DBPS: in one OFDM symbol, over all streams."""
        inputs, outputs = map(int, self.code_rate.split("/"))
        return self.coded_bits * inputs // outputs

    def bit_rate(self, bandwidth: float = 20e6, short_guard: bool = False) -> float:
        shape = self.numerology
        return self.data_bits * bandwidth / (shape.fft_size + (shape.short_guard if short_guard else shape.guard))


@dataclass(frozen=True)
class Packet:
    """What a packet's signal fields say about it."""

    rate: Rate
    length: int  # of the PSDU, in bytes
    short_guard: bool = False
    aggregate: bool = False
    smoothing: bool = True  # False warns that the channel may jump between tones, as with beamforming
    sounding: bool = False
    reserved_bit: bool = False  # of SIGNAL. It means nothing, but is needed to use that symbol as pilots.

    def __post_init__(self) -> None:
        self.rate.format.check(self)

    def __hash__(self) -> int:
        """Several caches look up every packet, and these fields nearly always tell two apart."""
        return self.length ^ id(self.rate)

    @cached_property
    def space_time_streams(self) -> int:
        """N_STS: the streams that the training, the pilots and the channel have. Without STBC, the spatial ones."""
        return self.rate.streams

    @cached_property
    def symbols(self) -> int:
        """N_SYM: how many OFDM symbols carry data (17.3.5.4)."""
        return -(-(SERVICE_BITS + 8 * self.length + self.rate.code.tail_bits) // self.rate.data_bits)

    @cached_property
    def guard(self) -> int:
        """Of the data symbols."""
        return self.rate.numerology.short_guard if self.short_guard else self.rate.numerology.guard

    @cached_property
    def symbol_samples(self) -> int:
        return self.rate.numerology.fft_size + self.guard

    @cached_property
    def preamble_samples(self) -> int:
        """Before the data."""
        return self.rate.format.preamble_samples(self.space_time_streams)

    @cached_property
    def samples(self) -> int:
        return self.preamble_samples + self.symbols * self.symbol_samples

    def shortened(self, symbols: int) -> "Packet":
        """The longest packet of this kind that has no more data symbols."""
        length = (symbols * self.rate.data_bits - SERVICE_BITS - self.rate.code.tail_bits) // 8
        return replace(self, length=min(max(length, 1), self.length))

    def duration(self, bandwidth: float = 20e6) -> float:
        """In seconds."""
        return self.samples / bandwidth


class Unsupported(NamedTuple):
    """A valid header of a format that is not decoded."""

    obstacles: tuple[str, ...]
    streams: int = 1  # spatial ones, if the header says

    def name(self, antennas: int) -> str:
        return " + ".join(self.obstacles + (TOO_FEW_ANTENNAS,) * (self.streams > antennas))
