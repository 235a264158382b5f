"""The receiving stage of the OFDM links (docs/methods/ofdm.md)."""

from collections.abc import Iterable

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.results import SYMBOLS
from rlchest.blocks.stages.decoder import llr_stream
from rlchest.blocks.stages.frames import FrameStage, Packet, chunk_of, require_family, stacked, with_estimator
from rlchest.blocks.stages.synchroniser import received_stream
from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.links.ofdm.link import OfdmLink


class grid_refiner(FrameStage):
    """The EM refiner on a resource grid: the synchroniser's frames in, the user's LLRs out, for the decoder.

    It needs every user's words decoded on each pass, so it holds that loop itself. ``estimator`` is by default the
    link's. With ``symbols``, a second output has the user's equalised symbols, for a display.
    """

    link: OfdmLink

    @explains_wrong_types
    def __init__(self, link: Link | str = "ofdm-2x2", estimator: str | None = None, *, symbols: bool = False) -> None:
        own = require_family(load_link(link), "ofdm", "grid EM refiner")
        side_outputs = SYMBOLS.signature * symbols
        super().__init__("grid EM refiner", own, received_stream(own), llr_stream(own), side_outputs=side_outputs)
        self._default, self._symbols = own.estimator, symbols
        self.set_estimator(estimator)

    def set_estimator(self, estimator: str | None) -> None:
        self.link = with_estimator(self.link, estimator or self._default)

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        link = self.link
        for run in link.receiver.runs(len(packets)):
            decoded = link.receiver.decode(stacked(packets[run]))
            if self._symbols:
                self.send_aside(chunk_of(link, [Packet(symbols, {}) for symbols in decoded.equalised()], SYMBOLS))
            found = decoded.reception()
            for n, (packet, llr) in enumerate(zip(packets[run], decoded.llr, strict=True)):
                measured = {"snr_db": found.snr_db[n], "selected": found.selected[n], "hit": found.hit[n]}
                yield packet.passing(llr.ravel(), channel=found.channel[n, 0], **measured)
