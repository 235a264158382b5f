"""The decoder stage."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Bits, Mask
from rlchest.blocks.base.messages import Fields, pdu
from rlchest.blocks.base.results import RESULT_PORTS, publish_reports
from rlchest.blocks.stages.frames import FrameStage, Packet, Stream
from rlchest.errors import InputError
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link
from rlchest.transfer.bursts import Report
from rlchest.transfer.framing import Framer, Reassembler


class _Trials(NamedTuple):
    """The latest trial of each block of some frames."""

    bits: Bits  # (frames, blocks, message bits)
    crc_ok: Mask  # (frames, blocks)
    tried: Mask  # (frames, blocks): where those are set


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
        self._trials: dict[int, _Trials] = {}  # by batch; they spare decoding the same LLRs again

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
        """Decode an estimator's trial, and answer on ``verdicts``."""
        tag = packet.tag
        if all(alias != tag["estimator"] for alias, _ in self.mailbox.listeners("verdicts")):
            self.mailbox.release(tag["estimator"], "verdicts")
            raise InputError(f"{tag['estimator']} waits for verdicts; wire this block's 'verdicts' to it")
        self._forget_before(tag["batch"])  # their frames have come, unless a block on the way has dropped them
        decoded = self._code.decode(self._codeword_llrs(packet, len(tag["blocks"])), soft=self.link.passes > 1)
        if (trials := self._trials.get(tag["batch"])) is None:
            trials = self._trials[tag["batch"]] = self._untried(tag["batch_frames"])
        where = tag["frames"], tag["blocks"]
        trials.bits[where], trials.crc_ok[where], trials.tried[where] = decoded.bits, decoded.crc_ok, True
        answer = {key: tag[key] for key in ("estimator", "batch", "frames", "blocks")}
        answer.update(kind="verdicts", crc_ok=decoded.crc_ok, extrinsic=decoded.extrinsic)
        self.mailbox.publish("verdicts", pdu(answer, decoded.bits))

    def _untried(self, frames: int) -> _Trials:
        grid = frames, self.link.blocks
        bits = np.empty((*grid, self._code.message_bits), np.uint8)
        return _Trials(bits, np.empty(grid, bool), np.zeros(grid, bool))

    def _recall(self, tags: list[Fields]) -> _Trials:
        """What is known of these frames' blocks. The batches before theirs are forgotten."""
        known = bits, crc_ok, tried = self._untried(len(tags))
        batches = [tag.value("tried_batch", int, -1) for tag in tags]
        for frame, (tag, batch) in enumerate(zip(tags, batches, strict=True)):
            trials, place = self._trials.get(batch), tag.value("tried_place", int, -1)
            if trials and "tried" in tag and 0 <= place < len(trials.bits):
                bits[frame], crc_ok[frame] = trials.bits[place], trials.crc_ok[place]
                tried[frame] = trials.tried[place] & tag.array("tried", (self.link.blocks,), bool)
        self._forget_before(batches[-1])
        return known

    def _forget_before(self, batch: int) -> None:
        self._trials = {number: trials for number, trials in self._trials.items() if number >= batch}

    def _deliver(self, packets: list[Packet]) -> None:
        llrs = [self._codeword_llrs(packet, self.link.blocks) for packet in packets]
        tags: list[Any] = [packet.tag for packet in packets]
        bits, crc_ok, tried = self._recall(tags)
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
