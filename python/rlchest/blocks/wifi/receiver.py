"""The 802.11 receiver block."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pmt

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.clocks import Timeline
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.base.relay import Relay
from rlchest.blocks.base.results import RESULT_PORTS, SYMBOLS
from rlchest.blocks.stages.frames import LENGTH_KEY
from rlchest.blocks.wifi.messages import csi_pdu, frame_pdus, packet_entry, telemetry_pdu
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator
from rlchest.runtime.background import BackgroundPool
from rlchest.wifi.coherence import Aligner
from rlchest.wifi.report import PacketReport
from rlchest.wifi.search.finder import PacketFinder, RawPacket
from rlchest.wifi.stream import (
    PacketStream,
    background_decoding,
    check_antennas,
    checked_estimator,
    wanted_csi,
    warm_up,
)


class wifi_receiver(Relay):
    """Samples in; each MAC frame whose FCS is right out on ``pdus``, as gr-ieee802-11's decoder gives it, and each
    preamble's outcome, measurements and channel on ``telemetry``.

    ``sample_rate`` defaults to the ``bandwidth``. ``frequency``, the centre in Hz, only labels the PDUs. With
    ``symbols`` it has an output of equalised symbols. Set ``live`` behind a radio: when the host falls behind,
    it skips refinement so that the radio loses no samples. ``not_refined`` counts such packets.

    With ``csi`` it has a port of that name, for the channel that is measured on each packet that gave a frame, or only
    on those of these ``transmitters``. ``coherent`` removes their timing and phase offsets. ``measure`` adds each
    packet's EVM, the cause of a failure and some equalised symbols to the telemetry.
    """

    @explains_wrong_types
    def __init__(
        self,
        bandwidth: float = 20e6,
        sample_rate: float | None = None,
        *,
        frequency: float = 0.0,
        estimator: str | OwnEstimator = "em",
        antennas: int = 1,
        vector: bool | None = None,
        symbols: bool = False,
        threads: int | None = None,
        live: bool = False,
        csi: bool = False,
        transmitters: str | Iterable[str] = "",
        coherent: bool = False,
        measure: bool = False,
    ) -> None:
        check_antennas(antennas)
        self._wanted = wanted_csi(csi, transmitters, coherent)._replace(quality=bool(measure), symbols=bool(measure))
        self._align = Aligner() if coherent else None
        self._finder = PacketFinder(antennas, bandwidth, sample_rate or None)
        self._ports, self._timeline = Ports.of(antennas, vector), Timeline(sample_rate or bandwidth)
        self._bandwidth, self._symbols, self._threads, self._number = bandwidth, symbols, threads, 0
        self._live, self.not_refined = live, 0
        self.set_frequency(frequency)
        warm_up(estimator)
        self._estimator = checked_estimator(estimator)
        self._pool = self._new_pool()
        self._results = [*RESULT_PORTS, "csi"] if csi else list(RESULT_PORTS)
        super().__init__(
            "Wi-Fi receiver", self._ports.signature, publishes=self._results, side_outputs=SYMBOLS.signature * symbols
        )

    @property
    def overflows(self) -> int:
        """The jumps in ``rx_time`` so far."""
        return self._timeline.overflows

    def set_estimator(self, estimator: str | OwnEstimator) -> None:
        """From the next batch of packets on."""
        warm_up(estimator)
        self._estimator = checked_estimator(estimator)
        self._renew_pool()

    def set_frequency(self, frequency: float) -> None:
        if not 0 <= frequency < math.inf:
            raise InputError(f"the centre frequency cannot be {frequency}; give it in Hz, or 0 if it is unknown")
        self._frequency = float(frequency)

    def begin(self) -> None:
        self._stream = PacketStream(self._finder, self._decode, self._deliver, self._threads, self._live)

    def take(self, inputs: Sequence[Any]) -> None:
        self._timeline.advance(len(inputs[0]), self.intake.tags(len(inputs[0]), *Timeline.KEYS))
        self._stream.push(self._ports.rows(inputs))

    def finish(self, ended: bool) -> None:
        try:
            self._stream.finish(ended)
        finally:
            self._renew_pool()

    def _new_pool(self) -> BackgroundPool[list[RawPacket], list[PacketReport]]:
        return background_decoding(self._bandwidth, self._estimator, self._symbols, self._threads, self._wanted)

    def _renew_pool(self) -> None:
        old, self._pool = self._pool, self._new_pool()
        old.close()

    def _decode(self, packets: list[RawPacket]) -> list[PacketReport]:
        return self._pool.call(packets)

    def _deliver(self, reports: list[PacketReport]) -> None:
        wired = {port for port in self._results if self.mailbox.listeners(port)}
        for report in reports:
            self._publish(self._on_radio_clock(report), wired)
            if self._symbols and report.symbols is not None:
                symbols = report.symbols.astype(np.complex64).ravel()
                self.send_aside(Chunk([symbols], [(0, LENGTH_KEY, pmt.from_long(len(symbols)))]))
            if report.shed and not self.not_refined:
                print(
                    f"{self.faults.name}: the host has fallen behind, so some packets are not refined", file=sys.stderr
                )
            self._number, self.not_refined = self._number + 1, self.not_refined + report.shed

    def _on_radio_clock(self, report: PacketReport) -> PacketReport:
        time = self._timeline.start_time + self._timeline.elapsed(report.time)
        csi = report.csi and report.csi._replace(times=report.csi.times - report.time + time)
        return report._replace(time=time, csi=csi)

    def _publish(self, report: PacketReport, wired: set[str]) -> None:
        for message in frame_pdus(report, self._number, self._bandwidth, self._frequency) if "pdus" in wired else ():
            self.mailbox.publish("pdus", message)
        entry = packet_entry(report, self._number, self._frequency) if wired - {"pdus"} else {}
        if "telemetry" in wired:
            self.mailbox.publish("telemetry", telemetry_pdu(report, entry, self._wanted.symbols))
        if "csi" in wired and (csi := (self._align(report) if self._align else report).csi):
            self.mailbox.publish("csi", csi_pdu(csi, entry, self._align is not None))
