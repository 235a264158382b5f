"""The stages of the space-time links: framer, channel estimator and combiner (docs/methods/stbc.md)."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.results import SYMBOLS
from rlchest.blocks.stages.decoder import llr_stream
from rlchest.blocks.stages.frames import FrameStage, Packet, Stream, chunk_of, require_family, stacked, with_estimator
from rlchest.blocks.stages.synchroniser import received_stream
from rlchest.blocks.transmitter import pilot_inserter
from rlchest.detection.combiner import combine_codewords
from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.links.stbc.link import StbcLink
from rlchest.links.stbc.receiver import estimate, soft_bits
from rlchest.links.stbc.tracker import Track
from rlchest.transfer.bursts import warm_up

_PRESET = "alamouti-2x1"


def _codeword_stream(link: StbcLink) -> Stream:
    """An item is one data codeword: what was received, (slots, rx), and then its channel, (rx, tx)."""
    width = (link.layout.code.slots + link.tx_antennas) * link.rx_antennas
    return Stream(np.complex64, width, link.layout.data_codewords, "the PSAM estimator")


class stbc_framer(pilot_inserter):
    """Turns each frame's data symbols into space-time codewords, among pilot codewords. An item out is one slot."""

    def __init__(self, link: Link | str = _PRESET) -> None:
        super().__init__(require_family(load_link(link), "stbc", "STBC/PSAM framer"))


class psam_estimator(FrameStage):
    """Frames of slots in; each data codeword out, whitened and together with its channel.

    ``estimator`` is ``psam-fft``, ``psam-wiener`` or ``em``, and by default the link's.
    """

    link: StbcLink

    def __init__(self, link: Link | str = _PRESET, estimator: str | None = None) -> None:
        own = require_family(load_link(link), "stbc", "PSAM estimator")
        super().__init__("PSAM estimator", own, received_stream(own), _codeword_stream(own))
        self._default = own.estimator
        self.set_estimator(estimator)
        if own.passes > 1:
            print(
                f"{self.name()}: it makes 1 pass, not {own.passes}; the one-block receiver makes all", file=sys.stderr
            )

    def set_estimator(self, estimator: str | None) -> None:
        self.link = with_estimator(self.link, estimator or self._default)

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        track, measured = estimate(self.link.receiver_config, stacked(packets))
        items = np.concatenate([part.reshape(*part.shape[:2], -1) for part in (track.received, track.channel)], axis=2)
        return [
            packet.passing(
                items[n],
                noise_var=track.noise_var[n],
                channel=measured.channel[n, 0],
                snr_db=measured.snr_db[n],
                selected=measured.selected[n],
                hit=measured.hit[n],
            )
            for n, packet in enumerate(packets)
        ]


class stbc_combiner(FrameStage):
    """Codewords with their channels in; LLRs out, for the decoder.

    With ``symbols``, a second output has the combined symbols on the constellation's scale, for a display.
    """

    link: StbcLink

    @explains_wrong_types
    def __init__(self, link: Link | str = _PRESET, *, symbols: bool = False) -> None:
        own = require_family(load_link(link), "stbc", "STBC combiner").replace(estimator="psam-wiener")
        warm_up(own)
        self._symbols = symbols
        side_outputs = SYMBOLS.signature * symbols
        super().__init__("STBC combiner", own, _codeword_stream(own), llr_stream(own), side_outputs=side_outputs)

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        code, rx = self.link.layout.code, self.link.rx_antennas
        received, channel = np.split(stacked(packets), [code.slots * rx], axis=2)
        track = Track(
            received.reshape(len(packets), -1, code.slots, rx),
            channel.reshape(len(packets), -1, rx, code.antennas),
            np.array([_noise_var(packet.tag) for packet in packets]),
        )
        if self._symbols:
            matched, precision = combine_codewords(*track, code)
            symbols = matched / np.maximum(precision, 1e-30)
            self.send_aside(chunk_of(self.link, [Packet(each.ravel(), {}) for each in symbols], SYMBOLS))
        return map(Packet.passing, packets, soft_bits(self.link.receiver_config, track).reshape(len(packets), -1))


def _noise_var(tag: Any) -> float:
    noise_var: float = tag.value("noise_var", float)
    if not 0 < noise_var < np.inf:
        raise tag.refusal(f"has a 'noise_var' of {noise_var}, which is no variance")
    return noise_var
