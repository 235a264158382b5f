"""The one-block transmitter, and its three stages."""

from collections.abc import Callable, Iterable

import numpy as np
import pmt

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex
from rlchest.blocks.base.clocks import Schedule
from rlchest.blocks.base.endpoints import Chunk, QueuedSource
from rlchest.blocks.base.feed import Feed
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.stages.frames import LENGTH_KEY, FrameStage, Packet, Stream, chunk_of
from rlchest.errors import InputError
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import Modulator
from rlchest.transfer.framing import Frame

Clock = Callable[[], float]
LEAD_TIME = 0.25  # seconds. gr-uhd opens several channels with an empty burst 0.15 s ahead; an earlier one is late.
_LARGEST_PAD = 1 << 24  # samples
_FILL = 1 << 14  # samples of silence at a time
_FILL_BUFFER = 1 << 17  # samples. Silence keeps the output buffer full, and a burst waits behind it.


def symbol_stream(link: Link) -> Stream:
    """What the encoder gives."""
    length = link.blocks * link.block_code.coded_bits // link.constellation.bits
    return Stream(np.complex64, 1, length, "the encoder")


def slot_stream(link: Link) -> Stream:
    """What the burst shaper takes."""
    frame = link.transmit(np.zeros((1, link.blocks, link.message_bits), np.uint8))[0]
    return Stream(np.complex64, frame.shape[1], len(frame), "the pilot inserter")


class TaggedBursts:
    """Puts bursts on the antennas' ports, with the tags that gr-uhd reads, or with silence for a sink that needs it."""

    def __init__(
        self, ports: Ports, sample_rate: float, clock: Clock | None, lead: float, pad_to: int, fill_gaps: bool
    ) -> None:
        if not (0 <= pad_to <= _LARGEST_PAD and pad_to == int(pad_to)):
            raise InputError(f"pad_to must be a whole number from 0 to {_LARGEST_PAD}, not {pad_to}")
        if fill_gaps and clock:
            raise InputError("a stream with its gaps filled has no bursts to time; drop fill_gaps or the clock")
        self.ports, self._schedule = ports, Schedule(clock, lead, sample_rate) if clock else None
        self._pad_to, self._fill_gaps, self._sent = int(pad_to) or 1, fill_gaps, 0

    def attach(self, outlet: QueuedSource) -> None:
        """Register the outlet that calls `leaving`."""
        self._outlet = outlet
        if self._fill_gaps:
            outlet.patience = 0
            for port in range(self.ports.ports):
                outlet.set_min_output_buffer(port, _FILL_BUFFER)

    def chunk(self, samples: Complex) -> Chunk:
        length = samples.shape[1]
        tags = [(0, "tx_sob", pmt.PMT_T), (0, LENGTH_KEY, pmt.from_long(length)), (length - 1, "tx_eob", pmt.PMT_T)]
        return Chunk(self.ports.items(samples), () if self._fill_gaps else tags)

    def silence(self, samples: int) -> Chunk:
        return Chunk(self.ports.items(np.zeros((self.ports.antennas, samples), np.complex64)))

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        if chunk is None:
            if not self._fill_gaps:
                return None
            chunk = self.silence(_FILL)
        elif self._outlet.empty and (short := -(self._sent + len(chunk.items[0])) % self._pad_to):
            chunk = self.chunk(np.pad(self.ports.rows(chunk.items), ((0, 0), (0, short))))
        self._sent += len(chunk.items[0])
        return self.timed(chunk)

    def timed(self, chunk: Chunk) -> Chunk:
        if self._schedule is None:
            return chunk
        return chunk._replace(tags=[*chunk.tags, (0, "tx_time", self._schedule.reserve(len(chunk.items[0])))])


class LinkBursts(TaggedBursts):
    """`TaggedBursts` with a link's modulator."""

    def __init__(
        self,
        link: Link,
        sample_rate: float | None,
        vector: bool | None,
        clock: Clock | None,
        lead: float,
        pad_to: int = 0,
        fill_gaps: bool = False,
    ) -> None:
        self.modulator = Modulator(link, sample_rate)
        super().__init__(Ports.of(link.tx_antennas, vector), self.modulator.sample_rate, clock, lead, pad_to, fill_gaps)
        self.modulator.burst(Frame(b""))  # compiles the kernels before samples flow


class transmitter(Feed):
    """A stream of bytes in, or with ``pdus`` PDUs; bursts out. A last frame marks the input's end.

    ``transfer`` names the file to the receiver, and is random by default. Bytes short of a frame wait for more,
    or for ``flush_after`` seconds. Given a radio's ``clock``, each burst has a ``tx_time`` about ``lead`` seconds
    ahead of it.

    With ``whole_packets`` the input is PDUs, and a receiver with that option gives each one whole or not at all.
    When no further burst waits, ``pad_to`` brings the samples sent to a multiple of that number, for a sink that
    sends only full buffers. ``fill_gaps`` sends silence while there is no burst, and no tags.
    """

    @explains_wrong_types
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
        whole_packets: bool = False,
        pad_to: int = 0,
        fill_gaps: bool = False,
    ) -> None:
        link = load_link(link)
        self._bursts = LinkBursts(link, sample_rate, vector, clock, lead, pad_to, fill_gaps)
        super().__init__("transmitter", link, self._bursts.ports.signature, pdus, transfer, flush_after, whole_packets)
        self._bursts.attach(self.outlets[0])

    def chunk(self, frame: Frame) -> Chunk:
        return self._bursts.chunk(self._bursts.modulator.burst(frame))

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        return self._bursts.leaving(super().leaving(chunk))


class encoder(Feed):
    """Frames, codes and maps: bytes or PDUs in, as for `transmitter`; each frame's data symbols out."""

    @explains_wrong_types
    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        *,
        pdus: bool = False,
        transfer: int | None = None,
        flush_after: float | None = None,
        whole_packets: bool = False,
    ) -> None:
        link = load_link(link)
        self._symbols = symbol_stream(link)
        super().__init__("encoder", link, self._symbols.signature, pdus, transfer, flush_after, whole_packets)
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
    """Adds each frame's preamble and applies pulse shaping. The bursts are output as by `transmitter`."""

    @explains_wrong_types
    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        vector: bool | None = None,
        clock: Clock | None = None,
        lead: float = LEAD_TIME,
        pad_to: int = 0,
        fill_gaps: bool = False,
    ) -> None:
        link = load_link(link)
        self._bursts = LinkBursts(link, sample_rate, vector, clock, lead, pad_to, fill_gaps)
        super().__init__("burst shaper", link, slot_stream(link), None, outputs=self._bursts.ports.signature)
        self._bursts.attach(self.outlets[0])

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        for packet in packets:
            self.send(self._bursts.chunk(self._bursts.modulator.shape(packet.items)))
        return ()

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        return self._bursts.leaving(chunk)
