"""The decoder stage."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np

from rlchest.arrays import Bits, Mask
from rlchest.blocks.frames import FrameStage, Packet, Stream
from rlchest.blocks.messages import pdu
from rlchest.blocks.results import RESULT_PORTS, publish_reports
from rlchest.errors import InputError
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import Report
from rlchest.transfer.framing import Framer
from rlchest.transfer.packets import Reassembler


def llr_stream(link: Link) -> Stream:
    """What the decoder takes: frames of ``blocks * coded_bits`` LLRs, and between them an estimator's trials."""
    return Stream(np.float32, 1, None, "the demapper")


class decoder(FrameStage):
    """LLRs in; PDUs on ``pdus`` and measurements on ``telemetry``, as from `receiver`.

    The blocks that an estimator tries are answered on ``verdicts``.
    """

    def __init__(self, link: Link | str = DEFAULT_PRESET, *, whole_packets: bool = False) -> None:
        link = load_link(link)
        super().__init__("decoder", link, llr_stream(link), None, publishes=[*RESULT_PORTS, "verdicts"])
        self._packets = Reassembler() if whole_packets else None
        self._framer, self._code = Framer(link), link.block_code
        self._code.decode(np.ones((1, self._code.coded_bits), np.float32), soft=link.passes > 1)  # compiles it
        # The latest trial of each (frame's number, block), which spares decoding the same LLRs again.
        self._tried: dict[tuple[int, int], tuple[Bits, bool]] = {}

    def process(self, packets: list[Packet]) -> Iterable[Packet]:
        for trials, run in groupby(packets, lambda packet: "trial" in packet.tag):
            if trials:
                for packet in run:
                    self._try(packet)
            else:
                self._deliver(list(run))
        return ()

    def _codeword_llrs(self, packet: Packet, count: int) -> Any:
        if len(packet.items) != count * self._code.coded_bits:
            raise self._miswired(f"has frames of {len(packet.items)} LLRs, not {count * self._code.coded_bits}")
        return packet.items.reshape(count, -1)

    def _try(self, packet: Packet) -> None:
        tag = packet.tag
        if all(alias != tag["estimator"] for alias, _ in self.mailbox.listeners("verdicts")):
            self.mailbox.release(tag["estimator"], "verdicts")
            raise InputError(f"{tag['estimator']} waits for verdicts; wire this block's 'verdicts' to it")
        decoded = self._code.decode(self._codeword_llrs(packet, len(tag["blocks"])), soft=self.link.passes > 1)
        places = zip(tag["numbers"].tolist(), tag["blocks"].tolist(), strict=True)
        self._tried.update(zip(places, zip(decoded.bits, decoded.crc_ok, strict=True), strict=True))
        answer = {key: tag[key] for key in ("estimator", "batch", "frames", "blocks")}
        answer.update(kind="verdicts", crc_ok=decoded.crc_ok, extrinsic=decoded.extrinsic)
        self.mailbox.publish("verdicts", pdu(answer, decoded.bits))

    def _deliver(self, packets: list[Packet]) -> None:
        grid = len(packets), self.link.blocks
        bits, crc_ok = np.empty((*grid, self._code.message_bits), np.uint8), np.empty(grid, bool)
        new = np.ones(grid, bool)
        for frame, (_, tag) in enumerate(packets):
            for block in range(self.link.blocks):
                tried = self._tried.pop((tag.get("number", -1), block), None)
                if tried and "tried" in tag and tag["tried"][block]:
                    (bits[frame, block], crc_ok[frame, block]), new[frame, block] = tried, False
        llr = [self._codeword_llrs(packet, grid[1])[chosen] for packet, chosen in zip(packets, new, strict=True)]
        if new.any():
            bits[new], crc_ok[new] = self._code.decode(np.concatenate(llr))[:2]
        reports = list(map(self._report, (packet.tag for packet in packets), bits, crc_ok))
        publish_reports(self.mailbox, reports, self._packets)

    def _report(self, tag: Any, bits: Bits, crc_ok: Mask) -> Report:
        measured = {
            key: tag.value(key, float, math.nan) for key in ("time", "snr_db", "frequency_offset", "clock_offset")
        }
        channel = np.atleast_2d(tag.get("channel", np.zeros((0, 0), np.complex64)))
        return Report(
            frame=self._framer.unpack(bits),
            channel=channel[(0,) * (channel.ndim - 2)],
            selected=tag.value("selected", float, 0.0),
            crc_ok=crc_ok,
            **measured,
        )
