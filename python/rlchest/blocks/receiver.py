"""The one-block receiver."""

from collections.abc import Callable
from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.results import RESULT_PORTS, SYMBOLS, equalised, publish_reports
from rlchest.blocks.stages.frames import require_family, with_estimator
from rlchest.blocks.stages.synchroniser import Listener
from rlchest.estimation.own import OwnEstimator
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.runtime.background import BackgroundPool
from rlchest.runtime.threads import BatchWorkers, decoding_threads
from rlchest.transfer.bursts import Report, decode_bursts, largest_batch, receive_bursts
from rlchest.transfer.framing import Reassembler
from rlchest.transfer.parallel import Decode, background_decoding
from rlchest.waveform.acquisition.finder import RawBurst


class receiver(Listener):
    """Samples in; each frame's bytes out as a PDU on ``pdus``, and each burst's measurements on ``telemetry``.

    With ``symbols`` it has an output of equalised symbols. ``on_report`` is called with each burst's report, in
    order and timed from the first sample. Unlike a message port, it holds up the receiver while it is slow.
    With ``whole_packets`` each PDU is one that a transmitter with that option was given; incomplete ones are dropped.
    It searches the whole band, unless ``offset`` gives the signal's frequency from the centre, in Hz. ``stored`` says
    that the samples come from a recording, so that a burst may always wait for an antenna that is late.
    """

    @explains_wrong_types
    def __init__(
        self,
        link: Link | str = DEFAULT_PRESET,
        sample_rate: float | None = None,
        *,
        estimator: str | OwnEstimator | None = None,
        antennas: int | None = None,
        vector: bool | None = None,
        symbols: bool = False,
        threads: int | None = None,
        on_report: Callable[[Report], None] | None = None,
        whole_packets: bool = False,
        offset: float | None = None,
        stored: bool = False,
    ) -> None:
        link = load_link(link)
        self._default_estimator = link.own_estimator or link.estimator
        link = link.replace(estimator=estimator or self._default_estimator, rx_antennas=antennas or link.rx_antennas)
        link.require_real_estimator()
        if symbols:
            require_family(link, "flat", "output of equalised symbols")
        self._symbols, self._on_report = symbols, on_report
        self._packets = Reassembler() if whole_packets else None
        self._threads = decoding_threads(threads)
        self.decode_with: Decode | None = None  # the commands, which can fork, bring their own processes
        self._pool = self._pool_for(link)
        super().__init__(
            "receiver",
            link,
            sample_rate,
            vector,
            offset,
            stored,
            publishes=RESULT_PORTS,
            side_outputs=SYMBOLS.signature * symbols,
        )

    def set_estimator(self, estimator: str | OwnEstimator | None) -> None:
        """From the next batch of bursts on. None is the link's own."""
        self.link = with_estimator(self.link, estimator or self._default_estimator)
        self._renew_pool()

    def begin(self) -> None:
        self._workers = BatchWorkers(self._decode, self._deliver, largest_batch(self.link), self._threads)

    def found(self, bursts: list[RawBurst]) -> None:
        self._workers.put(bursts)

    def finish(self, ended: bool) -> None:
        try:
            super().finish(ended)
        finally:
            try:
                self._workers.finish()
            finally:
                self._renew_pool()

    def _pool_for(self, link: Link) -> BackgroundPool[list[RawBurst], Any]:
        return background_decoding(link, receive_bursts if self._symbols else decode_bursts, self._threads)

    def _renew_pool(self) -> None:
        old, self._pool = self._pool, self._pool_for(self.link)
        old.close()

    def _decode(self, bursts: list[RawBurst]) -> tuple[list[Report], Chunk | None]:
        if not self._symbols:
            return self.decode_with(self.link, bursts) if self.decode_with else self._pool.call(bursts), None
        decoded, first_try = self._pool.call(bursts)
        return decoded, first_try and equalised(self.link, first_try[0], first_try[1].channel, first_try[1].snr_db)

    def _deliver(self, batch: tuple[list[Report], Chunk | None]) -> None:
        timed = [report._replace(time=self._timeline.elapsed(report.time)) for report in batch[0]]
        if self._on_report:
            for report in timed:
                self._on_report(report)
        by_radio = [report._replace(time=self.start_time + report.time) for report in timed]
        publish_reports(self.mailbox, by_radio, self._packets)
        if batch[1]:
            self.send_aside(batch[1])
