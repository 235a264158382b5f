"""The one-block transmitter, and its three stages."""

from collections.abc import Callable, Iterable

import numpy as np
import pmt

from rlchest.arrays import Complex
from rlchest.blocks.clocks import Schedule
from rlchest.blocks.endpoints import Chunk
from rlchest.blocks.feed import Feed
from rlchest.blocks.frames import LENGTH_KEY, FrameStage, Packet, Stream, chunk_of
from rlchest.blocks.ports import Ports
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import Modulator
from rlchest.transfer.framing import Frame

Clock = Callable[[], float]
LEAD_TIME = 0.25  # seconds. gr-uhd opens several channels with an empty burst 0.15 s ahead; an earlier one is late.


def symbol_stream(link: Link) -> Stream:
    """What the encoder gives."""
    length = link.blocks * link.block_code.coded_bits // link.constellation.bits
    return Stream(np.complex64, 1, length, "the encoder")


def slot_stream(link: Link) -> Stream:
    """What the burst shaper takes."""
    frame = link.transmit(np.zeros((1, link.blocks, link.message_bits), np.uint8))[0]
    return Stream(np.complex64, frame.shape[1], len(frame), "the pilot inserter")


class TaggedBursts:
    """Puts bursts on the antennas' ports. gr-uhd reads the ``tx_`` tags, and gr-soapy the length."""

    def __init__(
        self, link: Link, sample_rate: float | None, vector: bool | None, clock: Clock | None, lead: float
    ) -> None:
        self.modulator, self.ports = Modulator(link, sample_rate), Ports.of(link.tx_antennas, vector)
        self.modulator.burst(Frame(b""))  # compiles the kernels before samples flow
        self._schedule = Schedule(clock, lead, self.modulator.sample_rate) if clock else None

    def chunk(self, samples: Complex) -> Chunk:
        length = samples.shape[1]
        tags = [(0, "tx_sob", pmt.PMT_T), (0, LENGTH_KEY, pmt.from_long(length)), (length - 1, "tx_eob", pmt.PMT_T)]
        return Chunk(self.ports.items(samples), tags)

    def timed(self, chunk: Chunk | None) -> Chunk | None:
        if chunk is None or self._schedule is None:
            return chunk
        return chunk._replace(tags=[*chunk.tags, (0, "tx_time", self._schedule.reserve(len(chunk.items[0])))])


class transmitter(Feed):
    """A stream of bytes in, or with ``pdus`` PDUs; bursts out. A last frame marks the input's end.

    ``transfer`` names the file to the receiver, and is random by default. Bytes short of a frame wait for more,
    or for ``flush_after`` seconds. Given a radio's ``clock``, each burst has a ``tx_time`` about ``lead`` seconds
    ahead of it.
    """

    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        pdus: bool = False,
        transfer: int | None = None,
        flush_after: float | None = None,
        vector: bool | None = None,
        clock: Clock | None = None,
        lead: float = LEAD_TIME,
    ) -> None:
        link = load_link(link)
        self._bursts = TaggedBursts(link, sample_rate, vector, clock, lead)
        super().__init__("transmitter", link, self._bursts.ports.signature, pdus, transfer, flush_after)

    def chunk(self, frame: Frame) -> Chunk:
        return self._bursts.chunk(self._bursts.modulator.burst(frame))

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        return self._bursts.timed(super().leaving(chunk))


class encoder(Feed):
    """Frames, codes and maps: bytes or PDUs in, as for `transmitter`; each frame's data symbols out."""

    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        *,
        pdus: bool = False,
        transfer: int | None = None,
        flush_after: float | None = None,
    ) -> None:
        link = load_link(link)
        self._symbols = symbol_stream(link)
        super().__init__("encoder", link, self._symbols.signature, pdus, transfer, flush_after)
        self.chunk(Frame(b""))  # compiles the kernels before samples flow

    def chunk(self, frame: Frame) -> Chunk:
        (symbols,) = self.link.data_symbols(self._framer.pack([frame]))
        return chunk_of(self.link, [Packet(symbols, {"number": frame.sequence})], self._symbols)


class pilot_inserter(FrameStage):
    """Spreads each frame's data symbols over the antennas, among the pilots. An item out is one slot."""

    def __init__(self, link: Link | str = DEFAULT_PRESET) -> None:
        link = load_link(link)
        super().__init__("pilot inserter", link, symbol_stream(link), slot_stream(link))

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        frames = self.link.insert_pilots(np.stack([packet.items[:, 0] for packet in packets]))
        return map(Packet.passing, packets, frames)


class burst_shaper(FrameStage):
    """Gives each frame its preamble and its pulses. The bursts leave as those of `transmitter` do."""

    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        vector: bool | None = None,
        clock: Clock | None = None,
        lead: float = LEAD_TIME,
    ) -> None:
        link = load_link(link)
        self._bursts = TaggedBursts(link, sample_rate, vector, clock, lead)
        super().__init__("burst shaper", link, slot_stream(link), None, outputs=self._bursts.ports.signature)

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        for packet in packets:
            self.send(self._bursts.chunk(self._bursts.modulator.shape(packet.items)))
        return ()

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        return self._bursts.timed(chunk)
