"""The decoder stage."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np

from rlchest.arrays import Bits, Index, Mask
from rlchest.blocks.frames import FrameStage, Packet, Stream
from rlchest.blocks.results import RESULT_PORTS, publish_reports
from rlchest.errors import InputError
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import Report
from rlchest.transfer.framing import Framer
from rlchest.transfer.packets import Reassembler

_MOST_TRIALS_UNSORTED = 256  # so that memory stays level however often an estimator asks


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
        # The latest trial of each block spares decoding the same LLRs again.
        self._trials: list[tuple[Index, Index, Bits, Mask]] = []  # frames' numbers, blocks, bits and verdicts
        self._tried: dict[int, tuple[Bits, Mask, Mask]] = {}  # by frame's number: bits, verdicts, and which are set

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
        self._trials.append((tag["numbers"], tag["blocks"], decoded.bits, decoded.crc_ok))
        if len(self._trials) >= _MOST_TRIALS_UNSORTED:
            self._sort_trials()
        answer = {key: tag[key] for key in ("estimator", "batch", "frames", "blocks")}
        answer.update(kind="verdicts", crc_ok=decoded.crc_ok, extrinsic=decoded.extrinsic)
        self.mailbox.tell("verdicts", answer, decoded.bits)

    def _sort_trials(self) -> None:
        """By frame, for many at once."""
        if not self._trials:
            return
        numbers = np.unique(np.concatenate([trial[0] for trial in self._trials]))
        bits, crc_ok, tried = by_frame = self._untried(len(numbers))
        for frame, number in enumerate(numbers.tolist()):
            if number in self._tried:
                bits[frame], crc_ok[frame], tried[frame] = self._tried[number]
        for its_numbers, blocks, its_bits, its_verdicts in self._trials:
            where = np.searchsorted(numbers, its_numbers), blocks
            bits[where], crc_ok[where], tried[where] = its_bits, its_verdicts, True
        self._tried.update(zip(numbers.tolist(), zip(*by_frame, strict=True), strict=True))
        self._trials = []

    def _untried(self, frames: int) -> tuple[Bits, Mask, Mask]:
        grid = frames, self.link.blocks
        return np.empty((*grid, self._code.message_bits), np.uint8), np.empty(grid, bool), np.zeros(grid, bool)

    def _deliver(self, packets: list[Packet]) -> None:
        self._sort_trials()
        bits, crc_ok, tried = self._untried(len(packets))
        llrs = [self._codeword_llrs(packet, self.link.blocks) for packet in packets]
        tags: list[Any] = [packet.tag for packet in packets]
        for frame, tag in enumerate(tags):
            if (earlier := self._tried.pop(tag.get("number", -1), None)) and "tried" in tag:
                bits[frame], crc_ok[frame] = earlier[:2]
                tried[frame] = earlier[2] & tag.array("tried", (self.link.blocks,), bool)
        if not tried.all():
            new = np.concatenate([llr[chosen] for llr, chosen in zip(llrs, ~tried, strict=True)])
            bits[~tried], crc_ok[~tried] = self._code.decode(new)[:2]
        reports = list(map(self._report, tags, bits, crc_ok))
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
        ).with_hit(tag.value("hit", float, 0.0))
