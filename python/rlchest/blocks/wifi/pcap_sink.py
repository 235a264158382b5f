"""The pcap sink."""

import time
from functools import partial
from pathlib import Path
from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.messages import Fields, payload_of
from rlchest.blocks.wifi.file_sink import FileSink
from rlchest.blocks.wifi.messages import ENCODINGS, is_date, optional
from rlchest.recordings.atomic import OutputFiles, is_stream
from rlchest.sensing.packet_log import saved
from rlchest.wifi import pcap
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import parse_rate
from rlchest.wifi.mac import append_fcs


class _PcapWriter:
    def __init__(self, path: str | Path) -> None:
        self._path, self._is_open, self.rows = str(path), True, 0
        self.output = OutputFiles(path, visible=True)
        try:
            self._write(pcap.FILE_HEADER)  # Wireshark waits for it
        except BaseException:
            self.output.discard()
            raise

    def add(self, record: bytes) -> None:
        if not self._is_open:  # the flowgraph goes on after a stop or a lock
            self.output.reopen()
            self._is_open = True
        self._write(record)
        self.rows += 1

    def finish(self, whole: bool) -> list[str]:
        self._is_open = False
        if not (self.rows or is_stream(self._path)):
            self.output.discard()
            return []
        return saved(self.output, self._path, whole, "the capture so far")

    def _write(self, data: bytes) -> None:
        self.output.files[0].write(data)
        self.output.files[0].flush()


class pcap_sink(FileSink[_PcapWriter]):
    """Writes the 802.11 frames on ``pdus``, from `wifi_receiver` or gr-ieee802-11, with radiotap headers and FCS.

    A file grows as ``NAME.partial.pcap`` from the first frame on, and takes its name when the flowgraph ends. After a
    stop or a fault it does so only if that replaces no older file. A FIFO gets each frame at once.
    """

    @explains_wrong_types
    def __init__(self, path: str | Path) -> None:
        self._epoch: float | None = None  # the date at the PDUs' time 0
        self.frames = 0
        super().__init__("pcap sink", "pdus", path, partial(_PcapWriter, path))

    def hear(self, message: Any) -> None:
        record = self._record(payload_of(message), Fields.of_pdu(message, "'pdus'"))
        self.writer().add(record)
        self.frames += 1

    def _record(self, frame: bytes, entries: Fields) -> bytes:
        seconds = entries.value("time", float, time.monotonic())
        if self._epoch is None:
            self._epoch = 0.0 if is_date(seconds) else time.time() - seconds
        return pcap.record(
            frame if entries.value("crc_included", bool, False) else append_fcs(frame),
            _header(entries),
            seconds,
            epoch=self._epoch,
            bandwidth=entries.value("bandwidth", float, 20e6),
            frequency=entries.value("nominal frequency", float, 0.0),
            signal_db=optional(entries, "signal_db", float),
            noise_db=optional(entries, "noise_db", float),
            reference=entries.value("number", int, 0),
            last=optional(entries, "last_subframe", bool),
        )


def _header(entries: Fields) -> Packet | None:
    """As much of it as radiotap needs, which is not the length."""
    if "rate" in entries:
        flags = (entries.value(name, bool, False) for name in ("short_guard", "aggregate"))
        return Packet(parse_rate(entries["rate"]), 1, *flags)
    encoding = entries.value("encoding", int, -1)
    return Packet(ENCODINGS[encoding], 1) if 0 <= encoding < len(ENCODINGS) else None
