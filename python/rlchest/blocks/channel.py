"""The simulated MIMO channel."""

from collections.abc import Sequence
from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.base.relay import Relay
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.simulation.channels.radio import Impairments, RadioChannel


class fading_channel(Relay):
    """The link's transmit antennas in, its receive antennas out. ``impairments`` are `Impairments` fields."""

    @explains_wrong_types
    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        output_rate: float | None = None,
        vector: bool | None = None,
        **impairments: Any,
    ) -> None:
        link = load_link(link)
        self.radio = RadioChannel(link, Impairments(**impairments), sample_rate, output_rate)
        self._inputs, self._outputs = Ports.of(link.tx_antennas, vector), Ports.of(self.radio.antennas, vector)
        super().__init__("fading channel", self._inputs.signature, self._outputs.signature)
        if self.radio.stretch > 2:  # what one call makes is held in memory, so it must not grow with the rate
            self.intake.set_max_noutput_items(max(int(self._outputs.buffer_items / self.radio.stretch), 1))

    def set_snr(self, snr: float) -> None:
        self.radio.snr = Impairments(snr=snr).snr

    def set_cfo(self, cfo: float) -> None:
        self.radio.cfo = Impairments(cfo=cfo).cfo

    def take(self, inputs: Sequence[Any]) -> None:
        self.send(Chunk(self._outputs.items(self.radio.push(self._inputs.rows(inputs)))))

    def finish(self, ended: bool) -> None:
        if ended:
            self.send(Chunk(self._outputs.items(self.radio.finish())))
