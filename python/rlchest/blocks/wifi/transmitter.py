"""The 802.11 transmitter block."""

import sys
from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.messages import payload_of
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.base.relay import Relay
from rlchest.blocks.transmitter import LEAD_TIME, Clock, TaggedBursts
from rlchest.errors import InputError
from rlchest.wifi.transmitter import PacketModulator, transmit_wifi


class wifi_transmitter(Relay):
    """A MAC frame in on ``pdus``, with its FCS unless ``append_fcs``; its packet out, as a tagged burst.

    ``rate`` is a legacy rate's Mbit/s at 20 MHz, or "MCS0" to "MCS15". MCS8 and above have two ports.
    ``clock``, ``lead``, ``pad_to`` and ``fill_gaps`` are those of `transmitter`.
    """

    @explains_wrong_types
    def __init__(
        self,
        rate: str | int = 6,
        bandwidth: float = 20e6,
        sample_rate: float | None = None,
        *,
        short_guard: bool = False,
        append_fcs: bool = False,
        clock: Clock | None = None,
        lead: float = LEAD_TIME,
        pad_to: int = 0,
        fill_gaps: bool = False,
    ) -> None:
        self._modulator = PacketModulator(rate, bandwidth, sample_rate, short_guard=short_guard, append_fcs=append_fcs)
        transmit_wifi(bytes(1), rate, bandwidth, sample_rate)  # compiles the kernels before samples flow
        ports, sample_rate = Ports.of(self._modulator.rate.streams), self._modulator.sample_rate
        self._bursts = TaggedBursts(ports, sample_rate, clock, lead, pad_to, fill_gaps)
        self.dropped = 0  # frames that were empty or too long
        super().__init__("Wi-Fi transmitter", [], ports.signature, listens=["pdus"])
        self._bursts.attach(self.outlets[0])

    def set_rate(self, rate: str | int) -> None:
        """From the next frame on. The number of streams cannot change."""
        self._modulator.set_rate(rate)

    def hear(self, message: Any) -> None:
        frame = payload_of(message)
        try:
            self._modulator.check_size(frame)
        except InputError as error:  # one frame of a wrong size should not take the others off the air
            self.dropped += 1
            print(f"{self.faults.name} has dropped a frame: {error}", file=sys.stderr)
        else:
            self.send(self._bursts.chunk(self._modulator.burst(frame)))

    def leaving(self, chunk: Chunk | None) -> Chunk | None:
        return self._bursts.leaving(chunk)
